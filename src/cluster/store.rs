//! The cluster's sanctions: storing one, and looking up those that stand against a login.

use super::{
    broker::{Broker, PATIENCE},
    bucket::{Bucket, Entry, Kind},
    record,
};
use crate::{
    error::BoxError,
    ids::Session,
    sanctions::{Sanction, Subject, Timestamp},
};
use futures_util::future::try_join_all;
use std::{sync::Arc, time::Duration};
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};

pub(super) struct Store {
    pub broker: Arc<Broker>,
    pub status: watch::Sender<Status>,
    /// Wakes the task that compares the store with what this node knows.
    pub needs_repair: Notify,
}

/// How this node stands to the stored sanctions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    Unreachable,
    /// It reads a bucket from its start.
    Loading,
    InStep,
}

/// What a write does about the record that it finds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Conflict {
    /// A new decision follows whatever is stored.
    Supersede,
    /// An old decision is only put back where a later one is not stored.
    KeepLater,
}

impl Store {
    pub(super) fn new(broker: Arc<Broker>) -> Self {
        broker.context.telemetry.metrics.cluster_link("sanctions", false);
        Self {
            broker,
            status: watch::Sender::new(Status::Unreachable),
            needs_repair: Notify::new(),
        }
    }

    pub(super) fn bucket(&self, kind: Kind) -> Bucket<'_> {
        Bucket { broker: &self.broker, kind }
    }

    /// Every node listens here, and reads on at once.
    pub(super) fn changed_subject(&self) -> String {
        format!("{}.changed", self.broker.prefix)
    }

    /// Returns the status before.
    pub(super) fn set_status(&self, status: Status) -> Status {
        self.broker.context.telemetry.metrics.cluster_link("sanctions", status == Status::InStep);
        self.status.send_replace(status)
    }

    /// Stores a decision of this node's. After a failure it is written back when that is possible.
    pub(super) async fn save(&self, sanction: Sanction) -> Result<(), String> {
        let outcome = if self.broker.is_up() {
            timeout(2 * PATIENCE, self.write(sanction, Conflict::Supersede))
                .await
                .unwrap_or_else(|late| Err(late.into()))
        } else {
            Err("NATS is unreachable".into())
        };
        match outcome {
            Ok(_) => Ok(()),
            Err(failure) => {
                self.note_unsaved();
                Err(failure.to_string())
            }
        }
    }

    pub(super) fn note_unsaved(&self) {
        self.broker.context.telemetry.metrics.cluster_failure("record_not_stored");
        self.needs_repair.notify_one();
    }

    /// Writes by compare-and-set, so that a key's records are in the order of their stamps, by
    /// which every node chooses. Returns whether anything was written.
    pub(super) async fn write(
        &self,
        mut sanction: Sanction,
        conflict: Conflict,
    ) -> Result<bool, BoxError> {
        const ATTEMPTS: usize = 100;
        let (bucket, key) =
            (self.bucket(Kind::of(&sanction.subject)), record::key(&sanction.subject));
        for _ in 0..ATTEMPTS {
            let found = bucket.get(&key).await?;
            let value = found.as_ref().map_or(&[][..], |entry| &entry.value);
            match (record::read(value), conflict) {
                (Some(stored), _) if stored.is_same_decision(&sanction) => return Ok(false),
                (Some(stored), Conflict::Supersede) => {
                    sanction.supersede(&stored);
                    self.enforce(&sanction);
                }
                (Some(stored), Conflict::KeepLater) if stored.issued >= sanction.issued => {
                    return Ok(false);
                }
                (None, Conflict::KeepLater) if record::is_of_later_version(value) => {
                    return Ok(false);
                }
                (_, _) => {}
            }
            let sequence = found.map_or(0, |entry| entry.sequence);
            if bucket.put_if(&key, sequence, record::write(&sanction)).await? {
                // Without this hint, the others find the record at their next check.
                self.broker.publish(self.changed_subject(), Default::default()).await;
                return Ok(true);
            }
        }
        Err("the key keeps changing".into())
    }

    /// Applies what is stored against `session` now. Following alone would leave a moment in which
    /// a session that is revoked elsewhere logs in here.
    pub(super) async fn look_up(&self, session: &Session) {
        if !self.broker.is_up() || *self.status.borrow() == Status::Unreachable {
            return;
        }
        let get = async |subject: Subject| {
            self.bucket(Kind::of(&subject)).get(&record::key(&subject)).await
        };
        match try_join_all(Subject::against(session).map(get)).await {
            Ok(entries) => {
                for sanction in
                    entries.iter().flatten().filter_map(|entry| record::read(&entry.value))
                {
                    self.enforce(&sanction);
                }
            }
            // The login goes on, so the node must not claim to be in step.
            Err(failure) => self.lose_step(&failure),
        }
    }

    pub(super) fn lose_step(&self, cause: &BoxError) {
        if self.set_status(Status::Unreachable) != Status::Unreachable {
            tracing::warn!(cause = ?cause.to_string(), "not following the cluster's sanctions; trying again");
        }
    }

    /// Applies an entry that is read for the first time.
    pub(super) fn apply(&self, entry: &Entry) {
        match record::read(&entry.value) {
            Some(sanction) => self.enforce(&sanction),
            // A deleted key lifts nothing.
            None if entry.value.is_empty() => {}
            None => {
                let telemetry = &self.broker.context.telemetry;
                telemetry.metrics.cluster_failure("record_unreadable");
                let what = format!(
                    "skipped record {}, which is damaged or of another version",
                    entry.sequence
                );
                telemetry.trouble(None, &what);
            }
        }
    }

    pub(super) fn enforce(&self, sanction: &Sanction) {
        let age = Duration::from_micros(Timestamp::now().0.saturating_sub(sanction.issued.0));
        let time_left =
            sanction.lasts.saturating_sub(age).min(self.broker.context.config.sanction_lifetime);
        self.broker.registry.enforce(sanction, time_left);
    }
}
