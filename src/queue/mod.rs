//! A connection's send queue. It is the only part of a connection that other tasks touch.

mod backlog;
mod drain;
mod forward;
mod holding;
mod order;
#[cfg(test)]
mod tests;

pub(crate) use holding::Holding;
pub(crate) use order::{CloseOrder, Severity};

use crate::{
    context::ServerContext,
    error::{DisconnectReason, Error},
    ids::{ConnectionId, Session, UserId},
    memory::Account,
    message::{Closing, Outgoing, ReplyTo, SendError, ServerMessage, encode_error},
    telemetry::Origin,
    transport::Output,
};
use backlog::{Backlog, cost};
use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::Waker,
    time::Duration,
};
use tokio::{sync::Notify, task};

/// Envelopes for one client, bounded in bytes. The order to close bypasses them, so a full queue
/// delays none, and nothing is queued after it.
#[derive(Debug)]
pub(crate) struct SendQueue {
    pub context: Arc<ServerContext>,
    pub id: ConnectionId,
    /// Behind any trusted proxies.
    pub address: Option<IpAddr>,
    /// How many tasks of `Connection::spawn` have yet to answer.
    pub spawned_requests: AtomicUsize,
    state: Mutex<State>,
    room: Notify,
    /// The actor must call `take` before it goes on to the next request. It checks this without the lock.
    needs_actor: AtomicBool,
    /// The socket did not take all of the last write.
    socket_blocked: AtomicBool,
}

#[derive(Debug, Default)]
struct State {
    /// The actor's own replies, framed for the socket. They go before the backlog.
    direct: Output,
    direct_messages: u32,
    /// 3004s of the handler's that count towards a ban, which the actor has yet to learn of.
    offences: u32,
    backlog: Backlog,
    /// The backlog has held envelopes of another server's.
    forwards: bool,
    close: Option<CloseOrder>,
    user: Option<UserId>,
    login: Option<Box<Login>>,
    /// Where in the backlog the reply to a login goes, so that no push overtakes it.
    login_reply_at: Option<usize>,
    actor: Option<Waker>,
    actor_task: Option<task::Id>,
    waiting: Waiting,
    attachment: Option<Attachment>,
    holding: Holding,
    account: Account,
}

/// Something that lives for as long as the connection takes pushes.
pub(crate) type Attachment = Arc<dyn std::fmt::Debug + Send + Sync>;

/// Who waits for room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Waiting {
    #[default]
    Nobody,
    OtherTasks,
    /// The connection's own handler, and perhaps others.
    Handler,
}

/// A login that the actor has yet to learn of.
#[derive(Debug)]
pub(crate) struct Login {
    pub session: Arc<Session>,
    pub expiry: Option<Duration>,
}

/// Who is queueing. The actor looks at the queue after its own work, so it needs no wake-up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    Actor,
    Elsewhere,
}

impl SendQueue {
    pub(crate) fn new(
        context: Arc<ServerContext>,
        id: ConnectionId,
        address: Option<IpAddr>,
    ) -> Self {
        Self {
            state: Mutex::new(State { account: context.memory.open(), ..State::default() }),
            context,
            id,
            address,
            spawned_requests: AtomicUsize::new(0),
            room: Notify::new(),
            needs_actor: AtomicBool::new(false),
            socket_blocked: AtomicBool::new(false),
        }
    }

    /// Queues the answer to a request. A client with no room for that is closed.
    pub(crate) fn reply(
        &self,
        message: &ServerMessage,
        id: &str,
        caller: Caller,
    ) -> Result<(), SendError> {
        let reply = Outgoing::new(message, id, self.context.config.max_envelope_bytes)?;
        self.queue_reply(
            caller,
            |direct| {
                direct.push_binary_parts(reply.len, |out| reply.write_start(out), reply.rest())
            },
            || reply.to_bytes(),
        )
    }

    /// Queues a reply as [`push_waiting`](Self::push_waiting) does a push.
    pub(crate) async fn reply_waiting(
        &self,
        message: &ServerMessage,
        id: &str,
    ) -> Result<(), SendError> {
        let envelope =
            Outgoing::new(message, id, self.context.config.max_envelope_bytes)?.to_bytes();
        self.push_waiting(&envelope).await
    }

    /// Sends an error, and closes after a fatal one.
    pub(crate) fn fail(&self, error: Error, to: ReplyTo, caller: Caller) -> Result<(), SendError> {
        if error.close_code().is_some() {
            let closing = Closing::fatal(DisconnectReason::of_handler(&error), error).answering(to);
            return if self.close(closing) { Ok(()) } else { Err(SendError::Offline) };
        }
        let envelope = encode_error(&error, &to, self.context.config.max_envelope_bytes);
        let queued =
            self.queue_reply(caller, |direct| direct.push_binary(&envelope), || envelope.clone());
        self.record(&error, &to, queued.is_ok());
        if error.counts_towards_ban() {
            let mut state = self.state.lock();
            state.offences += 1;
            self.wake_actor(state);
        }
        queued
    }

    /// Queues a push. The last quarter is kept for replies, so that pushes alone close nobody.
    pub(crate) fn push(&self, envelope: &Bytes) -> Result<(), SendError> {
        self.try_push(envelope, false)
    }

    /// Like `push`, but waits up to the write timeout for room.
    pub(crate) async fn push_waiting(&self, envelope: &Bytes) -> Result<(), SendError> {
        let until_queued = async {
            loop {
                let room = self.room.notified();
                match self.try_push(envelope, true) {
                    Err(SendError::Full) => room.await,
                    outcome => return outcome,
                }
            }
        };
        let ServerContext { clock, config, .. } = &*self.context;
        clock.timeout(config.write_timeout, until_queued).await.unwrap_or(Err(SendError::Full))
    }

    /// Ends the connection after what is queued. Returns false if it was ending already.
    pub(crate) fn close(&self, closing: Closing) -> bool {
        self.close_with(Severity::of(closing.reason), closing)
    }

    /// Has the actor drop its socket and cancel its handler's call.
    pub(crate) fn abort(&self) {
        self.close_with(Severity::Abort, Closing::silent(DisconnectReason::Shutdown));
    }

    pub(crate) fn logged_in(&self, login: Login) {
        let mut state = self.state.lock();
        state.user = Some(login.session.user.clone());
        state.login = Some(Box::new(login));
        state.login_reply_at = Some(state.backlog.len());
        self.wake_actor(state);
    }

    /// Keeps `attachment` until the order to close, which may be long before the handler is done.
    pub(crate) fn attach(&self, attachment: Option<Attachment>) {
        let mut state = self.state.lock();
        if state.close.is_none() {
            state.attachment = attachment;
        }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.state.lock().close.is_none()
    }

    /// The connection, as the log names it.
    pub(crate) fn origin(&self) -> Origin {
        Origin { id: self.id, address: self.address, user: self.state.lock().user.clone() }
    }

    fn close_with(&self, severity: Severity, closing: Closing) -> bool {
        let mut state = self.state.lock();
        let is_first = state.close.is_none();
        state.attachment = None;
        if let Some(order) = &mut state.close {
            order.severity = order.severity.max(severity);
        } else {
            let (reason, code) = (closing.reason, closing.close_code());
            state.close = Some(CloseOrder { reason, code, severity });
            if let Some(error) = &closing.error {
                let limit = self.context.config.max_envelope_bytes;
                state.backlog.push(encode_error(error, &closing.reply_to, limit));
            }
        }
        self.wake_actor(state);
        self.room.notify_waiters();
        if let Some(error) = &closing.error {
            self.record(error, &closing.reply_to, is_first);
        }
        is_first
    }

    /// A reply of the actor's that nothing waits before is framed at once; any other is encoded.
    fn queue_reply(
        &self,
        caller: Caller,
        frame: impl FnOnce(&mut Output),
        encode: impl FnOnce() -> Bytes,
    ) -> Result<(), SendError> {
        let mut state = self.state.lock();
        if state.close.is_some() {
            return Err(SendError::Offline);
        }
        let mut position = state.backlog.len();
        if caller == Caller::Actor {
            position = state.login_reply_at.take().unwrap_or(position);
            if position == 0 && state.direct.has_room() && !self.socket_blocked.load(Relaxed) {
                frame(&mut state.direct);
                state.direct_messages += 1;
                if !state.direct.has_room() {
                    self.needs_actor.store(true, Relaxed);
                }
                return Ok(());
            }
        }
        let envelope = encode();
        if state.backlog.bytes() + cost(&envelope) > self.context.config.max_queued_bytes() {
            drop(state);
            self.close(Closing::silent(DisconnectReason::SlowReader));
            return Err(SendError::Full);
        }
        state.backlog.insert(position, envelope);
        self.recharge(&mut state);
        match caller {
            Caller::Actor => self.needs_actor.store(true, Relaxed),
            Caller::Elsewhere => self.wake_actor(state),
        }
        Ok(())
    }

    fn try_push(&self, envelope: &Bytes, will_wait: bool) -> Result<(), SendError> {
        let mut state = self.state.lock();
        if state.close.is_some() {
            return Err(SendError::Offline);
        }
        let limit = self.context.config.max_queued_bytes() / 4 * 3;
        if state.backlog.bytes() + cost(envelope) > limit || self.is_too_heavy(&state) {
            if will_wait {
                let is_handler = state.actor_task == task::try_id();
                let waiter = if is_handler { Waiting::Handler } else { Waiting::OtherTasks };
                state.waiting = state.waiting.max(waiter);
            }
            return Err(SendError::Full);
        }
        state.backlog.push(envelope.clone());
        self.recharge(&mut state);
        self.wake_actor(state);
        Ok(())
    }

    fn wake_actor(&self, mut state: MutexGuard<'_, State>) {
        self.needs_actor.store(true, Relaxed);
        if let Some(actor) = state.actor.take() {
            drop(state);
            actor.wake();
        }
    }

    /// An error that nobody is left to hear still has a cause worth logging.
    fn record(&self, error: &Error, request: &ReplyTo, sent: bool) {
        let telemetry = &self.context.telemetry;
        if sent {
            telemetry.error(|| self.origin(), error, request)
        } else {
            telemetry.cause(|| self.origin(), error, request)
        }
    }
}
