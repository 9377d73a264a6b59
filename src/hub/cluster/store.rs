//! What this node knows of the stored sanctions, and whether that is all of them.

use super::{
    broker::Broker,
    bucket::{Bucket, Entry, Kind, State},
    follow::Checks,
    record,
    unsaved::Decision,
};
use crate::{
    hub::sanctions::{Subject, Timestamp},
    wire::error::BoxError,
};
use parking_lot::Mutex;
use std::{collections::HashMap, sync::Arc, time::Duration};
use tokio::{
    sync::{Notify, Semaphore, watch},
    time::{Instant, timeout},
};

const LOG_TARGET: &str = "sovereign_envelope::cluster::store";

const CONCURRENT_WRITES: usize = 32;

pub(super) struct Store {
    pub broker: Arc<Broker>,
    pub unsaved: Mutex<HashMap<Subject, Decision>>,
    /// The write-backs' turns. Each bucket has its own, so that revocations never wait behind bans.
    pub writes: [Semaphore; 2],
    pub checks: watch::Sender<Checks>,
    pub check_wanted: Notify,
    /// For each bucket, the keys that it should have. Their count tells when it has lost any.
    keys: [Mutex<HashMap<Box<str>, Seen>>; 2],
}

struct Seen {
    /// 0 while it is in doubt.
    sequence: u64,
    record: Option<(Subject, Timestamp)>,
}

impl Store {
    pub(super) fn new(broker: Arc<Broker>) -> Arc<Self> {
        broker.context.telemetry.metrics.cluster_link("sanctions", false);
        let (unsaved, checks, check_wanted, keys) = Default::default();
        let writes = [(); 2].map(|()| Semaphore::new(CONCURRENT_WRITES));
        Arc::new(Self { broker, unsaved, writes, checks, check_wanted, keys })
    }

    pub(super) fn bucket(&self, kind: Kind) -> Bucket<'_> {
        Bucket { broker: &self.broker, kind }
    }

    pub(super) fn is_in_step(&self) -> bool {
        self.broker.is_up() && self.checks.borrow().lease.is_some_and(|end| Instant::now() < end)
    }

    /// Waits for a check that begins after this call. All who wait share it.
    pub(super) async fn check(&self, limit: Duration) {
        let mut checks = self.checks.subscribe();
        let begun = checks.borrow().begun;
        self.check_wanted.notify_one();
        if timeout(limit, checks.wait_for(|checks| checks.ended > begun)).await.is_err() {
            // The caller goes on without it, so the node must not claim to be in step.
            self.set_lease(Err("the check took too long".into()));
        }
    }

    pub(super) fn set_lease(&self, outcome: Result<Instant, BoxError>) {
        self.broker.context.telemetry.metrics.cluster_link("sanctions", outcome.is_ok());
        self.checks.send_modify(|checks| {
            match &outcome {
                Ok(_) if checks.lease.is_none() => tracing::info!(target: LOG_TARGET, "caught up with the cluster's sanctions"),
                Err(cause) if checks.lease.is_some() || checks.ended == 0 => {
                    tracing::warn!(target: LOG_TARGET, cause = ?cause.to_string(), "cannot read the cluster's sanctions; trying again");
                }
                _ => {}
            }
            checks.lease = outcome.ok();
        });
    }

    /// Enforces an entry, and puts back what it should not have replaced. A deleted key lifts nothing.
    pub(super) fn apply(self: &Arc<Self>, kind: Kind, entry: &Entry) {
        let stored = record::read(&entry.value);
        let record = stored.as_ref().map(|stored| (stored.subject.clone(), stored.issued));
        let mut keys = self.keys[kind as usize].lock();
        if keys.get(&*entry.key).is_some_and(|seen| seen.sequence >= entry.sequence) {
            return;
        }
        let before =
            keys.insert(entry.key.as_str().into(), Seen { sequence: entry.sequence, record });
        drop(keys);
        match (stored, before.and_then(|seen| seen.record)) {
            (Some(stored), _) => return self.enforce(&stored),
            (None, Some((subject, _))) => self.restore(&subject, None),
            (None, None) => {}
        }
        if !entry.value.is_empty() {
            let (telemetry, number) = (&self.broker.context.telemetry, entry.sequence);
            telemetry.metrics.cluster_failure("record_unreadable");
            telemetry.trouble(
                None,
                &format!("skipped record {number}, which is damaged or of another version"),
            );
        }
    }

    /// The stamp of the stored record that was last seen for `subject`.
    pub(super) fn last_seen(&self, subject: &Subject) -> Option<Timestamp> {
        let keys = self.keys[Kind::of(subject) as usize].lock();
        keys.get(&*record::key(subject))?.record.as_ref().map(|(_, issued)| *issued)
    }

    pub(super) fn doubt_all_keys(&self, kind: Kind) {
        self.keys[kind as usize].lock().values_mut().for_each(|seen| seen.sequence = 0);
    }

    /// Restores the keys from before the bucket's start, and those still in doubt. Returns true if
    /// others are gone too, which only a full reading can name.
    pub(super) fn restore_lost_keys(self: &Arc<Self>, kind: Kind, state: &State) -> bool {
        let mut keys = self.keys[kind as usize].lock();
        if keys.len() as u64 <= state.messages {
            return false;
        }
        let lost: Vec<_> =
            keys.extract_if(|_, seen| seen.sequence < state.first_seq.max(1)).collect();
        let expected = keys.values().filter(|seen| seen.sequence <= state.last_seq).count();
        drop(keys);
        for (subject, _) in lost.into_iter().filter_map(|(_, seen)| seen.record) {
            self.restore(&subject, None);
        }
        expected as u64 > state.messages
    }
}
