//! Several nodes on NATS: pushes as core messages, sanctions in JetStream key-value buckets.

mod broker;
mod bucket;
mod closing;
mod follow;
mod incoming;
mod lanes;
mod outgoing;
mod push;
mod reader;
mod record;
mod repair;
mod store;

use crate::{ids::Session, queue::Attachment, registry::Registry, sanctions::Sanction};
use broker::Broker;
use incoming::Subscriptions;
use std::{sync::Arc, time::Duration};
use store::{Status, Store};
use tokio::{sync::Semaphore, task::JoinSet, time::timeout};

/// How long joining waits for NATS, and then for a store that it has reached to be read.
const TIME_TO_REACH: Duration = Duration::from_secs(5);
const TIME_TO_LOAD: Duration = Duration::from_secs(60);
const MAX_BACKGROUND_STORES: usize = 256;

pub(crate) struct Cluster {
    broker: Arc<Broker>,
    store: Arc<Store>,
    subscriptions: Subscriptions,
    background_stores: Arc<Semaphore>,
    /// They end with the hub.
    _tasks: JoinSet<()>,
}

impl Cluster {
    pub(crate) fn start(registry: Arc<Registry>, client: async_nats::Client, prefix: &str) -> Self {
        let broker = Arc::new(Broker::new(registry, client, prefix));
        let store = Arc::new(Store::new(broker.clone()));
        if broker.registry.counts().sanctions > 0 {
            store.needs_repair.notify_one();
        }
        let mut tasks = JoinSet::new();
        tasks.spawn(broker.clone().monitor());
        tasks.spawn(incoming::serve_connections(broker.clone()));
        tasks.spawn(closing::serve(broker.clone()));
        tasks.spawn(follow::follow(store.clone()));
        tasks.spawn(repair::repair_when_needed(store.clone()));
        Self {
            broker,
            store,
            subscriptions: Arc::default(),
            background_stores: Arc::new(Semaphore::new(MAX_BACKGROUND_STORES)),
            _tasks: tasks,
        }
    }

    pub(crate) async fn first_catch_up(&self) {
        let mut status = self.store.status.subscribe();
        _ = timeout(TIME_TO_REACH, status.wait_for(|status| *status == Status::InStep)).await;
        _ = timeout(TIME_TO_LOAD, status.wait_for(|status| *status != Status::Loading)).await;
        if !self.is_in_step() {
            tracing::warn!("serving without the cluster's sanctions until they can be read");
        }
    }

    pub(crate) fn is_in_step(&self) -> bool {
        self.broker.is_up() && *self.store.status.borrow() == Status::InStep
    }

    /// Applies what is stored against `session`, and has other nodes find its user here for as long
    /// as the result is kept.
    pub(crate) async fn prepare_login(&self, session: &Session) -> Attachment {
        tokio::join!(self.subscribe_to(&session.user), self.store.look_up(session)).0
    }

    pub(crate) async fn store(&self, sanction: Sanction) -> Result<(), String> {
        self.store.save(sanction).await
    }

    /// Stores without anyone waiting.
    pub(crate) fn store_later(&self, sanction: Sanction) {
        let Ok(permit) = self.background_stores.clone().try_acquire_owned() else {
            return self.store.note_unsaved();
        };
        let store = self.store.clone();
        tokio::spawn(async move {
            _ = store.save(sanction).await;
            drop(permit);
        });
    }
}
