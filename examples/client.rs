//! Provokes each protocol error from an echo server, and prints what comes back.
//!
//! Start `cargo run --release`, then `cargo run --example client [-- ws://HOST:PORT/ws]`.

use futures_util::{SinkExt, StreamExt};
use prost::Message as _;
use sovereign_envelope::{
    ErrorCode,
    proto::{self, Envelope, MessageType},
};
use std::{error::Error, process::ExitCode, time::Duration};
use tokio::{
    net::TcpStream,
    time::{sleep, timeout},
};
use tokio_tungstenite::{
    MaybeTlsStream, WebSocketStream, connect_async,
    tungstenite::{ClientRequestBuilder, Message},
};

type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

const LONGEST_BURST: usize = 200;

#[tokio::main]
async fn main() -> ExitCode {
    let url = std::env::args().nth(1).unwrap_or("ws://127.0.0.1:8080/ws".into());
    let Err(cause) = tour(&url).await else { return ExitCode::SUCCESS };
    eprintln!("error: talking to {url}: {cause}");
    ExitCode::FAILURE
}

async fn tour(url: &str) -> Result<(), Box<dyn Error>> {
    let (mut socket, _) =
        connect_async(ClientRequestBuilder::new(url.parse()?).with_sub_protocol("sovereign.v1"))
            .await?;
    for (what, message) in [
        ("a valid message", post("general", 5)),
        ("a malformed payload", envelope(MessageType::MessageSend.into(), vec![0x0a, 0x7f])),
        ("an unknown type", envelope(999, Vec::new())),
        ("100 KB", post("general", 100_000)),
        ("garbage", Message::binary(vec![0xff; 3])),
        ("a text frame", Message::text("hello")),
    ] {
        socket.send(message).await?;
        println!("{what:20} {}", receive(&mut socket).await?.0);
    }

    for _ in 0..LONGEST_BURST {
        socket.send(post("general", 5)).await?;
        if let (refusal, Some(wait)) = receive(&mut socket).await? {
            println!("{:20} {refusal}", "a burst");
            sleep(wait).await;
            break;
        }
    }

    socket.send(post("error:1005", 0)).await?;
    println!("{:20} {}", "a revoked session", receive(&mut socket).await?.0);
    println!("{:20} {}", "", receive(&mut socket).await?.0);
    Ok(())
}

fn envelope(type_number: i32, payload: Vec<u8>) -> Message {
    Message::binary(
        Envelope { r#type: type_number, request_id: "tour".into(), payload: payload.into() }
            .encode_to_vec(),
    )
}

fn post(conversation: &str, bytes: usize) -> Message {
    let send = proto::MessageSend {
        conversation_id: conversation.into(),
        encrypted_payload: vec![0; bytes].into(),
        message_type: "text".into(),
    };
    envelope(MessageType::MessageSend.into(), send.encode_to_vec())
}

/// The next message in words, and how long it asks the client to wait.
async fn receive(socket: &mut Socket) -> Result<(String, Option<Duration>), Box<dyn Error>> {
    let envelope = match timeout(Duration::from_secs(10), socket.next())
        .await?
        .ok_or("the connection has ended")??
    {
        Message::Close(Some(frame)) => {
            return Ok((format!("close {}: {}", frame.code, frame.reason), None));
        }
        message => Envelope::decode(message.into_data())?,
    };
    if envelope.r#type() != MessageType::Error {
        return Ok((
            format!("{} of {} bytes", envelope.r#type().as_str_name(), envelope.payload.len()),
            None,
        ));
    }
    let proto::Error { code, message, fatal, retry_after_ms } =
        proto::Error::decode(envelope.payload)?;
    let name = ErrorCode::new(code).entry().map_or("", |entry| entry.name);
    let wait = (retry_after_ms > 0).then(|| Duration::from_millis(retry_after_ms.into()));
    Ok((format!("{}error {code} {name}: {message}", if fatal { "fatal " } else { "" }), wait))
}
