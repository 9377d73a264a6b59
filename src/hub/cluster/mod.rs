//! Several nodes on NATS: pushes as core messages, sanctions in JetStream key-value buckets.

mod broker;
mod pushes;
mod record;
mod store;

pub(super) use pushes::Interest;

use super::{Hub, UserId};
use broker::Broker;
use parking_lot::Mutex;
use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};
use store::Buckets;
use tokio::{
    sync::{Semaphore, watch},
    task::AbortHandle,
};

/// How long joining waits for the stored sanctions.
const FIRST_CATCH_UP: Duration = Duration::from_secs(5);
const MAX_BACKGROUND_STORES: usize = 256;

/// Why a hub did not join a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum JoinError {
    /// The prefix cannot be part of subjects and bucket names.
    #[error("the prefix must be 1 to 64 ASCII letters, digits, '-' or '_'")]
    BadPrefix,
    /// The hub has connections, or has joined already.
    #[error("a hub joins once, before it has connections")]
    TooLate,
}

pub(super) struct Cluster {
    broker: Arc<Broker>,
    subscriptions: Arc<Mutex<HashMap<UserId, Weak<pushes::Subscription>>>>,
    /// `Some` while this node has caught up with them.
    buckets: watch::Receiver<Option<Arc<Buckets>>>,
    background_stores: Arc<Semaphore>,
    _tasks: [Task; 3],
}

impl Hub {
    /// Makes sends, revocations, disablings and bans work across all nodes that share `prefix`.
    ///
    /// Call it before serving. It waits up to 5 s for the stored sanctions; if NATS is down, the node
    /// serves by itself and catches up later. `docs/cluster.md` lists the guarantees.
    pub async fn join_cluster(
        &self,
        client: async_nats::Client,
        prefix: &str,
    ) -> Result<(), JoinError> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_';
        if !(1..=64).contains(&prefix.len()) || !prefix.bytes().all(is_plain) {
            return Err(JoinError::BadPrefix);
        }
        if self.cluster().is_some() || self.counts().connections > 0 {
            return Err(JoinError::TooLate);
        }
        let broker = Arc::new(Broker::new(self, client, prefix));
        let (caught_up, mut buckets) = watch::channel(None);
        let cluster = Cluster {
            _tasks: [
                Task::spawn(broker.clone().monitor()),
                Task::spawn(pushes::serve_connections(broker.clone())),
                Task::spawn(store::follow(broker.clone(), caught_up)),
            ],
            broker,
            subscriptions: Arc::default(),
            buckets: buckets.clone(),
            background_stores: Arc::new(Semaphore::new(MAX_BACKGROUND_STORES)),
        };
        self.0.cluster.set(cluster).map_err(|_| JoinError::TooLate)?;
        if tokio::time::timeout(FIRST_CATCH_UP, buckets.wait_for(Option::is_some)).await.is_err() {
            tracing::warn!("serving without the cluster's sanctions until NATS can be reached");
        }
        Ok(())
    }

    /// True while this node reaches NATS and has applied the stored sanctions. Made for readiness checks.
    pub fn is_in_cluster(&self) -> bool {
        self.cluster()
            .is_some_and(|cluster| cluster.broker.is_up() && cluster.buckets.borrow().is_some())
    }
}

/// A task that ends with its owner.
#[derive(Debug)]
struct Task(AbortHandle);

impl Task {
    fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(work).abort_handle())
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}
