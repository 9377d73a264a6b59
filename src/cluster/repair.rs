//! Writes back what this node knows and the store does not, so that all nodes come to agree.
//!
//! That covers a sanction that could not be stored, a wiped broker, and a key that was deleted,
//! purged, or overwritten with an older record.

use super::{
    broker::CHECK_INTERVAL,
    bucket::Kind,
    reader, record,
    store::{Conflict, Status, Store},
};
use crate::{error::BoxError, sanctions::Sanction};
use futures_util::{StreamExt, stream};
use std::{collections::HashMap, sync::Arc, time::Duration};
use tokio::time::{Instant, sleep};

/// A sanction with less time left may be missing only because the store's clock is ahead.
const LEAST_TIME_LEFT: Duration = Duration::from_secs(2);
const CONCURRENT_WRITES: usize = 32;
/// The rest after reading the whole store, as a multiple of the time that took.
const REST_FACTOR: u32 = 30;
const LONGEST_REST: Duration = Duration::from_secs(60);

pub(super) async fn repair_when_needed(store: Arc<Store>) {
    let mut status = store.status.subscribe();
    loop {
        store.needs_repair.notified().await;
        _ = status.wait_for(|status| *status == Status::InStep).await;
        let started = Instant::now();
        let mut rest = CHECK_INTERVAL;
        let is_complete = match find_missing(&store).await {
            Ok(missing) => {
                rest = (started.elapsed() * REST_FACTOR).clamp(CHECK_INTERVAL, LONGEST_REST);
                write_back(&store, missing).await
            }
            Err(_) => false,
        };
        if !is_complete {
            store.needs_repair.notify_one();
        }
        rest_unless_disturbed(&store, rest).await;
    }
}

/// Entries expire all the time, which is no reason to read a large store again and again. An outage is.
async fn rest_unless_disturbed(store: &Store, rest: Duration) {
    let mut status = store.status.subscribe();
    sleep(CHECK_INTERVAL).await;
    let disturbed = status.wait_for(|status| *status != Status::InStep);
    _ = tokio::time::timeout(rest - CHECK_INTERVAL, disturbed).await;
}

async fn find_missing(store: &Store) -> Result<Vec<Sanction>, BoxError> {
    let known = store.broker.registry.sanctions_lasting(LEAST_TIME_LEFT);
    let mut missing: HashMap<_, _> =
        known.into_iter().map(|known| (known.subject.clone(), known)).collect();
    for bucket in Kind::ALL.map(|kind| store.bucket(kind)) {
        let state = bucket.open().await?.state;
        let compare = |entry: super::bucket::Entry| {
            let Some(stored) = record::read(&entry.value) else { return };
            store.enforce(&stored);
            if missing.get(&stored.subject).is_some_and(|known| known.issued <= stored.issued) {
                missing.remove(&stored.subject);
            }
        };
        reader::read(bucket, &mut 0, &state, compare).await?;
    }
    Ok(missing.into_values().collect())
}

/// Returns whether nothing is left to write.
async fn write_back(store: &Store, missing: Vec<Sanction>) -> bool {
    let writes = stream::iter(missing).map(|sanction| store.write(sanction, Conflict::KeepLater));
    let mut writes = writes.buffer_unordered(CONCURRENT_WRITES);
    let (mut records, mut is_complete) = (0, true);
    while is_complete && let Some(outcome) = writes.next().await {
        match outcome {
            Ok(written) => records += usize::from(written),
            Err(cause) => {
                store
                    .broker
                    .context
                    .telemetry
                    .trouble(None, &format!("cannot write back a sanction: {cause}"));
                is_complete = false;
            }
        }
    }
    if records > 0 {
        tracing::warn!(records, "wrote back sanctions that the store lacked");
    }
    is_complete
}
