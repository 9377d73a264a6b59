//! A connection's account in the memory budget. It is shared because pushes and the actor both add to it.

use crate::runtime::memory::{Account, Holder, MemoryBudget, Waits};
use std::sync::Arc;

#[derive(Debug, Default)]
pub(super) struct Holding {
    /// What the actor holds beside the send queue.
    actor_bytes: usize,
    waits: Waits,
    account: Account,
}

impl Holding {
    pub(super) fn set_actors(&mut self, bytes: usize, waits: Waits) {
        (self.actor_bytes, self.waits) = (bytes, waits);
    }

    pub(super) fn evicted(&mut self) {
        self.waits = Waits::ToBeFreed;
    }

    /// All that the connection holds, if its queue takes `queue_bytes`.
    pub(super) fn with_queue(&self, queue_bytes: usize) -> usize {
        self.actor_bytes + queue_bytes
    }

    pub(super) fn may_grow_to(&self, budget: &MemoryBudget, queue_bytes: usize) -> bool {
        budget.admits(&self.account, self.with_queue(queue_bytes))
    }

    pub(super) fn settle(&mut self, budget: &Arc<MemoryBudget>, queue_bytes: usize) {
        let bytes = self.with_queue(queue_bytes);
        budget.settle(&mut self.account, bytes);
    }

    /// `None` if it has not been charged.
    pub(super) fn holder<T>(&self, connection: impl FnOnce() -> T) -> Option<Holder<T>> {
        let charge = self.account.charge();
        (charge > 0).then(|| Holder { connection: connection(), charge, waits: self.waits })
    }
}
