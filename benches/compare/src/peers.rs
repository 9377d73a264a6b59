//! The servers that ours is measured beside. A raw one neither decodes nor limits anything.

use crate::{
    listen::listen,
    tls::{self, Stream},
};
use fastwebsockets::{FragmentCollector, OpCode, WebSocketError, upgrade};
use futures_util::{FutureExt, Sink, SinkExt, StreamExt};
use governor::{Quota, RateLimiter};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use prost::Message as _;
use sovereign_envelope::proto::{Envelope, MessageSend, MessageType};
use std::{num::NonZeroU32, sync::LazyLock};
use tokio::sync::broadcast::Sender;
use tokio_tungstenite::tungstenite::Message;

/// The batched one writes when input runs dry. fastwebsockets writes each frame as it is given.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Peer {
    TokioWebsockets,
    Fastwebsockets,
    TokioWebsocketsBatched,
    /// What a user would write in place of this crate.
    TungsteniteProstGovernor,
    /// It echoes a client's first message, and sends each later one to every client.
    TokioWebsocketsBroadcast,
}

impl Peer {
    pub const RAW: [Self; 3] =
        [Self::TokioWebsockets, Self::TokioWebsocketsBatched, Self::Fastwebsockets];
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
        Peer::TungsteniteProstGovernor => tokio::spawn(checking(stream)),
        Peer::TokioWebsocketsBroadcast => tokio::spawn(broadcast(stream)),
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

/// Takes a token, decodes the envelope and its payload, and encodes the reply. Any mistake ends the connection.
async fn checking(stream: impl Stream) -> Option<()> {
    let mut socket = tokio_tungstenite::accept_async(stream).await.ok()?;
    let limiter = RateLimiter::direct(Quota::per_second(NonZeroU32::new(1_000_000_000)?));
    while let Message::Binary(bytes) = socket.next().await?.ok()? {
        limiter.check().ok()?;
        let envelope = Envelope::decode(bytes).ok()?;
        if envelope.r#type() == MessageType::MessageSend {
            std::hint::black_box(MessageSend::decode(envelope.payload.clone()).ok()?);
        }
        socket.send(Message::binary(envelope.encode_to_vec())).await.ok()?;
    }
    None
}

async fn broadcast(stream: impl Stream) -> Option<()> {
    static GROUP: LazyLock<Sender<tokio_websockets::Message>> = LazyLock::new(|| Sender::new(16));
    let (_, mut socket) = tokio_websockets::ServerBuilder::new().accept(stream).await.ok()?;
    let (hello, mut posts) = (socket.next().await?.ok()?, GROUP.subscribe());
    socket.send(hello).await.ok()?;
    loop {
        tokio::select! {
            biased;
            post = posts.recv() => socket.send(post.ok()?).await.ok()?,
            post = socket.next() => drop(GROUP.send(post?.ok()?)),
        }
    }
}
