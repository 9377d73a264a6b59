//! A raw echo over this crate's transport, for the Autobahn suite. See `scripts/autobahn`.

use sovereign_envelope::{
    CloseCode,
    internals::{Event, Fault, Limits, Role, Transport},
};
use std::{error::Error, future::poll_fn, task::Poll, time::Duration};
use tokio::{
    net::{TcpListener, TcpStream},
    time::timeout,
};

/// The suite's largest messages must come back.
const LARGEST: usize = 16 << 20;
const LINGER: Duration = Duration::from_secs(5);

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let address = std::env::args().nth(1).ok_or("usage: autobahn ADDRESS")?;
    let listener = TcpListener::bind(address).await?;
    println!("listening on ws://{}", listener.local_addr()?);
    loop {
        tokio::spawn(echo(listener.accept().await?.0));
    }
}

async fn echo(mut socket: TcpStream) -> Result<(), Box<dyn Error + Send + Sync>> {
    socket.set_nodelay(true)?;
    // Only the handshake; the suite sends nothing before it is answered.
    tokio_tungstenite::accept_async(&mut socket).await?;
    let limits = Limits {
        role: Role::Server,
        message_bytes: LARGEST,
        discard_bytes: LARGEST,
        head_bytes: 512,
    };
    let mut transport = Transport::new(Box::new(socket), &[], limits);
    let code = loop {
        let arrival = poll_fn(|cx| {
            let arrival = transport.poll_arrival(cx);
            if arrival.is_pending() {
                // If it is pending, it goes on at the next poll.
                _ = transport.poll_flush(cx)?;
                transport.release_buffers();
                return Poll::Pending;
            }
            arrival
        });
        match arrival.await?.ok_or("the client has gone")?.event {
            None | Some(Event::Pong(_)) => {}
            Some(Event::Binary(payload)) => transport.output.push_binary(&payload),
            Some(Event::Text(payload)) => transport.queue_text(payload),
            Some(Event::Ping(payload)) => transport.queue_pong(payload),
            Some(Event::Close(code, _)) => break code,
            Some(Event::Fault(Fault::Protocol)) => break Some(CloseCode::PROTOCOL_ERROR),
            Some(Event::Fault(Fault::InvalidText)) => break Some(CloseCode::INVALID_TEXT),
            Some(Event::Fault(Fault::TooBig) | Event::Oversized) => break Some(CloseCode::TOO_BIG),
        }
        if !transport.output.has_room() {
            poll_fn(|cx| transport.poll_flush(cx)).await?;
        }
    };
    transport.queue_close(code, "");
    poll_fn(|cx| transport.poll_flush(cx)).await?;
    poll_fn(|cx| transport.poll_half_close(cx)).await?;
    let until_eof = async { while let Ok(1..) = poll_fn(|cx| transport.poll_discard(cx)).await {} };
    Ok(timeout(LINGER, until_eof).await?)
}
