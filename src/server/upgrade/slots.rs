//! The sockets in their handshake. When slots run short, the address that holds most of them pays.

use crate::{runtime::time::RunningTime, wire::ids::Network};
use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};
use tokio::task::{AbortHandle, Id, JoinSet};

/// A socket gets this long in any case, so that a crowd of honest clients only queues.
const LEAST_TIME: Duration = Duration::from_millis(250);
/// One search frees up to this fraction of the slots, which keeps the cost for each socket small.
const BATCH_FRACTION: usize = 16;

/// Dropping it drops the sockets.
#[derive(Default)]
pub(super) struct Slots {
    tasks: JoinSet<()>,
    taken: BTreeMap<Id, Slot>,
}

struct Slot {
    /// `None` for a trusted proxy, which stands for many clients.
    network: Option<Network>,
    since: RunningTime,
    task: AbortHandle,
}

impl Slots {
    pub(super) fn len(&self) -> usize {
        self.taken.len()
    }

    pub(super) fn spawn(
        &mut self,
        network: Option<Network>,
        now: RunningTime,
        handshake: impl Future<Output = ()> + Send + 'static,
    ) {
        let task = self.tasks.spawn(handshake);
        self.taken.insert(task.id(), Slot { network, since: now, task });
    }

    /// Waits for a handshake to end, and frees its slot.
    pub(super) async fn one_finished(&mut self) {
        let id = match self.tasks.join_next_with_id().await {
            Some(Ok((id, ()))) => id,
            Some(Err(failed)) => failed.id(),
            None => std::future::pending().await,
        };
        self.taken.remove(&id);
    }

    /// Drops the oldest sockets of the address that holds most, but never its only one. Returns
    /// that address if any was dropped.
    pub(super) fn shed(&mut self, now: RunningTime) -> Option<Network> {
        let mut by_network = HashMap::<Network, Vec<(RunningTime, Id)>>::new();
        for (&id, slot) in &self.taken {
            if let Some(network) = slot.network {
                by_network.entry(network).or_default().push((slot.since, id));
            }
        }
        let (network, mut sockets) =
            by_network.into_iter().max_by_key(|(_, sockets)| sockets.len())?;
        sockets.sort_unstable_by_key(|(since, _)| *since);
        sockets.truncate((sockets.len() / 2).min(self.len().div_ceil(BATCH_FRACTION)));
        sockets.retain(|(since, _)| *since + LEAST_TIME <= now);
        for (_, id) in &sockets {
            if let Some(slot) = self.taken.remove(id) {
                slot.task.abort();
            }
        }
        (!sockets.is_empty()).then_some(network)
    }
}
