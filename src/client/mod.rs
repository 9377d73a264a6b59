//! A client for programs and for tests. *Needs the `client` feature.*
//!
//! [`Client::connect`] reaches a server over `ws` or `wss`. [`Server::client`](crate::Server::client)
//! gives the same client over a pipe in memory, so that a relay's test needs no port.
//! [`ClientOptions::keep_connected`] gives one that connects again by itself, for a bot.
//!
//! ```no_run
//! use sovereign_envelope::{client::Client, proto};
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::connect("ws://127.0.0.1:8080/ws").await?;
//! let login = proto::AuthRequest { username: "ada".into() };
//! let me: proto::AuthSuccess = client.request(login).await?;
//! let news: proto::MessageReceive = client.receive().await?;
//! # Ok(()) }
//! ```

mod connect;
mod error;
mod in_memory;
mod machine;
mod options;
mod reconnecting;
mod replies;
mod session;
mod task;
mod turns;

pub use error::{ClientError, Closed};
pub use machine::Event;
pub use options::ClientOptions;
pub use reconnecting::ReconnectingClient;
#[cfg(feature = "cli")]
pub(crate) use replies::wire_error;

use crate::wire::{
    error::ErrorCode,
    message::{RawMessage, ServerMessage},
    proto::Envelope,
};
use bytes::Bytes;
use prost::Message as _;
use replies::{typed, unless_error};
use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};
use task::Pending;
use tokio::{
    sync::{Mutex, mpsc, watch},
    time::{Instant, sleep, timeout},
};
use tokio_tungstenite::tungstenite::Message;
use turns::{MAX_ATTEMPTS, Turns};

/// One connection to a relay. Clones share it, and it closes when the last is dropped.
///
/// It sends heartbeats by itself. Whatever answers no waiting [`request`](Self::request) is kept for
/// [`receive`](Self::receive). When too much is kept, the client stops reading, and replies wait too.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    outgoing: mpsc::Sender<Message>,
    pending: Pending,
    pushes: Mutex<mpsc::Receiver<RawMessage>>,
    push_queue: mpsc::WeakSender<RawMessage>,
    closed: watch::Receiver<Option<Closed>>,
    next_id: AtomicU64,
    timeout: Duration,
    turns: Turns,
    resends: bool,
}

impl Client {
    /// Connects to a `ws://` or `wss://` URL with the default [`ClientOptions`].
    pub async fn connect(url: &str) -> Result<Self, ClientError> {
        ClientOptions::new().connect(url).await
    }

    /// Sends a message and waits for its reply. Any number may be made at once: the client holds
    /// back those that could earn it a ban, and the timeout does not run while one waits for its turn.
    ///
    /// `message` and `Reply` are payload types of [`proto`](crate::proto), or [`RawMessage`]. An `ERROR` or
    /// `AUTH_ERROR` comes back as [`ClientError::Server`].
    pub async fn request<Reply: TryFrom<RawMessage>>(
        &self,
        message: impl Into<RawMessage>,
    ) -> Result<Reply, ClientError> {
        let (message, mut time_left) = (message.into(), self.0.timeout);
        let (mut progress, mut attempts) = (self.0.turns.progress(), 0);
        loop {
            let turn = tokio::select! {
                biased;
                turn = self.0.turns.take() => turn,
                closed = self.closed() => return Err(ClientError::Closed(closed)),
            };
            // While others are served, a refusal only means that it was not this one's turn.
            if progress != self.0.turns.progress() {
                (progress, time_left) = (self.0.turns.progress(), self.0.timeout);
            }
            attempts += 1;
            let sent = Instant::now();
            let outcome =
                timeout(time_left, self.exchange(&message)).await.map_err(|_| self.timed_out())?;
            let Some(wait) = refusal(&outcome) else {
                turn.served();
                return typed(outcome?);
            };
            turn.refused(wait);
            if !self.0.resends || attempts == MAX_ATTEMPTS {
                return typed(outcome?);
            }
            time_left = time_left.saturating_sub(sent.elapsed());
            timeout(time_left, sleep(wait)).await.map_err(|_| ClientError::Timeout)?;
            time_left = time_left.saturating_sub(wait);
        }
    }

    /// Sends a message without waiting for a reply. If one comes, [`receive`](Self::receive) gets it.
    pub async fn send(&self, message: impl Into<RawMessage>) -> Result<(), ClientError> {
        self.send_frame(envelope(self.next_id(), message.into())).await
    }

    /// Sends any bytes as a binary message, to provoke an error.
    pub async fn send_bytes(&self, bytes: impl Into<Bytes>) -> Result<(), ClientError> {
        self.send_frame(Message::Binary(bytes.into())).await
    }

    /// Sends a text message, to provoke an error.
    pub async fn send_text(&self, text: &str) -> Result<(), ClientError> {
        self.send_frame(Message::text(text)).await
    }

    /// Waits for the next push, or anything else that answers no waiting request. It has no timeout.
    ///
    /// Ask for a [`RawMessage`] if you do not know its type. After the last one it gives
    /// [`ClientError::Closed`].
    pub async fn receive<Push: TryFrom<RawMessage>>(&self) -> Result<Push, ClientError> {
        match self.0.pushes.lock().await.recv().await {
            Some(push) => typed(unless_error(push)?),
            None => Err(ClientError::Closed(self.closed().await)),
        }
    }

    /// Like [`receive`](Self::receive), as an enum to match on.
    pub async fn next_push(&self) -> Result<ServerMessage, ClientError> {
        self.receive().await.map(ServerMessage::decode)
    }

    /// Waits until the connection has ended, and says how.
    pub async fn closed(&self) -> Closed {
        let mut closed = self.0.closed.clone();
        match closed.wait_for(Option::is_some).await {
            Ok(ending) => ending.clone().unwrap_or_default(),
            Err(_) => Closed::default(),
        }
    }

    /// Closes the connection with 1000 after what has been sent, and waits for its end.
    pub async fn close(&self) -> Closed {
        _ = self.send_frame(task::normal_close()).await;
        self.closed().await
    }

    async fn exchange(&self, message: &RawMessage) -> Result<RawMessage, ClientError> {
        let id = self.next_id();
        let mut reply = self.0.pending.expect(id.clone());
        self.send_frame(envelope(id, message.clone())).await?;
        tokio::select! {
            biased;
            Ok(reply) = &mut reply.receiver => unless_error(reply),
            closed = self.closed() => Err(ClientError::Closed(closed)),
        }
    }

    async fn send_frame(&self, frame: Message) -> Result<(), ClientError> {
        match timeout(self.0.timeout, self.0.outgoing.send(frame)).await {
            Ok(Ok(())) => Ok(()),
            Ok(Err(_)) => Err(ClientError::Closed(self.closed().await)),
            Err(_) => Err(self.timed_out()),
        }
    }

    fn timed_out(&self) -> ClientError {
        match self.0.push_queue.upgrade() {
            Some(queue) if queue.capacity() == 0 => ClientError::PushesUnread,
            _ => ClientError::Timeout,
        }
    }

    fn next_id(&self) -> String {
        format!("r{}", self.0.next_id.fetch_add(1, Relaxed))
    }
}

fn envelope(request_id: String, message: RawMessage) -> Message {
    let envelope = Envelope { r#type: message.type_number, request_id, payload: message.payload };
    Message::binary(envelope.encode_to_vec())
}

/// The wait that a 3004 asks for.
fn refusal(outcome: &Result<RawMessage, ClientError>) -> Option<Duration> {
    match outcome {
        Err(ClientError::Server(error))
            if error.code() == ErrorCode::RATE_LIMITED && error.close_code().is_none() =>
        {
            error.retry_after()
        }
        _ => None,
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}
