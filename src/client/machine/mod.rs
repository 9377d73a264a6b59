//! Every decision of the client that reconnects, without a socket or a clock.
//!
//! It keeps the four promises of `docs/clients.md`, which `tests.rs` attacks from a seed.

mod inbox;
mod outbox;
#[cfg(test)]
mod tests;

pub use inbox::Event;
pub(super) use outbox::{Outcome, Ticket};

use super::{
    ClientError, ClientOptions,
    replies::{refusal, unless_error},
};
use crate::{
    runtime::time::Time,
    wire::{
        error::catalog::Retry,
        message::{RawMessage, ServerMessage, UNANSWERED},
        proto::{self, Envelope, MessageType},
    },
};
use inbox::{Inbox, Stage};
use outbox::{Awaits, Outbox};
use std::{collections::VecDeque, time::Duration};

const FIRST_WAIT: Duration = Duration::from_millis(500);
/// A login that lasts as long starts the waits anew.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// With a message and its `PING` refused each time, this makes 134 refusals in 10 s, where 300 bring a ban.
const LEAST_HOLD: Duration = Duration::from_millis(150);
const MAX_OUTBOX: usize = 10_000;
/// A server takes 5,000 acks at once. For those beyond, the message comes again.
const MAX_ACKS: usize = 4_000;
/// How much is read beyond `max_pushes` to get at an answer or a Close frame: more than a socket holds.
const MAX_BYTES_AHEAD: usize = 32 << 20;
const HEARTBEAT_ID: &str = "heartbeat";
const ACK_ID: &str = "ack";

#[derive(Debug)]
pub(super) struct Machine {
    options: ClientOptions,
    rng: fastrand::Rng,
    link: Link,
    outbox: Outbox,
    inbox: Inbox,
    next_ticket: Ticket,
    /// Acks, which go before the outbox once the login is done.
    acks: VecDeque<RawMessage>,
    /// The `PING` behind a call, a heartbeat, and the `PONG` for the server's latest `PING`.
    controls: VecDeque<Envelope>,
    /// Nothing is sent before this.
    held_until: Time,
    wait: Duration,
    /// Why there is no connection.
    failure: Option<ClientError>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Link {
    /// No attempt is made before this time.
    Down(Time),
    Up {
        login: Login,
        beat: Beat,
    },
    Stopped,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Login {
    Running,
    Done(Time),
    /// Nothing can be written, and the rest is read to learn why.
    Broken,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Beat {
    last: Time,
    /// Since when a heartbeat has been followed by silence.
    unanswered: Option<Time>,
}

impl Machine {
    pub(super) fn new(options: ClientOptions, rng: fastrand::Rng) -> Self {
        let (outbox, inbox, acks, controls, failure) = Default::default();
        let (link, held_until) = (Link::Down(Time::ZERO), Time::ZERO);
        Self {
            options,
            rng,
            link,
            outbox,
            inbox,
            next_ticket: 0,
            acks,
            controls,
            held_until,
            wait: FIRST_WAIT,
            failure,
        }
    }

    /// The application sends a message. Its outcome comes from [`take_ended`](Self::take_ended).
    pub(super) fn call(&mut self, message: RawMessage, wants_reply: bool, now: Time) -> Ticket {
        self.next_ticket += 1;
        let (ticket, is_reliable) = (self.next_ticket, self.options.is_reliable);
        let awaits = match is_reliable {
            _ if wants_reply => Awaits::Reply,
            true if UNANSWERED.contains(&message.type_number) => Awaits::Pong,
            true => Awaits::Reply,
            false => Awaits::Nothing,
        };
        if let Some(cause) = self.cause_of_stop() {
            self.outbox.end(ticket, Err(not_sent(cause, is_reliable)));
        } else if message.type_number == i32::from(MessageType::MessageAck) && !wants_reply {
            self.queue_ack(message);
            self.outbox.end(ticket, Ok(None));
        } else if is_reliable && self.outbox.len() >= MAX_OUTBOX {
            self.outbox.end(ticket, Err(ClientError::NotSent("the outbox is full".into())));
        } else {
            self.outbox.add(ticket, message, awaits, now);
        }
        ticket
    }

    pub(super) fn cancel(&mut self, ticket: Ticket) {
        self.outbox.cancel(ticket);
    }

    pub(super) fn take_ended(&mut self) -> Vec<(Ticket, Outcome)> {
        self.outbox.take_ended()
    }

    /// Asking says that the last event has been handled. It fails when the client has stopped and has no more.
    pub(super) fn next_event(&mut self) -> Option<Result<Event, ClientError>> {
        if let Some(message_id) = self.inbox.handled().filter(|_| self.options.is_reliable) {
            self.queue_ack(proto::MessageAck { message_id }.into());
        }
        self.inbox.take().map(Ok).or_else(|| self.cause_of_stop().map(Err))
    }

    /// `Some(false)` once it has stopped.
    pub(super) fn may_connect(&self, now: Time) -> Option<bool> {
        match self.link {
            Link::Down(until) if now >= until => Some(true),
            Link::Stopped => Some(false),
            Link::Down(_) | Link::Up { .. } => None,
        }
    }

    pub(super) fn opened(&mut self, now: Time) {
        self.link = Link::Up { login: Login::Running, beat: Beat { last: now, unanswered: None } };
        self.failure = None;
    }

    pub(super) fn logged_in(&mut self, now: Time) {
        if let Link::Up { login: login @ Login::Running, .. } = &mut self.link {
            *login = Login::Done(now);
            if self.options.is_reliable {
                self.inbox.add_notice(Event::Connected);
            }
        }
    }

    pub(super) fn write_failed(&mut self, now: Time) {
        self.note_lasting_login(now);
        if let Link::Up { login, .. } = &mut self.link {
            *login = Login::Broken;
        }
    }

    /// An attempt has failed, or a connection has ended.
    pub(super) fn ended(&mut self, failure: ClientError, now: Time) {
        self.note_lasting_login(now);
        if let Link::Up { login: Login::Done(_), .. } = self.link {
            self.outbox.restart_waiting(now);
        }
        self.controls.clear();
        self.outbox.fail_sent(Time::MAX, || failure.copy());
        let retry = match &failure {
            ClientError::Closed(closed) => closed.unasked_reconnect(),
            // The application may yet catch up.
            ClientError::PushesUnread => Retry::WithBackoff,
            failure => failure.retry(),
        };
        if matches!(retry, Retry::Never | Retry::AfterLogin) {
            return self.stop(failure);
        }
        let wait = failure.retry_after().unwrap_or_default()
            + self.wait.mul_f64(0.5 + self.rng.f64() / 2.0);
        self.link = Link::Down(self.held_until.max(now + wait));
        self.wait = LONGEST_WAIT.min(2 * self.wait);
        self.inbox.add_notice(match failure.copy() {
            ClientError::Closed(closed) => Event::Gap(closed),
            failure => Event::ConnectFailed(failure),
        });
        self.failure = Some(failure);
    }

    pub(super) fn stop(&mut self, cause: ClientError) {
        if self.link != Link::Stopped {
            self.outbox.fail_sent(Time::MAX, || cause.copy());
            self.outbox
                .fail_waiting(Time::MAX, || not_sent(cause.copy(), self.options.is_reliable));
            (self.link, self.failure) = (Link::Stopped, Some(cause));
        }
    }

    pub(super) fn may_read(&self) -> bool {
        let needs_what_follows = match self.link {
            Link::Up { login: Login::Done(_), .. } => {
                self.options.is_reliable && self.outbox.awaits_an_answer()
            }
            _ => true,
        };
        self.inbox.messages() < self.options.max_pushes
            || (needs_what_follows && self.inbox.bytes() < MAX_BYTES_AHEAD)
    }

    /// Notes any envelope, whoever it is for.
    pub(super) fn heard(&mut self, message: &RawMessage, now: Time) {
        if let Link::Up { beat, .. } = &mut self.link {
            beat.unanswered = None;
        }
        if let Some(wait) = refusal(message) {
            self.outbox.refused(now);
            if self.keeps_order() {
                self.held_until = self.held_until.max(now + wait.max(LEAST_HOLD));
            }
        }
    }

    /// Takes an envelope that the login does not await, and gives it back unless it answers a call or is dropped.
    pub(super) fn answer(&mut self, id: &str, message: RawMessage) -> Option<RawMessage> {
        let is_reliable = self.options.is_reliable;
        match read_id(id) {
            // A refusal of the `PING` shows as well as its `PONG` that the message before it has passed the limiter.
            Some((Awaits::Pong, ticket, attempt)) if self.outbox.is_in_flight(ticket, attempt) => {
                self.outbox.end(ticket, Ok(None))
            }
            Some((Awaits::Pong, ..)) => {}
            Some((_, ticket, attempt)) if self.outbox.is_in_flight(ticket, attempt) => {
                if !(self.keeps_order()
                    && refusal(&message).is_some()
                    && self.outbox.try_again(ticket))
                {
                    self.outbox.end(ticket, unless_error(message).map(Some));
                }
            }
            Some(_) if is_reliable && unless_error(message.clone()).is_ok() => {}
            None if id == HEARTBEAT_ID => {}
            None if is_reliable && id == ACK_ID && unless_error(message.clone()).is_ok() => {}
            None if is_reliable && message.type_number == i32::from(MessageType::Ping) => {
                self.controls.retain(|it| it.r#type() != MessageType::Pong);
                self.controls.push_back(envelope(
                    id.into(),
                    RawMessage::new(MessageType::Pong, message.payload),
                ));
            }
            _ => return Some(message),
        }
        None
    }

    /// Keeps for the application what answers nothing.
    pub(super) fn push(&mut self, message: RawMessage) {
        let bytes = message.payload.len();
        let event = match unless_error(message).map(ServerMessage::decode) {
            Ok(push) => Event::Push(push),
            Err(ClientError::Server(error)) if error.close_code().is_none() => Event::Error(error),
            // The end of the connection tells of it.
            Err(_) => return,
        };
        if let Event::Push(ServerMessage::MessageReceive(proto::MessageReceive {
            message_id, ..
        })) = &event
            && self.options.is_reliable
            && !message_id.is_empty()
            && let Some(stage) = self.inbox.earlier(message_id)
        {
            if stage == Stage::Handled {
                self.queue_ack(proto::MessageAck { message_id: message_id.clone() }.into());
            }
            return;
        }
        self.inbox.add_message(event, bytes);
    }

    /// Whether the login may write now.
    pub(super) fn may_write(&self, now: Time) -> bool {
        now >= self.held_until
            && matches!(self.link, Link::Up { login: Login::Running | Login::Done(_), .. })
    }

    pub(super) fn next_write(&mut self, now: Time) -> Option<Envelope> {
        if !self.may_write(now) {
            return None;
        } else if !self.controls.is_empty()
            || !matches!(self.link, Link::Up { login: Login::Done(_), .. })
        {
            return self.controls.pop_front();
        } else if let Some(ack) = self.acks.pop_front() {
            return Some(envelope(ACK_ID.into(), ack));
        }
        let window = if self.keeps_order() { 1 } else { usize::MAX };
        let (ticket, attempt, message, awaits) = self.outbox.send_next(window, now)?;
        if awaits == Awaits::Pong {
            self.controls
                .push_back(envelope(format!("p{ticket}.{attempt}"), proto::Ping::default().into()));
        }
        Some(envelope(format!("c{ticket}.{attempt}"), message))
    }

    /// What may still be written when the application lets go of the client.
    pub(super) fn last_acks(&mut self, now: Time) -> Vec<Envelope> {
        if now < self.held_until || !matches!(self.link, Link::Up { login: Login::Done(_), .. }) {
            return Vec::new();
        }
        self.acks.drain(..).map(|ack| envelope(ACK_ID.into(), ack)).collect()
    }

    /// Does what the time asks for. Call it before anything else at a new time.
    pub(super) fn tick(&mut self, now: Time) {
        let is_paused = self.inbox.messages() >= self.options.max_pushes;
        let late = || if is_paused { ClientError::PushesUnread } else { ClientError::Timeout };
        if now >= Time::ZERO + self.options.timeout {
            let overdue = now - self.options.timeout;
            self.outbox.fail_sent(overdue, late);
            if self.waiting_is_limited() {
                let cause =
                    self.failure.as_ref().filter(|it| matches!(it, ClientError::Connect(_)));
                self.outbox.fail_waiting(overdue, || cause.map_or_else(late, ClientError::copy));
            }
        }
        let is_deaf = !self.may_read();
        if let (Link::Up { beat, .. }, Some(interval)) = (&mut self.link, self.options.heartbeat) {
            if now >= self.held_until.max(beat.last + interval) {
                *beat = Beat { last: now, unanswered: beat.unanswered.or(Some(now)) };
                self.controls.retain(|it| it.request_id != HEARTBEAT_ID);
                self.controls
                    .push_back(envelope(HEARTBEAT_ID.into(), proto::Ping::default().into()));
            }
            // Silence means nothing while the client does not listen, or may not ask.
            if is_deaf || now < self.held_until {
                beat.unanswered = None;
            }
        }
    }

    /// True when the connection is to be given up.
    pub(super) fn is_dead(&self, now: Time) -> bool {
        matches!(self.link, Link::Up { beat: Beat { unanswered: Some(since), .. }, .. } if now >= since + self.options.timeout)
    }

    /// The next time at which something changes by itself.
    pub(super) fn deadline(&self, now: Time) -> Option<Time> {
        let ([sent, waiting], timeout) = (self.outbox.oldest(), self.options.timeout);
        let [first, second] = match self.link {
            Link::Down(until) => [Some(until), None],
            Link::Up { beat, .. } => [
                self.options.heartbeat.map(|it| beat.last + it),
                beat.unanswered.map(|it| it + timeout),
            ],
            Link::Stopped => [None, None],
        };
        let calls = [sent, waiting.filter(|_| self.waiting_is_limited())]
            .map(|since| Some(since? + timeout));
        let others = [first, second, Some(self.held_until), self.outbox.next_refusal_lapses()];
        calls.into_iter().chain(others).flatten().filter(|time| *time > now).min()
    }

    fn keeps_order(&self) -> bool {
        self.options.is_reliable || self.options.resend_after_3004
    }

    fn waiting_is_limited(&self) -> bool {
        !self.options.is_reliable && !matches!(self.link, Link::Up { login: Login::Done(_), .. })
    }

    fn note_lasting_login(&mut self, now: Time) {
        if matches!(self.link, Link::Up { login: Login::Done(since), .. } if now - since >= LONGEST_WAIT)
        {
            self.wait = FIRST_WAIT;
        }
    }

    fn queue_ack(&mut self, ack: RawMessage) {
        if self.acks.len() == MAX_ACKS {
            self.acks.pop_front();
        }
        self.acks.push_back(ack);
    }

    fn cause_of_stop(&self) -> Option<ClientError> {
        self.failure.as_ref().filter(|_| self.link == Link::Stopped).map(ClientError::copy)
    }
}

fn not_sent(cause: ClientError, is_reliable: bool) -> ClientError {
    if is_reliable { ClientError::NotSent(cause.into()) } else { cause }
}

fn envelope(request_id: String, message: RawMessage) -> Envelope {
    Envelope { r#type: message.type_number, request_id, payload: message.payload }
}

/// What an id of ours belongs to: a call or the `PING` behind it, its ticket, and the attempt.
fn read_id(id: &str) -> Option<(Awaits, Ticket, u32)> {
    let (kind, rest) = id.split_at_checked(1)?;
    let (ticket, attempt) = rest.split_once('.')?;
    let awaits = match kind {
        "c" => Awaits::Reply,
        "p" => Awaits::Pong,
        _ => return None,
    };
    Some((awaits, ticket.parse().ok()?, attempt.parse().ok()?))
}
