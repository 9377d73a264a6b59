//! Several nodes on NATS: pushes as core messages, sanctions in JetStream key-value buckets.

mod broker;
mod pushes;
mod record;
mod store;

pub(crate) use pushes::Interest;

use crate::{ids::UserId, registry::Registry};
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

pub(crate) struct Cluster {
    broker: Arc<Broker>,
    subscriptions: Arc<Mutex<HashMap<UserId, Weak<pushes::Subscription>>>>,
    /// `Some` while this node has caught up with them.
    buckets: watch::Receiver<Option<Arc<Buckets>>>,
    background_stores: Arc<Semaphore>,
    _tasks: [Task; 3],
}

impl Cluster {
    pub(crate) fn start(registry: Arc<Registry>, client: async_nats::Client, prefix: &str) -> Self {
        let broker = Arc::new(Broker::new(registry, client, prefix));
        let (caught_up, buckets) = watch::channel(None);
        Self {
            _tasks: [
                Task::spawn(broker.clone().monitor()),
                Task::spawn(pushes::serve_connections(broker.clone())),
                Task::spawn(store::follow(broker.clone(), caught_up)),
            ],
            broker,
            subscriptions: Arc::default(),
            buckets,
            background_stores: Arc::new(Semaphore::new(MAX_BACKGROUND_STORES)),
        }
    }

    pub(crate) async fn first_catch_up(&self) {
        let mut buckets = self.buckets.clone();
        if tokio::time::timeout(FIRST_CATCH_UP, buckets.wait_for(Option::is_some)).await.is_err() {
            tracing::warn!("serving without the cluster's sanctions until NATS can be reached");
        }
    }

    pub(crate) fn is_in_step(&self) -> bool {
        self.broker.is_up() && self.buckets.borrow().is_some()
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
