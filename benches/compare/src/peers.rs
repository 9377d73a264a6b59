//! Raw echo servers, which neither decode nor limit anything.

use crate::{
    listen::listen,
    tls::{self, Stream},
};
use fastwebsockets::{FragmentCollector, OpCode, WebSocketError, upgrade};
use futures_util::{FutureExt, Sink, SinkExt, StreamExt};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;

/// The batched one writes when input runs dry. fastwebsockets writes each frame as it is given.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Peer {
    TokioWebsockets,
    Fastwebsockets,
    TokioWebsocketsBatched,
}

/// With `SOVEREIGN_TLS_CERT` set, it speaks TLS.
pub async fn serve(peer: Peer) {
    let acceptor = std::env::var_os("SOVEREIGN_TLS_CERT").map(|file| tls::acceptor(file.as_ref()));
    let listener = listen();
    while let Ok((stream, _)) = listener.accept().await {
        stream.set_nodelay(true).unwrap();
        match acceptor.clone() {
            None => spawn(peer, stream),
            Some(acceptor) => {
                tokio::spawn(async move {
                    acceptor.accept(stream).await.map(|stream| spawn(peer, stream))
                });
            }
        }
    }
}

/// A task type for each, so that none pays for the size of another's future.
fn spawn(peer: Peer, stream: impl Stream + 'static) {
    let batched = peer == Peer::TokioWebsocketsBatched;
    match peer {
        Peer::Fastwebsockets => tokio::spawn(fastwebsockets(stream)),
        Peer::TokioWebsockets | Peer::TokioWebsocketsBatched => tokio::spawn(async move {
            let (_, socket) = tokio_websockets::ServerBuilder::new().accept(stream).await.ok()?;
            echo(socket, batched).await
        }),
    };
}

async fn echo<M, E>(
    mut socket: impl futures_util::Stream<Item = Result<M, E>> + Sink<M> + Unpin,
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

async fn fastwebsockets(stream: impl Stream + 'static) -> Option<()> {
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
