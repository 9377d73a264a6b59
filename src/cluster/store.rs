//! Keeps sanctions in JetStream, and applies those of other nodes.

use super::{
    Cluster,
    broker::{Broker, CHECK_INTERVAL, PATIENCE},
    record,
};
use crate::{
    error::BoxError,
    sanctions::{Sanction, Subject, Timestamp},
};
use async_nats::jetstream::{self, kv};
use futures_util::{StreamExt, stream};
use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};

const BUCKET_BYTES: i64 = 64 << 20;

/// Clients can cause bans, so those have a bucket of their own and cannot crowd out a revocation.
const BUCKET_NAMES: [&str; 2] = ["revocations", "bans"];

/// In the order of `BUCKET_NAMES`.
pub(super) type Buckets = [kv::Store; 2];

impl Cluster {
    pub(crate) async fn store(&self, sanction: &Sanction) -> Result<(), String> {
        let buckets = self.buckets.borrow().clone();
        put(&self.broker, buckets, sanction).await
    }

    /// Stores without anyone waiting, so a failure only shows in the metrics.
    pub(crate) fn store_later(&self, sanction: Sanction) {
        let Ok(permit) = self.background_stores.clone().try_acquire_owned() else {
            return self.broker.context.telemetry.metrics.cluster_failure("record_not_stored");
        };
        let (broker, buckets) = (self.broker.clone(), self.buckets.borrow().clone());
        tokio::spawn(async move {
            let _counted = put(&broker, buckets, &sanction).await;
            drop(permit);
        });
    }
}

async fn put(
    broker: &Broker,
    buckets: Option<Arc<Buckets>>,
    sanction: &Sanction,
) -> Result<(), String> {
    let attempt = async {
        let [revocations, bans] =
            &*buckets.filter(|_| broker.is_up()).ok_or("NATS is unreachable")?;
        let is_ban = matches!(sanction.subject, Subject::BannedUser(_) | Subject::BannedNetwork(_));
        let (key, value) = record::write(sanction);
        timeout(PATIENCE, if is_ban { bans } else { revocations }.put(key, value.into())).await??;
        Ok::<_, BoxError>(())
    };
    attempt.await.map_err(|failure| {
        broker.context.telemetry.metrics.cluster_failure("record_not_stored");
        failure.to_string()
    })
}

/// Follows the buckets for ever, reading them whole again after any doubt.
pub(super) async fn follow(broker: Arc<Broker>, caught_up: watch::Sender<Option<Arc<Buckets>>>) {
    broker.context.telemetry.metrics.cluster_link("sanctions", false);
    let mut first_attempt = true;
    loop {
        broker.until_up().await;
        let Err(failure) = follow_until_failure(&broker, &caught_up).await;
        if caught_up.send_replace(None).is_some() | std::mem::take(&mut first_attempt) {
            broker.context.telemetry.metrics.cluster_link("sanctions", false);
            tracing::warn!(cause = ?failure.to_string(), "not following the cluster's sanctions; trying again");
        }
        sleep(CHECK_INTERVAL).await;
    }
}

async fn follow_until_failure(
    broker: &Broker,
    caught_up: &watch::Sender<Option<Arc<Buckets>>>,
) -> Result<Infallible, BoxError> {
    let connects = || broker.client.statistics().connects.load(Relaxed);
    let connects_at_start = connects();
    let buckets =
        Arc::new([open(broker, BUCKET_NAMES[0]).await?, open(broker, BUCKET_NAMES[1]).await?]);
    let mut watches = Vec::new();
    for (index, bucket) in buckets.iter().enumerate() {
        let entries = timeout(PATIENCE, bucket.watch_with_history(">")).await??;
        watches.push(entries.map(move |entry| (index, entry)));
    }
    let mut entries = stream::select_all(watches);
    let mut seen = [0; 2];
    let mut next_check = Instant::now();
    loop {
        // A watch can die silently, so it has to keep up with the revisions that the streams report.
        let pause = tokio::time::sleep_until(next_check);
        let checking = async {
            pause.await;
            Ok::<_, BoxError>([
                last_revision(&buckets[0]).await?,
                last_revision(&buckets[1]).await?,
            ])
        };
        let mut checking = std::pin::pin!(checking);
        let mut due: Option<[u64; 2]> = None;
        while due.is_none_or(|due| seen[0] < due[0] || seen[1] < due[1]) {
            tokio::select! {
                checked = &mut checking, if due.is_none() => due = Some(checked?),
                next = timeout(PATIENCE, entries.next()) => match next {
                    Ok(next) => {
                        let (index, entry) = next.ok_or("the watch has ended")?;
                        let entry = entry?;
                        seen[index] = entry.revision;
                        apply(broker, &entry);
                    }
                    Err(_) if due.is_none() => {}
                    Err(_) => return Err("the watch has fallen behind".into()),
                },
            }
        }
        if connects() != connects_at_start {
            return Err("the client has reconnected".into());
        }
        if caught_up.borrow().is_none() {
            caught_up.send_replace(Some(buckets.clone()));
            broker.context.telemetry.metrics.cluster_link("sanctions", true);
            tracing::info!("caught up with the cluster's sanctions");
        }
        next_check = Instant::now() + CHECK_INTERVAL;
    }
}

/// A bucket that exists is used as it is, so that an operator can give it replicas.
async fn open(broker: &Broker, name: &str) -> Result<kv::Store, BoxError> {
    let jetstream = jetstream::new(broker.client.clone());
    let bucket = format!("{}-{name}", broker.prefix);
    if let Ok(existing) = timeout(PATIENCE, jetstream.get_key_value(&bucket)).await? {
        return Ok(existing);
    }
    // A bucket is this stream. `create_key_value` first asks for account figures that NATS 2.9 lacks.
    let config = jetstream::stream::Config {
        name: format!("KV_{bucket}"),
        subjects: vec![format!("$KV.{bucket}.>")],
        max_messages_per_subject: 1,
        max_age: broker.context.config.sanction_lifetime,
        max_bytes: BUCKET_BYTES,
        discard: jetstream::stream::DiscardPolicy::New,
        allow_rollup: true,
        allow_direct: true,
        deny_delete: true,
        num_replicas: 1,
        ..Default::default()
    };
    timeout(PATIENCE, jetstream.create_stream(config)).await??;
    Ok(timeout(PATIENCE, jetstream.get_key_value(bucket)).await??)
}

/// 0 if the bucket is empty.
async fn last_revision(bucket: &kv::Store) -> Result<u64, BoxError> {
    let state = timeout(PATIENCE, bucket.stream.get_info()).await??.state;
    Ok(if state.messages == 0 { 0 } else { state.last_sequence })
}

fn apply(broker: &Broker, entry: &kv::Entry) {
    if entry.operation != kv::Operation::Put {
        return;
    }
    let Some(sanction) = record::read(&entry.value) else {
        broker.context.telemetry.metrics.cluster_failure("record_unreadable");
        return tracing::warn!(key = ?entry.key, "skipped a sanction that is damaged or of another version");
    };
    let age = Duration::from_micros(Timestamp::now().0.saturating_sub(sanction.issued.0));
    let time_left = sanction.lasts.saturating_sub(age).min(broker.context.config.sanction_lifetime);
    broker.registry.enforce(&sanction, time_left);
}
