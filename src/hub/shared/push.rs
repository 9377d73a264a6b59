//! Envelopes that the client has not asked this server for, and which can be refused.

use super::{Kind, SharedConnection, State, UserEpoch, envelopes::cost};
use crate::{runtime::memory::SMALL_BYTES, wire::message::SendError};
use bytes::Bytes;
use parking_lot::MutexGuard;

/// How much a stream queues ahead. A live push or a `PONG` waits behind no more of it.
const STREAM_WINDOW: usize = 32 * 1024;

impl SharedConnection {
    pub(crate) fn push(&self, envelope: &Bytes) -> Result<(), SendError> {
        let state = self.state.lock();
        if !state.close.is_open() {
            return Err(SendError::Offline);
        }
        self.check_room(&state, envelope, self.config.max_push_bytes())?;
        self.append(state, envelope);
        Ok(())
    }

    /// Like `push`, but waits up to the write timeout.
    pub(crate) async fn push_waiting(
        &self,
        envelope: &Bytes,
        epoch: UserEpoch,
    ) -> Result<(), SendError> {
        let until_queued =
            self.push_within(envelope, epoch, || self.config.max_waiting_push_bytes());
        let limit = self.config.write_timeout;
        self.context.clock.timeout(limit, until_queued).await.unwrap_or(Err(SendError::Full))
    }

    /// Waits until little is queued. It needs no limit: a client that does not read is closed.
    pub(crate) async fn push_from_stream(
        &self,
        envelope: &Bytes,
        epoch: UserEpoch,
    ) -> Result<(), SendError> {
        self.push_within(envelope, epoch, || self.stream_window()).await
    }

    /// Queues one of a backlog of another server's, if little is queued.
    #[cfg(feature = "cli")]
    pub(crate) fn offer(&self, envelope: &Bytes) -> Result<(), SendError> {
        let mut state = self.state.lock();
        if !state.close.is_open() {
            return Err(SendError::Offline);
        }
        self.check_room(&state, envelope, self.stream_window() + cost(envelope))?;
        state.queue.note_forwarding();
        self.append(state, envelope);
        Ok(())
    }

    /// Waits until the client has been given everything, or is closing.
    #[cfg(feature = "cli")]
    pub(crate) async fn flushed(&self) {
        loop {
            let room = self.room.notified();
            {
                let mut state = self.state.lock();
                if state.queue.is_flushed() || !state.close.is_open() {
                    return;
                }
                state.wakers.wait_for_room();
            }
            room.await;
        }
    }

    /// Queues a copy of an envelope that another server has made. It may use the whole queue, and more if it is alone.
    pub(crate) fn forward(&self, envelope: &[u8], kind: Kind) -> Result<(), SendError> {
        let mut state = self.state.lock();
        if !state.close.takes_replies() {
            return Err(SendError::Offline);
        }
        self.check_room(&state, envelope, self.config.max_queued_bytes().max(cost(envelope)))?;
        state.queue.forward(envelope, kind);
        self.settle(&mut state);
        self.wake_actor(state);
        Ok(())
    }

    fn stream_window(&self) -> usize {
        if self.context.memory.is_short() { SMALL_BYTES } else { STREAM_WINDOW }
    }

    async fn push_within(
        &self,
        envelope: &Bytes,
        epoch: UserEpoch,
        limit: impl Fn() -> usize,
    ) -> Result<(), SendError> {
        loop {
            let room = self.room.notified();
            match self.push_or_wait(envelope, epoch, limit()) {
                Err(SendError::Full) => room.await,
                outcome => return outcome,
            }
        }
    }

    /// An envelope that is larger than `limit` goes when it is alone.
    fn push_or_wait(
        &self,
        envelope: &Bytes,
        epoch: UserEpoch,
        limit: usize,
    ) -> Result<(), SendError> {
        let mut state = self.state.lock();
        if !state.close.is_open() || state.identity.epoch() != epoch {
            return Err(SendError::Offline);
        }
        let outcome = self.check_room(&state, envelope, limit.max(cost(envelope)));
        match outcome {
            Ok(()) => self.append(state, envelope),
            Err(_) => state.wakers.wait_for_room(),
        }
        outcome
    }

    /// A client that has read everything gets one envelope whatever others hold.
    fn check_room(&self, state: &State, envelope: &[u8], limit: usize) -> Result<(), SendError> {
        let (queue, cost) = (&state.queue, cost(envelope));
        let has_memory = queue.is_flushed()
            || state.holding.may_grow_to(&self.context.memory, queue.heap_bytes() + cost);
        if has_memory && queue.bytes() + cost <= limit { Ok(()) } else { Err(SendError::Full) }
    }

    fn append(&self, mut state: MutexGuard<'_, State>, envelope: &Bytes) {
        let end = state.queue.len();
        state.queue.insert(end, envelope.clone(), Kind::Push);
        self.settle(&mut state);
        self.wake_actor(state);
    }
}
