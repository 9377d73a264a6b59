//! The task behind a client: it writes, reads, and sends heartbeats.

use super::{Client, ClientOptions, Closed, Shared, envelope};
use crate::{
    net::transport::Socket,
    wire::{
        error::CloseCode,
        message::RawMessage,
        proto::{self, Envelope},
    },
};
use futures::{
    SinkExt, StreamExt,
    stream::{SplitSink, SplitStream},
};
use parking_lot::Mutex;
use prost::Message as _;
use std::{
    collections::{HashMap, VecDeque},
    future::pending,
    sync::Arc,
    time::{Duration, SystemTime},
};
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::{sleep, timeout},
};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Message,
        protocol::{CloseFrame, frame::coding},
    },
};

pub(super) type WebSocket = WebSocketStream<Box<dyn Socket>>;

const MAX_OUTGOING: usize = 64;
/// How much is read beyond `max_pushes` to learn why a connection has ended: more than a socket holds.
const MAX_LAST_BYTES: usize = 32 << 20;
const HEARTBEAT_ID: &str = "heartbeat";
/// How long the other side's Close frame, or the sending of ours, is waited for.
pub(super) const CLOSING: Duration = Duration::from_secs(5);

/// The requests that wait for a reply, by id.
#[derive(Clone, Default)]
pub(super) struct Pending(Arc<Mutex<HashMap<String, oneshot::Sender<RawMessage>>>>);

/// Dropping it forgets the request.
pub(super) struct ExpectedReply<'a> {
    pub receiver: oneshot::Receiver<RawMessage>,
    id: String,
    pending: &'a Pending,
}

impl Pending {
    pub(super) fn expect(&self, id: String) -> ExpectedReply<'_> {
        let (sender, receiver) = oneshot::channel();
        self.0.lock().insert(id.clone(), sender);
        ExpectedReply { receiver, id, pending: self }
    }

    /// Gives the message back if no request waits for it.
    pub(super) fn answer(&self, id: &str, message: RawMessage) -> Option<RawMessage> {
        let Some(request) = self.0.lock().remove(id) else { return Some(message) };
        _ = request.send(message);
        None
    }
}

impl Drop for ExpectedReply<'_> {
    fn drop(&mut self) {
        self.pending.0.lock().remove(&self.id);
    }
}

/// The other ends of a [`Client`]'s channels.
pub(super) struct Backend {
    pub to_write: mpsc::Receiver<Message>,
    pub pending: Pending,
    pub pushes: mpsc::Sender<RawMessage>,
    pub ended: watch::Sender<Option<Closed>>,
}

pub(super) fn new_client(options: &ClientOptions) -> (Client, Backend) {
    let (outgoing, to_write) = mpsc::channel(MAX_OUTGOING);
    let (pushes, received) = mpsc::channel(options.max_pushes);
    let ((ended, closed), pending) = (watch::channel(None), Pending::default());
    let resends = options.resend_after_3004 || options.is_reliable;
    let client = Client(Arc::new(Shared {
        outgoing,
        pending: pending.clone(),
        pushes: received.into(),
        push_queue: pushes.downgrade(),
        closed,
        next_id: 1.into(),
        timeout: options.timeout,
        turns: super::Turns::new(resends),
        resends,
    }));
    (client, Backend { to_write, pending, pushes, ended })
}

pub(super) fn start(socket: WebSocket, options: &ClientOptions) -> Client {
    let (client, Backend { to_write, pending, pushes, ended }) = new_client(options);
    let mut reader = Reader {
        pending,
        pushes,
        unread: VecDeque::new(),
        longest_silence: options
            .heartbeat
            .map_or(Duration::MAX, |interval| interval.saturating_add(options.timeout)),
        closed: Closed::default(),
    };
    let heartbeat = options.heartbeat;
    tokio::spawn(async move {
        let (mut sink, stream) = socket.split();
        let is_ending = watch::Sender::new(false);
        let writing = async {
            write(&mut sink, to_write, heartbeat).await;
            is_ending.send_replace(true);
            // The server's last words may still be on their way.
            sleep(CLOSING).await;
        };
        tokio::select! {
            () = reader.read(stream, is_ending.subscribe()) => {}
            () = writing => {}
        }
        ended.send_replace(Some(reader.closed));
        let closing = async move { _ = timeout(CLOSING, sink.close()).await };
        let (pushes, unread) = (reader.pushes, reader.unread);
        let last_pushes = async move {
            for push in unread {
                _ = pushes.send(push).await;
            }
        };
        tokio::join!(closing, last_pushes);
    });
    client
}

/// tungstenite does not know 1014, and puts a 1002 of its own in its place. That must not count as our fault.
pub(super) fn close_code(frame: Option<CloseFrame>) -> Option<CloseCode> {
    let frame = frame.filter(|frame| {
        frame.code != coding::CloseCode::Protocol || frame.reason != "Protocol violation"
    })?;
    CloseCode::new(frame.code.into())
}

pub(super) fn normal_close() -> Message {
    Message::Close(Some(CloseFrame { code: coding::CloseCode::Normal, reason: "".into() }))
}

/// Returns when it has sent a Close frame, or cannot write.
async fn write(
    sink: &mut SplitSink<WebSocket, Message>,
    mut frames: mpsc::Receiver<Message>,
    heartbeat: Option<Duration>,
) {
    let next_beat = || async move {
        match heartbeat {
            Some(interval) => sleep(interval).await,
            None => pending().await,
        }
    };
    let mut beat = Box::pin(next_beat());
    loop {
        let frame = tokio::select! {
            frame = frames.recv() => frame.unwrap_or_else(normal_close),
            () = &mut beat => {
                beat.set(next_beat());
                let timestamp = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as i64);
                envelope(HEARTBEAT_ID.into(), proto::Ping { timestamp }.into())
            }
        };
        let is_last = frame.is_close();
        if sink.send(frame).await.is_err() || is_last {
            return;
        }
    }
}

struct Reader {
    pending: Pending,
    pushes: mpsc::Sender<RawMessage>,
    /// What has found no room in `pushes`.
    unread: VecDeque<RawMessage>,
    /// After this long without a byte, a heartbeat has gone unanswered.
    longest_silence: Duration,
    closed: Closed,
}

impl Reader {
    async fn read(
        &mut self,
        mut stream: SplitStream<WebSocket>,
        mut is_ending: watch::Receiver<bool>,
    ) {
        let mut last_bytes = 0;
        while let Ok(Some(Ok(frame))) = timeout(self.longest_silence, stream.next()).await {
            match frame {
                Message::Binary(bytes) => match Envelope::decode(bytes) {
                    Ok(envelope) => self.route(envelope),
                    Err(_) => return,
                },
                Message::Close(frame) => {
                    self.closed.code = close_code(frame);
                    return;
                }
                _ => {}
            }
            // Once the connection is ending, the reason for that is behind the pushes.
            while let Some(bytes) = self.unread.back().map(|push| push.payload.len()) {
                tokio::select! {
                    biased;
                    room = self.pushes.reserve() => {
                        if let (Some(push), Ok(room)) = (self.unread.pop_front(), room) {
                            room.send(push);
                        }
                    }
                    _ = is_ending.wait_for(|it| *it), if last_bytes < MAX_LAST_BYTES => {
                        last_bytes += bytes + size_of::<RawMessage>();
                        break;
                    }
                }
            }
        }
    }

    fn route(&mut self, envelope: Envelope) {
        let message = RawMessage::new(envelope.r#type, envelope.payload);
        self.closed.note_last_words(&message);
        match self.pending.answer(&envelope.request_id, message) {
            Some(_) if envelope.request_id == HEARTBEAT_ID => {}
            // The end of the connection tells of it.
            Some(_) if self.closed.error.as_ref().is_some_and(|error| error.fatal) => {}
            Some(message) => self.unread.push_back(message),
            None => {}
        }
    }
}
