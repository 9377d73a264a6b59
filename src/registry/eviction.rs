//! Who pays when the memory budget is spent.

use super::Registry;
use std::cmp::Reverse;

impl Registry {
    /// Closes heavy holders that make no progress, heaviest first, until enough is free.
    pub(crate) fn enforce_memory_budget(&self) {
        let context = &self.context;
        context.telemetry.metrics.memory_held(context.memory.used());
        let mut excess = context.memory.excess();
        if excess == 0 {
            return;
        }
        let running_time = context.clock.running_time();
        let fair_share = context.memory.fair_share();
        let (mut stalled, mut heaviest) = (Vec::new(), 0);
        for queue in self.tables.read().connections.queues() {
            let (bytes, is_stalled) = queue.survey(running_time);
            heaviest = heaviest.max(bytes);
            if is_stalled && bytes > fair_share {
                stalled.push((bytes, queue.clone()));
            }
        }
        context.memory.set_heaviest(heaviest);
        stalled.sort_unstable_by_key(|(bytes, _)| Reverse(*bytes));
        for (bytes, queue) in stalled {
            if queue.evict() {
                context.telemetry.metrics.evicted();
            }
            excess = excess.saturating_sub(bytes);
            if excess == 0 {
                break;
            }
        }
    }
}
