//! Keeps this node in step with the stored sanctions.

use super::{
    broker::CHECK_INTERVAL,
    bucket::{Bucket, Info, Kind, WANTED_REPLICAS},
    reader,
    store::{Status, Store},
};
use crate::error::BoxError;
use futures_util::{FutureExt, StreamExt};
use std::sync::Arc;
use tokio::time::timeout;

/// How far this node has read one bucket.
#[derive(Default)]
struct Position {
    /// `None` before the first look.
    created: Option<String>,
    cursor: u64,
    /// How many entries were gone at the last look: replaced, expired, deleted or purged.
    removed: u64,
}

/// Reads on whenever a node says that it has written, and twice a second in any case.
pub(super) async fn follow(store: Arc<Store>) {
    let broker = &store.broker;
    let mut hints = broker.subscribe(store.changed_subject()).await;
    let (mut revocations, mut bans) = (Position::default(), Position::default());
    let (mut connects, mut has_said_why) = (broker.connects(), false);
    loop {
        if !broker.is_up() {
            store.lose_step(&"NATS is unreachable".into());
            broker.until_up().await;
        }
        // A server that has restarted may have lost its latest entries.
        if std::mem::replace(&mut connects, broker.connects()) != connects {
            store.needs_repair.notify_one();
        }
        let outcomes = tokio::join!(
            revocations.catch_up(&store, Kind::Revocations),
            bans.catch_up(&store, Kind::Bans)
        );
        match outcomes.0.and(outcomes.1) {
            Ok(()) if store.set_status(Status::InStep) == Status::InStep => {}
            Ok(()) => tracing::info!("caught up with the cluster's sanctions"),
            Err(failure) if has_said_why => store.lose_step(&failure),
            Err(failure) => {
                store.set_status(Status::Unreachable);
                tracing::warn!(cause = ?failure.to_string(), "cannot read the cluster's sanctions; trying again");
            }
        }
        has_said_why = true;
        if let Ok(None) = timeout(CHECK_INTERVAL, hints.next()).await {
            return store.lose_step(&"the NATS client has closed".into());
        }
        while let Some(Some(_)) = hints.next().now_or_never() {}
    }
}

impl Position {
    async fn catch_up(&mut self, store: &Store, kind: Kind) -> Result<(), BoxError> {
        let bucket = store.bucket(kind);
        let info = bucket.open().await?;
        let removed = info.state.last_seq.saturating_sub(info.state.messages);
        let is_another =
            self.created.as_ref() != Some(&info.created) || info.state.last_seq < self.cursor;
        if self.created.is_some() && (is_another || removed != self.removed) {
            store.needs_repair.notify_one();
        }
        if is_another {
            warn_of_few_replicas(bucket, &info);
            store.set_status(Status::Loading);
            (self.created, self.cursor) = (Some(info.created), 0);
        }
        self.removed = removed;
        reader::read(bucket, &mut self.cursor, &info.state, |entry| store.apply(&entry)).await
    }
}

fn warn_of_few_replicas(bucket: Bucket<'_>, info: &Info) {
    let replicas = info.config.num_replicas;
    if replicas < WANTED_REPLICAS && bucket.broker.client.server_info().cluster.is_some() {
        let bucket = bucket.name();
        tracing::warn!(
            bucket,
            replicas,
            "with fewer than three replicas, one failed NATS server can stop all sanctions"
        );
    }
}
