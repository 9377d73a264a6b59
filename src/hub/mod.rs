//! The relay's handle to its connections. It joins this node's register with the cluster.

#[cfg_attr(not(feature = "nats"), path = "no_cluster.rs")]
mod cluster;
#[cfg(feature = "nats")]
mod membership;
mod moderation;
pub(crate) mod monitor;
mod push;
mod registration;
pub(crate) mod registry;
pub(crate) mod sanctions;
pub(crate) mod shared;

#[cfg(feature = "nats")]
pub use membership::JoinError;
pub use moderation::{BanTarget, SanctionError};
pub(crate) use registration::Registration;

use crate::{
    config::{Config, ConfigError},
    hub::{
        cluster::Cluster,
        registry::{ConnectionInfo, Counts, Registry, SanctionInfo},
    },
    runtime::context::ServerContext,
    wire::ids::{ConnectionId, UserId},
};
use monitor::Monitor;
use std::{
    fmt,
    sync::{Arc, OnceLock},
    time::Duration,
};

/// A handle to a server's connections, for use from anywhere. Cheap to clone.
#[derive(Clone)]
pub struct Hub(Arc<Shared>);

struct Shared {
    registry: Arc<Registry>,
    monitor: Arc<Monitor>,
    cluster: OnceLock<Cluster>,
}

impl Hub {
    /// A hub for [`Server::with_hub`](crate::Server::with_hub), so that a handler can hold it from the start.
    ///
    /// With the `metrics` feature, install the recorder first.
    #[must_use]
    pub fn new(config: Config) -> Self {
        let registry = Arc::new(Registry::new(ServerContext::new(config)));
        Self(Arc::new(Shared {
            monitor: Monitor::new(registry.clone()),
            registry,
            cluster: OnceLock::new(),
        }))
    }

    /// The limits that the hub was made with. It does not follow [`set_config`](Self::set_config).
    #[deprecated(since = "0.1.1", note = "use `current_config`, which follows `set_config`")]
    pub fn config(&self) -> &Config {
        &self.context().first_config
    }

    /// The limits that a new connection gets.
    pub fn current_config(&self) -> Arc<Config> {
        self.context().config()
    }

    /// Gives new connections these limits. Open ones keep theirs, and a lower cap closes nobody.
    ///
    /// Pushes are held to the new `max_envelope_bytes`. If `login_required`, `memory_budget`,
    /// `sanction_lifetime` or `max_sanctions` differs, the error names it and nothing changes.
    pub fn set_config(&self, config: Config) -> Result<(), ConfigError> {
        self.context().set_config(config)
    }

    /// How much this node holds.
    pub fn counts(&self) -> Counts {
        self.registry().counts()
    }

    /// A page of this node's connections, oldest first, closing ones included. It has at most 1,000.
    /// For the next page pass the last id; an empty one is the end.
    pub fn connections(&self, after: Option<ConnectionId>, limit: usize) -> Vec<ConnectionInfo> {
        self.registry().list_connections(after, limit)
    }

    /// A page of the sanctions in force, the one nearest its end first. It has at most 1,000.
    /// For the next page pass the last row; an empty one is the end.
    pub fn sanctions(&self, after: Option<&SanctionInfo>, limit: usize) -> Vec<SanctionInfo> {
        self.registry().list_sanctions(after, limit)
    }

    /// The user's open connections on this node, oldest login first.
    pub fn connections_of(&self, user: impl Into<UserId>) -> Vec<ConnectionId> {
        self.registry().connections_of(&user.into())
    }

    /// Closes this node's connections with 9003 and 4006, and answers new ones with 503 until
    /// [`end_maintenance`](Self::end_maintenance). `back_in` tells clients when to return.
    pub fn start_maintenance(&self, back_in: Option<Duration>) {
        self.registry().start_maintenance(back_in);
    }

    /// Accepts connections again.
    pub fn end_maintenance(&self) {
        self.registry().end_maintenance();
    }

    /// Makes [`is_ready`](Self::is_ready) false for good, while every client is still served.
    ///
    /// Call it at the first signal, give your load balancer time to notice, and then call
    /// [`Server::shutdown`](crate::Server::shutdown).
    pub fn start_draining(&self) {
        self.registry().start_draining();
    }

    /// False while the server is draining, in maintenance or shutting down. Made for a readiness probe.
    pub fn is_ready(&self) -> bool {
        self.registry().is_ready()
    }

    pub(crate) fn context(&self) -> &Arc<ServerContext> {
        &self.registry().context
    }

    pub(crate) fn registry(&self) -> &Arc<Registry> {
        &self.0.registry
    }

    fn cluster(&self) -> Option<&Cluster> {
        self.0.cluster.get()
    }
}

impl fmt::Debug for Hub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hub").field("node", &self.registry().node).finish_non_exhaustive()
    }
}
