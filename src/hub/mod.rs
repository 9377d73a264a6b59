//! Who is connected: pushes, revocations, bans and maintenance.

#[cfg_attr(not(feature = "nats"), path = "no_cluster.rs")]
mod cluster;
mod delivery;
mod ids;
mod moderation;
mod outbox;
mod registry;
mod sanctions;
mod seat;

#[cfg(feature = "nats")]
pub use cluster::JoinError;
pub use delivery::{Delivery, Recipient, Remote};
pub use ids::{ConnectionId, Session, SessionId, UserId};
pub use moderation::{BanTarget, SanctionError};
pub(crate) use outbox::{Caller, Orders, Outbox};
pub(crate) use sanctions::Refusal;
pub(crate) use seat::Seat;

use crate::{config::Config, telemetry::Telemetry};
use cluster::Cluster;
use parking_lot::RwLock;
use registry::{Maintenance, Registry};
use std::{
    fmt,
    hash::{BuildHasher, RandomState},
    sync::{Arc, OnceLock},
    time::Duration,
};
use tokio::{sync::Notify, time::Instant};

/// A handle to a server's connections, for use from anywhere. Cheap to clone.
#[derive(Clone)]
pub struct Hub(Arc<Shared>);

struct Shared {
    /// Random, so that no other node or later run hands out the same connection ids.
    node: u64,
    config: Arc<Config>,
    telemetry: Arc<Telemetry>,
    registry: RwLock<Registry>,
    seat_freed: Notify,
    cluster: OnceLock<Cluster>,
}

/// How much this node holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Connections, from admission until the socket is closed.
    pub connections: usize,
    /// Users with a logged-in connection.
    pub users: usize,
    /// Remembered revocations, disablings and bans, lifted ones included.
    pub sanctions: usize,
}

impl Hub {
    /// How much this node holds.
    pub fn counts(&self) -> Counts {
        let mut registry = self.0.registry.write();
        let sanctions = registry.sanctions.count();
        Counts { connections: registry.outboxes().len(), users: registry.user_count(), sanctions }
    }

    /// The user's open connections on this node, oldest login first.
    pub fn connections_of(&self, user: impl Into<UserId>) -> Vec<ConnectionId> {
        let (user, registry) = (user.into(), self.0.registry.read());
        let open = registry.of_user(&user).filter(|(_, outbox)| outbox.is_open());
        open.map(|(serial, _)| ConnectionId { node: self.0.node, serial }).collect()
    }

    /// Closes this node's connections with 9003 and 4006, and answers new ones with 503 until
    /// [`end_maintenance`](Self::end_maintenance). `back_in` tells clients when to return.
    pub fn start_maintenance(&self, back_in: Option<Duration>) {
        let back_at = back_in.and_then(|wait| Instant::now().checked_add(wait));
        self.turn_everyone_away(|registry| registry.maintenance = Some(Maintenance { back_at }));
    }

    /// Accepts connections again.
    pub fn end_maintenance(&self) {
        self.0.registry.write().maintenance = None;
    }

    pub(crate) fn new(config: Config) -> Self {
        let config = Arc::new(config);
        Self(Arc::new(Shared {
            node: RandomState::new().hash_one(std::process::id()),
            registry: RwLock::new(Registry::new(config.clone())),
            config,
            telemetry: Arc::new(Telemetry::new()),
            seat_freed: Notify::new(),
            cluster: OnceLock::new(),
        }))
    }

    pub(crate) fn config(&self) -> &Arc<Config> {
        &self.0.config
    }

    pub(crate) fn telemetry(&self) -> &Telemetry {
        &self.0.telemetry
    }

    /// Closes every connection with 9003, for good.
    pub(crate) fn start_shutdown(&self) {
        self.turn_everyone_away(|registry| registry.shutting_down = true);
    }

    /// Has every actor drop its socket and cancel its handler's call.
    pub(crate) fn abandon_all(&self) {
        self.0.registry.read().outboxes().for_each(|outbox| outbox.abandon());
    }

    pub(crate) async fn emptied(&self) {
        loop {
            let freed = self.0.seat_freed.notified();
            if self.0.registry.read().outboxes().len() == 0 {
                return;
            }
            freed.await;
        }
    }

    fn turn_everyone_away(&self, why: impl FnOnce(&mut Registry)) {
        let mut registry = self.0.registry.write();
        why(&mut registry);
        for (outbox, refusal) in
            registry.outboxes().zip(std::iter::from_fn(|| registry.unavailability()))
        {
            outbox.close(refusal.into());
        }
    }

    fn cluster(&self) -> Option<&Cluster> {
        self.0.cluster.get()
    }
}

impl fmt::Debug for Hub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hub").field("node", &self.0.node).finish_non_exhaustive()
    }
}
