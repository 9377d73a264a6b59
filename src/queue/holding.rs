//! A connection's part in the memory budget. It is kept here because pushes and the actor both add to it.

use super::{SendQueue, Severity, State, backlog::Backlog};
use crate::{error::DisconnectReason, memory::Pressure, message::Closing};
use std::{sync::atomic::Ordering::Relaxed, time::Duration};

/// What the allocator and the backlog's spare slots take for each envelope, beyond its cost.
const ENVELOPE_OVERHEAD: usize = 64;

/// What the actor holds beside the queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Holding {
    pub bytes: usize,
    /// The running time from which the client counts as making no progress. `None` unless it is
    /// the client that the connection waits for.
    pub stalled_at: Option<Duration>,
}

impl SendQueue {
    pub(crate) fn set_holding(&self, holding: Holding) {
        let mut state = self.state.lock();
        state.holding = holding;
        self.recharge(&mut state);
    }

    /// What the connection holds in all, and whether its client makes no progress at this running time.
    pub(crate) fn survey(&self, running_time: Duration) -> (usize, bool) {
        let state = self.state.lock();
        let is_stalled = state.holding.stalled_at.is_some_and(|at| at <= running_time);
        (state.account.bytes(), is_stalled)
    }

    /// Frees what the connection holds. An open one keeps the frames that it is writing, so that
    /// the Close frame can follow them. Returns whether it was open.
    pub(crate) fn evict(&self) -> bool {
        let evicted = || Closing::silent(DisconnectReason::Evicted);
        // On a busy server the actor may not have had its turn to send the Close frame.
        let has_had_its_turn = !self.needs_actor();
        let was_open = self.close(evicted());
        if !was_open && has_had_its_turn {
            self.close_with(Severity::DropSocket, evicted());
        }
        self.discard_envelopes();
        was_open
    }

    /// Only for a connection that is closing.
    pub(crate) fn discard_envelopes(&self) {
        let mut state = self.state.lock();
        state.backlog = Backlog::default();
        state.direct = Default::default();
        state.direct_messages = 0;
        self.recharge(&mut state);
        self.wake_actor(state);
    }

    pub(super) fn recharge(&self, state: &mut State) {
        let queued = state.backlog.bytes() + state.backlog.len() * ENVELOPE_OVERHEAD;
        let bytes = queued + state.holding.bytes;
        // Allocators round a size up to a class, by an eighth on average.
        self.context.memory.charge(&mut state.account, bytes + bytes / 8);
    }

    /// True if the budget has no room for a push to this connection.
    pub(super) fn is_too_heavy(&self, state: &State) -> bool {
        let (memory, queued) = (&self.context.memory, state.backlog.bytes());
        match (memory.pressure(), self.socket_blocked.load(Relaxed)) {
            (Pressure::Low | Pressure::High, _) => false,
            (Pressure::Spent, true) => state.account.bytes() > memory.fair_share(),
            (Pressure::Exhausted, true) => true,
            // Its actor has yet to run, and will most likely write all of it.
            (Pressure::Spent, false) => {
                queued > memory.fair_share().max(2 * self.context.config.max_envelope_bytes)
            }
            (Pressure::Exhausted, false) => queued > memory.fair_share(),
        }
    }
}

impl Drop for SendQueue {
    fn drop(&mut self) {
        self.context.memory.close(&mut self.state.get_mut().account);
    }
}
