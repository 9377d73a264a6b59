//! Raw echo servers, which neither decode nor limit anything.

use crate::listen::listen;
use fastwebsockets::{FragmentCollector, OpCode, WebSocketError, upgrade};
use futures_util::{FutureExt, Sink, SinkExt, Stream, StreamExt};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

/// The batched ones write when input runs dry. fastwebsockets writes each frame as it is given.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Peer {
    TokioWebsockets,
    Fastwebsockets,
    TokioTungstenite,
    TokioWebsocketsBatched,
    TokioTungsteniteBatched,
}

pub async fn serve(peer: Peer) {
    let listener = listen();
    while let Ok((stream, _)) = listener.accept().await {
        stream.set_nodelay(true).unwrap();
        let batched = matches!(peer, Peer::TokioWebsocketsBatched | Peer::TokioTungsteniteBatched);
        // A task type for each, so that none pays for the size of another's future.
        match peer {
            Peer::Fastwebsockets => tokio::spawn(fastwebsockets(stream)),
            Peer::TokioWebsockets | Peer::TokioWebsocketsBatched => tokio::spawn(async move {
                let (_, socket) =
                    tokio_websockets::ServerBuilder::new().accept(stream).await.ok()?;
                echo(socket, batched).await
            }),
            Peer::TokioTungstenite | Peer::TokioTungsteniteBatched => tokio::spawn(async move {
                echo(tokio_tungstenite::accept_async(stream).await.ok()?, batched).await
            }),
        };
    }
}

async fn echo<M, E>(
    mut socket: impl Stream<Item = Result<M, E>> + Sink<M> + Unpin,
    batched: bool,
) -> Option<()> {
    let mut followers = Vec::new();
    loop {
        let first = socket.next().await?.ok()?;
        // Gathered before any is fed, because tokio-websockets flushes whenever it is read.
        while batched && let Some(message) = socket.next().now_or_never().map(|next| next?.ok()) {
            followers.push(message?);
        }
        for message in std::iter::once(first).chain(followers.drain(..)) {
            socket.feed(message).await.ok()?;
        }
        socket.flush().await.ok()?;
    }
}

async fn fastwebsockets(stream: TcpStream) -> Option<()> {
    let service = service_fn(|mut request| async move {
        let (response, socket) = upgrade::upgrade(&mut request)?;
        tokio::spawn(tokio::task::unconstrained(async {
            let mut socket = FragmentCollector::new(socket.await?);
            while let frame = socket.read_frame().await?
                && frame.opcode == OpCode::Binary
            {
                socket.write_frame(frame).await?;
            }
            Ok::<_, WebSocketError>(())
        }));
        Ok::<_, WebSocketError>(response)
    });
    let connection = http1::Builder::new().serve_connection(TokioIo::new(stream), service);
    connection.with_upgrades().await.ok()
}
