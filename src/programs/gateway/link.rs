//! The task that joins one client to its upstream socket.
//!
//! It always reads, because a relay may drop what is not read promptly.

use super::{
    ending::LastWords,
    frames::{self, Event},
    health::Health,
    liveness::{Action, Liveness, TICKS},
    socket::{Progress, Socket},
};
use crate::{
    CloseCode, ConnectionId, Error, ErrorCode, Forwarder, SendError, Session,
    proto::{self, Envelope, MessageType},
};
use bytes::Bytes;
use prost::Message;
use std::{convert::Infallible, time::Duration};
use tokio::{
    sync::{mpsc, oneshot},
    task::yield_now,
    time::{Instant, MissedTickBehavior, interval_at, timeout},
};

/// RFC 6455's "going away", which is what it means to the upstream.
pub const GOING_AWAY: CloseCode = CloseCode::IDLE;
/// With more than this unwritten, the upstream's pings are not answered.
const MAX_OUTPUT_FOR_PONGS: usize = 256 * 1024;

/// From the client's handler to its link.
pub enum Upward {
    Frame(Vec<u8>, Option<Waiter>),
    /// The client has gone.
    Close(CloseCode),
}

/// A handler's call that goes on when this is dropped.
pub struct Waiter {
    pub until: Until,
    pub _release: oneshot::Sender<()>,
}

pub enum Until {
    Written,
    /// The auth message with this request id has been answered.
    LoginAnswer(String),
}

pub struct Link {
    socket: Socket,
    client: Forwarder,
    id: ConnectionId,
    liveness: Liveness,
    last_words: LastWords,
    /// The handler has one call at a time.
    waiter: Option<Waiter>,
}

enum End {
    /// The gateway ends the link, with this code.
    Leave(CloseCode),
    Closed(CloseCode),
    /// With the cause, for the log.
    Cut(String),
}

impl Link {
    pub fn new(socket: Socket, client: Forwarder, id: ConnectionId) -> Self {
        Self {
            socket,
            client,
            id,
            liveness: Liveness::default(),
            last_words: LastWords::Other,
            waiter: None,
        }
    }

    /// `limit` is the upstream's timeout.
    pub async fn run(
        mut self,
        mut upward: mpsc::Receiver<Upward>,
        limit: Duration,
        health: Health,
    ) {
        let Err(end) = self.relay(&mut upward, limit / TICKS).await;
        let Self { socket, client, last_words, waiter, .. } = self;
        match end {
            End::Leave(code) => {
                drop((upward, waiter));
                _ = timeout(limit, socket.close(code)).await;
            }
            End::Closed(code) => {
                client.close(code, last_words.error_before(code));
                drop((upward, waiter));
                _ = timeout(limit, socket.answer_close(code)).await;
            }
            End::Cut(cause) => {
                let (code, error) = last_words.after_cut(cause);
                client.close(code, error);
                health.request_probe();
            }
        }
    }

    async fn relay(
        &mut self,
        upward: &mut mpsc::Receiver<Upward>,
        tick: Duration,
    ) -> Result<Infallible, End> {
        let mut ticks = interval_at(Instant::now() + tick, tick);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        self.take_events().await?;
        loop {
            let takes_more = self.socket.is_flushed();
            tokio::select! {
                progress = self.socket.make_progress() => match progress {
                    Ok(progress) => self.follow(progress).await?,
                    Err(cause) => return Err(End::Cut(format!("the upstream's socket: {cause}"))),
                },
                first = upward.recv(), if takes_more => {
                    self.send(first)?;
                    for _ in 0..upward.len() {
                        self.send(upward.try_recv().ok())?;
                    }
                }
                _ = ticks.tick() => {
                    let action = self.liveness.tick(tick, !self.socket.is_flushed());
                    self.act(action)?;
                }
            }
        }
    }

    async fn follow(&mut self, progress: Progress) -> Result<(), End> {
        match progress {
            Progress::Wrote => {
                self.liveness.wrote();
                if self.socket.is_flushed()
                    && matches!(self.waiter, Some(Waiter { until: Until::Written, .. }))
                {
                    self.waiter = None;
                }
            }
            Progress::Read { filled_buffer } => {
                self.liveness.heard();
                self.take_events().await?;
                if filled_buffer {
                    // So that the client's actor writes what a fast client can take.
                    yield_now().await;
                }
            }
        }
        Ok(())
    }

    fn send(&mut self, next: Option<Upward>) -> Result<(), End> {
        match next {
            Some(Upward::Frame(frame, waiter)) => {
                self.socket.queue(frame);
                self.waiter = waiter;
                let action = self.liveness.sent_envelope();
                self.act(action)
            }
            Some(Upward::Close(code)) => Err(End::Leave(code)),
            None => Err(End::Leave(GOING_AWAY)),
        }
    }

    fn act(&mut self, action: Action) -> Result<(), End> {
        match action {
            Action::None => {}
            Action::Ping => self.socket.queue(frames::ping()),
            Action::Heartbeat => {
                let ping = Envelope {
                    r#type: MessageType::Ping.into(),
                    request_id: self.heartbeat_id(),
                    payload: Bytes::new(),
                };
                self.socket.queue(frames::binary(ping.encode_to_vec().into()));
            }
            Action::GiveUp => return Err(End::Cut("the upstream does not answer".into())),
        }
        Ok(())
    }

    async fn take_events(&mut self) -> Result<(), End> {
        loop {
            match self.socket.decoder.next_event() {
                Ok(None) => return Ok(()),
                Ok(Some(Event::Envelope(envelope))) => self.pass_down(envelope).await?,
                Ok(Some(Event::Skipped(head))) => self.report_skipped(&head),
                Ok(Some(Event::Ping(payload))) => self.answer_ping(frames::pong(payload)),
                Ok(Some(Event::Close(Some(code)))) => return Err(End::Closed(code)),
                Ok(Some(Event::Close(None))) => {
                    return Err(End::Cut("the upstream closed without a code".into()));
                }
                Err(_) => return Err(End::Cut("the upstream broke RFC 6455".into())),
            }
        }
    }

    async fn pass_down(&mut self, bytes: Bytes) -> Result<(), End> {
        // What is no envelope is passed on all the same, for the client to judge.
        let envelope = Envelope::decode(bytes.clone()).unwrap_or_default();
        let payload = &*envelope.payload;
        let mut last_words = LastWords::Other;
        match envelope.r#type() {
            MessageType::AuthSuccess => {
                let user = proto::AuthSuccess::decode(payload).unwrap_or_default().user_id;
                Box::pin(self.log_in(user, &envelope.request_id)).await;
            }
            MessageType::AuthRegisterSuccess => {
                let user = proto::AuthRegisterSuccess::decode(payload).unwrap_or_default().user_id;
                Box::pin(self.log_in(user, &envelope.request_id)).await;
            }
            MessageType::AuthError => {
                let code = proto::AuthError::decode(payload).unwrap_or_default().error_code;
                last_words = LastWords::AuthError(ErrorCode::new(code));
            }
            MessageType::Pong | MessageType::Error
                if envelope.request_id == self.heartbeat_id() =>
            {
                return Ok(());
            }
            MessageType::Error => {
                last_words = LastWords::of_error(proto::Error::decode(payload).unwrap_or_default())
            }
            // The client's `PONG` ends at the gateway.
            MessageType::Ping => {
                let pong = Envelope { r#type: MessageType::Pong.into(), ..envelope.clone() };
                self.answer_ping(frames::binary(pong.encode_to_vec().into()));
            }
            _ => {}
        }
        self.last_words = last_words;
        if self.client.forward(&bytes) == Err(SendError::Full) {
            self.client.close(CloseCode::SLOW_READER, None);
            // At once, so that the relay stops counting messages as delivered.
            return Err(End::Leave(GOING_AWAY));
        }
        if let Some(Waiter { until: Until::LoginAnswer(id), .. }) = &self.waiter
            && answers_login(&envelope, id)
        {
            self.waiter = None;
        }
        Ok(())
    }

    /// No session id crosses the wire and the token must not be kept, so each connection is a session.
    async fn log_in(&mut self, user: String, request_id: &str) {
        let session = self.id.to_string();
        let user = if user.is_empty() { session.clone() } else { user };
        // A refusal has closed the client, whose handler then closes this link.
        _ = self.client.authenticate(Session::new(user, session), request_id).await;
    }

    fn report_skipped(&mut self, head: &[u8]) {
        let mut envelope = Envelope::default();
        // An error only says that it is cut short. prost keeps the fields before the cut.
        _ = envelope.merge(head);
        let error =
            Error::internal("a message of the upstream's was text or over --max-upstream-bytes");
        _ = self.client.fail(error, &envelope.request_id);
    }

    fn answer_ping(&mut self, frame: Vec<u8>) {
        if self.socket.queued_bytes() < MAX_OUTPUT_FOR_PONGS {
            self.socket.queue(frame);
        }
    }

    /// No client knows its connection's id, so none of its requests has this one.
    fn heartbeat_id(&self) -> String {
        format!("gateway-{}", self.id)
    }
}

/// A push may come first. It has no id, but a request may have none either.
fn answers_login(envelope: &Envelope, request_id: &str) -> bool {
    use MessageType::{
        AuthChallenge, AuthError, AuthRegisterChallenge, AuthRegisterSuccess, AuthSuccess,
    };
    match envelope.r#type() {
        AuthChallenge | AuthRegisterChallenge | AuthSuccess | AuthRegisterSuccess | AuthError => {
            true
        }
        MessageType::Error => envelope.request_id == request_id,
        _ => !request_id.is_empty() && envelope.request_id == request_id,
    }
}
