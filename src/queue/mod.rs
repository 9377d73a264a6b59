//! What waits to be sent on one connection, and the orders for its actor.

use crate::{
    context::ServerContext,
    error::{CloseCode, DisconnectReason, Error},
    message::{Closing, ReplyTo, SendError, ServerMessage, encode, encode_error},
};
use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use std::{collections::VecDeque, mem, sync::Arc, task::Waker};
use tokio::{sync::Notify, task, time::Instant};

/// A queue of envelopes that is bounded in bytes. Orders bypass it, so a full one delays none.
#[derive(Debug)]
pub(crate) struct SendQueue {
    context: Arc<ServerContext>,
    state: Mutex<State>,
    room: Notify,
}

/// What the actor must know before it goes on.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Orders {
    /// Set for good by the first decision to close. Nothing is queued after it.
    pub ending: Option<(DisconnectReason, Option<CloseCode>)>,
    /// No further message may reach the handler.
    pub halted: bool,
    /// The shutdown's time is up: drop the socket.
    pub abandoned: bool,
    /// A login has happened since the last call, with this expiry.
    pub login: Option<Option<Instant>>,
    /// The handler was waiting for this queue, which has moved since.
    pub handler_was_waiting: bool,
    /// Envelopes are left in the queue.
    pub backlog: bool,
}

#[derive(Debug, Default)]
struct State {
    queue: VecDeque<Bytes>,
    queued_bytes: usize,
    orders: Orders,
    /// Where the reply to a login goes, so that no push overtakes it.
    login_reply_at: Option<usize>,
    actor: Option<Waker>,
    actor_task: Option<task::Id>,
    sender_waits: bool,
    handler_waits: bool,
}

/// Who is queueing. The actor looks at the queue after its own work, so it needs no wake-up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    Actor,
    Elsewhere,
}

impl SendQueue {
    pub(crate) fn new(context: Arc<ServerContext>) -> Self {
        Self { context, state: Mutex::default(), room: Notify::new() }
    }

    /// Queues the answer to a request. A client with no room for that is not reading, and is closed.
    pub(crate) fn reply(
        &self,
        message: &ServerMessage,
        id: &str,
        caller: Caller,
    ) -> Result<(), SendError> {
        self.queue_reply(encode(message, id, self.context.config.max_envelope_bytes)?, caller)
    }

    /// Sends an error, and closes after a fatal one.
    pub(crate) fn fail(&self, error: Error, to: ReplyTo, caller: Caller) -> Result<(), SendError> {
        if error.close_code().is_some() {
            let closing = Closing::fatal(DisconnectReason::of_handler(&error), error).answering(to);
            return self.close(closing).then_some(()).ok_or(SendError::Offline);
        }
        let queued = self
            .queue_reply(encode_error(&error, &to, self.context.config.max_envelope_bytes), caller);
        self.record(&error, queued.is_ok());
        queued
    }

    /// Queues a push. The last quarter is kept for replies, so that pushes alone close nobody.
    pub(crate) fn push(&self, envelope: &Bytes) -> Result<(), SendError> {
        self.push_locked(self.state.lock(), envelope, false)
    }

    /// Like `push`, but waits up to the write timeout for room.
    pub(crate) async fn push_waiting(&self, envelope: &Bytes) -> Result<(), SendError> {
        let give_up = Instant::now() + self.context.config.write_timeout;
        loop {
            let room = self.room.notified();
            match self.push_locked(self.state.lock(), envelope, true) {
                Err(SendError::Full) => {}
                outcome => return outcome,
            }
            tokio::time::timeout_at(give_up, room).await.map_err(|_| SendError::Full)?;
        }
    }

    /// Ends the connection after what is queued. Returns false if it was ending already.
    pub(crate) fn close(&self, closing: Closing) -> bool {
        let mut state = self.state.lock();
        state.orders.halted |= !closing.reason.is_departure();
        let is_first = state.orders.ending.is_none();
        if is_first {
            state.orders.ending = Some((closing.reason, closing.close_code()));
            if let Some(error) = &closing.error {
                let at = state.queue.len();
                state.insert(
                    at,
                    encode_error(error, &closing.reply_to, self.context.config.max_envelope_bytes),
                );
            }
        }
        wake_actor(state);
        self.room.notify_waiters();
        if let Some(error) = &closing.error {
            self.record(error, is_first);
        }
        is_first
    }

    pub(crate) fn abandon(&self) {
        let mut state = self.state.lock();
        state.orders.abandoned = true;
        wake_actor(state);
    }

    pub(crate) fn logged_in(&self, expiry: Option<Instant>) {
        let mut state = self.state.lock();
        state.orders.login = Some(expiry);
        state.login_reply_at = Some(state.queue.len());
    }

    pub(crate) fn is_open(&self) -> bool {
        self.state.lock().orders.ending.is_none()
    }

    /// The actor's side: hands envelopes to `write` while there is `room`, which `write` then reports.
    /// `waker` is woken by the next envelope or order from elsewhere.
    pub(crate) fn collect(
        &self,
        waker: &Waker,
        mut room: bool,
        mut write: impl FnMut(Bytes) -> bool,
    ) -> Orders {
        let mut state = self.state.lock();
        if state.actor.is_none() {
            state.actor = Some(waker.clone());
            state.actor_task = task::try_id();
        }
        let bytes_before = state.queued_bytes;
        while room && let Some(envelope) = state.queue.pop_front() {
            state.queued_bytes -= cost(&envelope);
            room = write(envelope);
        }
        let moved = state.queued_bytes < bytes_before;
        if moved && state.queue.is_empty() {
            state.queue.shrink_to(4);
        }
        state.login_reply_at = None;
        let orders = Orders {
            login: state.orders.login.take(),
            handler_was_waiting: moved && mem::take(&mut state.handler_waits),
            backlog: !state.queue.is_empty(),
            ..state.orders
        };
        if moved && mem::take(&mut state.sender_waits) {
            drop(state);
            self.room.notify_waiters();
        }
        orders
    }

    fn queue_reply(&self, envelope: Bytes, caller: Caller) -> Result<(), SendError> {
        let mut state = self.state.lock();
        if let Err(refusal) = state.admit(&envelope, self.context.config.max_queued_bytes()) {
            drop(state);
            if refusal == SendError::Full {
                self.close(Closing::silent(DisconnectReason::SlowReader));
            }
            return Err(refusal);
        }
        let at =
            state.login_reply_at.take_if(|_| caller == Caller::Actor).unwrap_or(state.queue.len());
        state.insert(at, envelope);
        if caller == Caller::Elsewhere {
            wake_actor(state);
        }
        Ok(())
    }

    fn push_locked(
        &self,
        mut state: MutexGuard<'_, State>,
        envelope: &Bytes,
        will_wait: bool,
    ) -> Result<(), SendError> {
        if let Err(refusal) = state.admit(envelope, self.context.config.max_queued_bytes() / 4 * 3)
        {
            state.sender_waits |= will_wait;
            state.handler_waits |= will_wait && state.actor_task == task::try_id();
            return Err(refusal);
        }
        let at = state.queue.len();
        state.insert(at, envelope.clone());
        wake_actor(state);
        Ok(())
    }

    /// An error that nobody is left to hear still has a cause worth logging.
    fn record(&self, error: &Error, sent: bool) {
        if sent { self.context.telemetry.error(error) } else { self.context.telemetry.cause(error) }
    }
}

impl State {
    fn admit(&self, envelope: &Bytes, limit: usize) -> Result<(), SendError> {
        match self.orders.ending {
            Some(_) => Err(SendError::Offline),
            None if self.queued_bytes + cost(envelope) > limit => Err(SendError::Full),
            None => Ok(()),
        }
    }

    fn insert(&mut self, at: usize, envelope: Bytes) {
        self.queued_bytes += cost(&envelope);
        self.queue.insert(at, envelope);
    }
}

/// The slot counts too, or tiny envelopes would take many times the limit.
fn cost(envelope: &Bytes) -> usize {
    envelope.len() + size_of::<Bytes>()
}

fn wake_actor(mut state: MutexGuard<'_, State>) {
    let actor = state.actor.take();
    drop(state);
    actor.into_iter().for_each(Waker::wake);
}
