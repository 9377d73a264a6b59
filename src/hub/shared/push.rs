//! Envelopes that the client has not asked this server for, and which can be refused.

use super::{Kind, Outbound, SharedConnection, State, Waiting, envelopes::cost};
use crate::{runtime::memory::SMALL_BYTES, wire::message::SendError};
use bytes::Bytes;
use parking_lot::MutexGuard;
use std::sync::atomic::Ordering::Relaxed;
use tokio::task;

/// How much a stream queues ahead. A live push or a `PONG` waits behind no more of it.
const STREAM_WINDOW: usize = 32 * 1024;

impl SharedConnection {
    /// Queues a push. The last quarter is kept for replies, so that pushes alone hold up no request.
    pub(crate) fn push(&self, envelope: &Bytes) -> Result<(), SendError> {
        let state = self.state.lock();
        self.check_push(&state, envelope, self.config.max_queued_bytes() / 4 * 3)?;
        self.append(state, envelope.clone(), Kind::Push);
        Ok(())
    }

    /// Like `push`, but waits up to the write timeout, and leaves a quarter more for pushes that cannot wait.
    pub(crate) async fn push_waiting(&self, envelope: &Bytes) -> Result<(), SendError> {
        let until_queued = self.push_within(envelope, || self.config.max_queued_bytes() / 2);
        let limit = self.config.write_timeout;
        self.context.clock.timeout(limit, until_queued).await.unwrap_or(Err(SendError::Full))
    }

    /// Waits until little is queued. It needs no limit: a client that does not read is closed.
    pub(crate) async fn push_from_stream(&self, envelope: &Bytes) -> Result<(), SendError> {
        let window = || if self.context.memory.is_short() { SMALL_BYTES } else { STREAM_WINDOW };
        self.push_within(envelope, window).await
    }

    /// Queues an envelope that another server has made. It may use the whole queue.
    pub(crate) fn forward(&self, envelope: Bytes, kind: Kind) -> Result<(), SendError> {
        let mut state = self.state.lock();
        if state.outbound() > Outbound::Replies {
            return Err(SendError::Offline);
        }
        self.check_room(&state, &envelope, self.config.max_queued_bytes())?;
        state.forwards = true;
        self.append(state, envelope, kind);
        Ok(())
    }

    async fn push_within(
        &self,
        envelope: &Bytes,
        limit: impl Fn() -> usize,
    ) -> Result<(), SendError> {
        loop {
            let room = self.room.notified();
            match self.push_or_wait(envelope, limit()) {
                Err(SendError::Full) => room.await,
                outcome => return outcome,
            }
        }
    }

    /// An envelope that is larger than `limit` goes when it is alone.
    fn push_or_wait(&self, envelope: &Bytes, limit: usize) -> Result<(), SendError> {
        let mut state = self.state.lock();
        let outcome = self.check_push(&state, envelope, limit.max(cost(envelope)));
        if outcome.is_ok() {
            self.append(state, envelope.clone(), Kind::Push);
        } else {
            let is_handler = state.actor_task == task::try_id();
            let waiter = if is_handler { Waiting::Handler } else { Waiting::OtherTasks };
            state.waiting = state.waiting.max(waiter);
        }
        outcome
    }

    fn check_push(&self, state: &State, envelope: &Bytes, limit: usize) -> Result<(), SendError> {
        if state.close.is_some() {
            Err(SendError::Offline)
        } else {
            self.check_room(state, envelope, limit)
        }
    }

    /// A client that has read everything gets one envelope whatever others hold.
    fn check_room(&self, state: &State, envelope: &Bytes, limit: usize) -> Result<(), SendError> {
        let has_read_all = state.backlog.len() == 0 && !self.socket_blocked.load(Relaxed);
        let has_memory = has_read_all
            || self.context.memory.admits(&state.account, state.held_bytes() + cost(envelope));
        if has_memory && state.backlog.bytes() + cost(envelope) <= limit {
            Ok(())
        } else {
            Err(SendError::Full)
        }
    }

    fn append(&self, mut state: MutexGuard<'_, State>, envelope: Bytes, kind: Kind) {
        let end = state.backlog.len();
        state.backlog.insert(end, envelope, kind);
        self.settle(&mut state);
        self.wake_actor(state);
    }
}
