//! Several nodes on NATS: pushes as core messages, sanctions in JetStream key-value buckets.

mod broker;
mod bucket;
mod closing;
mod follow;
mod incoming;
mod keys;
mod lanes;
mod outgoing;
mod push;
mod record;
mod store;
mod unsaved;

use crate::{
    hub::{registry::Registry, sanctions::Sanction, shared::Attachment},
    wire::ids::Session,
};
use broker::{Broker, PATIENCE};
use incoming::Subscriptions;
use std::{sync::Arc, time::Duration};
use store::Store;
use tokio::{sync::oneshot, task::JoinSet, time::timeout};

const LOG_TARGET: &str = "sovereign_envelope::cluster";

/// How long joining waits for NATS, and then for a store that it has reached to be read.
const TIME_TO_REACH: Duration = Duration::from_secs(5);
const TIME_TO_LOAD: Duration = Duration::from_secs(60);

pub(crate) struct Cluster {
    broker: Arc<Broker>,
    store: Arc<Store>,
    subscriptions: Subscriptions,
    /// They end with the hub.
    _tasks: JoinSet<()>,
}

impl Cluster {
    pub(crate) fn start(registry: Arc<Registry>, client: async_nats::Client, prefix: &str) -> Self {
        let broker = Arc::new(Broker::new(registry, client, prefix));
        let store = Store::new(broker.clone());
        for sanction in broker.registry.sanctions() {
            store.save(|| Some(sanction), None);
        }
        let mut tasks = JoinSet::new();
        tasks.spawn(broker.clone().monitor());
        tasks.spawn(incoming::serve_connections(broker.clone()));
        tasks.spawn(closing::serve(broker.clone()));
        tasks.spawn(follow::follow(store.clone()));
        Self { broker, store, subscriptions: Arc::default(), _tasks: tasks }
    }

    pub(crate) async fn first_catch_up(&self) {
        let mut checks = self.store.checks.subscribe();
        _ = timeout(TIME_TO_REACH, checks.wait_for(|checks| checks.lease.is_some())).await;
        if self.broker.is_up() && !self.is_in_step() {
            self.store.check(TIME_TO_LOAD).await;
        }
        if !self.is_in_step() {
            tracing::warn!(target: LOG_TARGET, "serving without the cluster's sanctions until they can be read");
        }
    }

    pub(crate) fn is_in_step(&self) -> bool {
        self.store.is_in_step()
    }

    /// Applies all that is stored, and has other nodes find the user here for as long as the result is kept.
    pub(crate) async fn prepare_login(&self, session: &Session) -> Attachment {
        let subscription = self.subscribe_to(&session.user).await;
        // Either answer also shows that the broker has the subscription.
        if self.store.checks.borrow().lease.is_some() && self.broker.is_up() {
            self.store.check(PATIENCE).await;
        } else if self.broker.is_up() {
            self.broker.round_trip().await;
        }
        subscription
    }

    /// Stores what `decide` puts into force. That goes on if this future is dropped.
    pub(crate) async fn store(&self, decide: impl FnOnce() -> Sanction) -> Result<(), String> {
        let (caller, outcome) = oneshot::channel();
        self.store.save(|| Some(decide()), Some(caller));
        outcome.await.unwrap_or_else(|_| Err("too many sanctions are unsaved".into()))
    }

    /// Stores without anyone waiting.
    pub(crate) fn store_later(&self, decide: impl FnOnce() -> Option<Sanction>) {
        self.store.save(decide, None);
    }
}

impl Drop for Cluster {
    /// The writers hold the store, and the store holds them.
    fn drop(&mut self) {
        self.store.unsaved.lock().clear();
    }
}
