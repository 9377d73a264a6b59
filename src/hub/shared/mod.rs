//! A connection's send queue. It is the only part of a connection that other tasks touch.

mod drain;
mod envelopes;
mod holding;
mod order;
mod push;
mod receipts;
#[cfg(test)]
mod tests;

pub(crate) use drain::{Backed, News};
pub(crate) use envelopes::Kind;
pub(crate) use order::{CloseOrder, Inbound, Outbound};
#[cfg(feature = "cli")]
pub(crate) use receipts::Receipts;

use crate::{
    config::Config,
    net::transport::Output,
    runtime::{
        context::ServerContext,
        memory::{Account, Waits},
        telemetry::Origin,
        time::CalendarTime,
    },
    wire::{
        error::{DisconnectReason, Error},
        ids::{ConnectionId, Session, UserId},
        message::{Closing, Outgoing, ReplyTo, SendError, ServerMessage, encode, encode_error},
        proto::Pong,
    },
};
use bytes::Bytes;
use envelopes::{Envelopes, cost};
use parking_lot::{Mutex, MutexGuard};
use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed},
    },
    task::Waker,
};
use tokio::{sync::Notify, task};

/// Envelopes for one client, bounded in bytes. The order to close bypasses them, so a full queue delays none.
#[derive(Debug)]
pub(crate) struct SharedConnection {
    pub context: Arc<ServerContext>,
    pub config: Arc<Config>,
    pub id: ConnectionId,
    /// Behind any trusted proxies.
    pub address: Option<IpAddr>,
    /// How many tasks of `Connection::spawn` have yet to answer.
    pub spawned_requests: AtomicUsize,
    /// How many `Responder`s have.
    pub responders: AtomicUsize,
    /// How many of `Connection::send_stream` run.
    pub streams: AtomicUsize,
    errors_sent: AtomicU32,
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
    backlog: Envelopes,
    /// The backlog has held envelopes of another server's.
    forwards: bool,
    /// What the actor last took included a reply, and the socket has not taken all of it.
    reply_is_unwritten: bool,
    close: Option<CloseOrder>,
    farewell: Option<Box<order::Farewell>>,
    user: Option<UserId>,
    login: Option<Box<Login>>,
    /// Where in the backlog the reply to a login goes, so that no push overtakes it.
    login_reply_at: Option<usize>,
    actor: Option<Waker>,
    actor_task: Option<task::Id>,
    waiting: Waiting,
    attachment: Option<Attachment>,
    listener: Option<Box<receipts::Listener>>,
    actor_bytes: usize,
    waits: Waits,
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
    pub expiry: Option<CalendarTime>,
}

/// Who is queueing. The actor looks at the queue after its own work, so it needs no wake-up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    Actor,
    Elsewhere,
}

impl SharedConnection {
    pub(crate) fn new(
        context: Arc<ServerContext>,
        id: ConnectionId,
        address: Option<IpAddr>,
    ) -> Self {
        Self {
            state: Mutex::default(),
            config: context.config(),
            context,
            id,
            address,
            spawned_requests: AtomicUsize::new(0),
            responders: AtomicUsize::new(0),
            streams: AtomicUsize::new(0),
            errors_sent: AtomicU32::new(0),
            room: Notify::new(),
            needs_actor: AtomicBool::new(false),
            socket_blocked: AtomicBool::new(false),
        }
    }

    /// Queues the answer to a request. A client with no room for that is closed.
    #[inline(always)]
    pub(crate) fn reply(
        &self,
        message: &ServerMessage,
        id: &[u8],
        caller: Caller,
    ) -> Result<(), SendError> {
        let reply = Outgoing::new(message, id, self.config.max_envelope_bytes)?;
        let mut state = self.state.lock();
        let position = state.place_of_reply(caller)?;
        if !self.can_frame_at_once(&state, position, caller) {
            return self.line_up_reply(state, position, reply.to_bytes(), caller);
        }
        state.direct.push_binary_parts(reply.len, |out| reply.write_start(out), reply.rest());
        self.count_direct(&mut state);
        Ok(())
    }

    /// Answers a heartbeat. It overtakes a forwarded backlog, which nothing has slowed to the
    /// client's speed, and which can take longer than a client waits for its `PONG`.
    pub(crate) fn pong(&self, pong: Pong, id: &str) -> Result<(), SendError> {
        let mut state = self.state.lock();
        if !state.forwards || state.backlog.len() == 0 || state.outbound() > Outbound::Replies {
            drop(state);
            return self.reply(&pong.into(), id.as_bytes(), Caller::Actor);
        }
        state.direct.push_binary(&encode(&pong.into(), id, self.config.max_envelope_bytes)?);
        state.direct_messages += 1;
        self.wake_actor(state);
        Ok(())
    }

    /// Sends an error, and closes after a fatal one.
    pub(crate) fn fail(&self, error: Error, to: ReplyTo, caller: Caller) -> Result<(), SendError> {
        if error.close_code().is_some() {
            let closing = Closing::fatal(DisconnectReason::of_handler(&error), error).answering(to);
            return if self.close(closing) { Ok(()) } else { Err(SendError::Offline) };
        }
        let envelope = encode_error(&error, &to, self.config.max_envelope_bytes);
        let queued = self.queue_encoded_reply(envelope, caller);
        self.record(&error, &to, queued.is_ok());
        if error.counts_towards_ban() {
            let mut state = self.state.lock();
            state.offences += 1;
            self.wake_actor(state);
        }
        queued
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

    #[cfg(feature = "cli")]
    pub(crate) fn is_logged_in(&self) -> bool {
        self.state.lock().user.is_some()
    }

    #[cfg(feature = "cli")]
    pub(crate) fn takes_replies(&self) -> bool {
        self.state.lock().outbound() == Outbound::Replies
    }

    /// Has the actor look again at what it waits for.
    pub(crate) fn wake(&self) {
        self.wake_actor(self.state.lock());
    }

    /// The connection, as the log names it.
    pub(crate) fn origin(&self) -> Origin {
        Origin { id: self.id, address: self.address, user: self.state.lock().user.clone() }
    }

    /// Its user, the bytes that it holds, and the errors that it has been sent.
    pub(crate) fn report(&self) -> (Option<UserId>, usize, u32) {
        let state = self.state.lock();
        (state.user.clone(), state.held_bytes(), self.errors_sent.load(Relaxed))
    }

    fn queue_encoded_reply(&self, envelope: Bytes, caller: Caller) -> Result<(), SendError> {
        let mut state = self.state.lock();
        let position = state.place_of_reply(caller)?;
        if !self.can_frame_at_once(&state, position, caller) {
            return self.line_up_reply(state, position, envelope, caller);
        }
        state.direct.push_binary(&envelope);
        self.count_direct(&mut state);
        Ok(())
    }

    /// True for a reply of the actor's that nothing waits before.
    #[inline]
    fn can_frame_at_once(&self, state: &State, position: usize, caller: Caller) -> bool {
        caller == Caller::Actor
            && position == 0
            && state.direct.has_room()
            && !self.socket_blocked.load(Relaxed)
    }

    #[inline]
    fn count_direct(&self, state: &mut State) {
        state.direct_messages += 1;
        if !state.direct.has_room() {
            self.needs_actor.store(true, Relaxed);
        }
    }

    #[inline(never)]
    fn line_up_reply(
        &self,
        mut state: MutexGuard<'_, State>,
        position: usize,
        envelope: Bytes,
        caller: Caller,
    ) -> Result<(), SendError> {
        if state.backlog.bytes() + cost(&envelope) > self.config.max_reply_bytes() {
            drop(state);
            self.close(Closing::silent(DisconnectReason::SlowReader));
            return Err(SendError::Full);
        }
        state.backlog.insert(position, envelope, Kind::Reply);
        self.settle(&mut state);
        match caller {
            Caller::Actor => self.needs_actor.store(true, Relaxed),
            Caller::Elsewhere => self.wake_actor(state),
        }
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
            self.errors_sent.fetch_add(1, Relaxed);
            telemetry.error(|| self.origin(), error, request)
        } else {
            telemetry.cause(|| self.origin(), error, request)
        }
    }
}

impl State {
    /// Where in the backlog the next reply goes.
    #[inline]
    fn place_of_reply(&mut self, caller: Caller) -> Result<usize, SendError> {
        let end = self.backlog.len();
        match caller {
            _ if self.outbound() > Outbound::Replies => Err(SendError::Offline),
            Caller::Actor => Ok(self.login_reply_at.take().map_or(end, |at| at.min(end))),
            Caller::Elsewhere => Ok(end),
        }
    }

    fn outbound(&self) -> Outbound {
        self.close.map_or(Outbound::Replies, |order| order.outbound)
    }
}
