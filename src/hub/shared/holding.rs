//! A connection's account in the memory budget. It is kept here because pushes and the actor both add to it.

use super::{Inbound, Outbound, SharedConnection, State};
use crate::{
    runtime::memory::{Holder, Waits},
    wire::{error::DisconnectReason, message::Closing},
};
use std::sync::Arc;

impl SharedConnection {
    /// Notes what the actor holds beside the queue.
    pub(crate) fn set_holding(&self, bytes: usize, waits: Waits) {
        let mut state = self.state.lock();
        (state.actor_bytes, state.waits) = (bytes, waits);
        self.settle(&mut state);
    }

    /// `None` if it has not been charged.
    pub(crate) fn holder(self: &Arc<Self>) -> Option<Holder<Arc<Self>>> {
        let state = self.state.lock();
        let (charge, waits) = (state.account.charge(), state.waits);
        (charge > 0).then(|| Holder { connection: self.clone(), charge, waits })
    }

    /// Frees the queue. The second time it also frees the frame that is being written, which a
    /// Close frame would have to follow. Returns whether the connection was open.
    pub(crate) fn evict(&self) -> bool {
        let mut state = self.state.lock();
        let is_first = state.close.is_none_or(|order| order.outbound < Outbound::Farewell);
        state.waits = Waits::ToBeFreed;
        drop(state);
        let was_open = self.close(Closing::silent(DisconnectReason::Evicted));
        self.escalate(
            Inbound::Finish,
            if is_first { Outbound::Farewell } else { Outbound::Nothing },
        );
        was_open
    }

    pub(super) fn settle(&self, state: &mut State) {
        let bytes = state.held_bytes();
        self.context.memory.settle(&mut state.account, bytes);
    }
}

impl State {
    pub(super) fn held_bytes(&self) -> usize {
        self.backlog.heap_bytes() + self.actor_bytes
    }
}

impl Drop for SharedConnection {
    fn drop(&mut self) {
        self.context.memory.settle(&mut self.state.get_mut().account, 0);
    }
}
