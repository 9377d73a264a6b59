//! The decisions that this node knows and the store may lack. Each has a task that writes it.
//!
//! **Only a decision whose caller still waits overrules whatever is stored.** Any other must outrank it.

use super::{
    broker::{CHECK_INTERVAL, PATIENCE, Topic},
    bucket::{Entry, Kind},
    keys::Novelty,
    record,
    store::{Caller, Decision, Store},
};
use crate::{
    hub::sanctions::{Claim, Sanction, Subject, Timestamp},
    wire::error::BoxError,
};
use std::{sync::Arc, time::Duration};
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};

/// A sanction with less time left may be missing only because the store's clock is ahead.
const LEAST_TIME_LEFT: Duration = Duration::from_secs(2);
const LONGEST_REST: Duration = Duration::from_secs(8);

impl Store {
    /// Stores what `decide` has put into force on this node, whether or not `caller` stays to hear of it.
    pub(super) fn save(
        self: &Arc<Self>,
        decide: impl FnOnce() -> Option<Sanction>,
        caller: Option<Caller>,
    ) {
        let mut decisions = self.unsaved.lock();
        let Some(sanction) = decide() else { return };
        let mut callers = decisions.remove(&sanction.subject).map_or(Vec::new(), |old| old.callers);
        callers.extend(caller);
        let key = record::key(&sanction.subject);
        let claim = Claim::New { follows: self.keys(Kind::of(&sanction.subject)).last_seen(&key) };
        // What the bounded table has let go of is given up here too.
        if decisions.len() / 2 >= self.broker.context.first_config.max_sanctions {
            decisions.retain(|subject, _| {
                self.broker.registry.sanction(subject, Duration::ZERO).is_some()
            });
        }
        decisions.insert(sanction.subject.clone(), self.start_writing(sanction, claim, callers));
    }

    /// Writes back what this node knows of `subject`, if that is later than what is `stored`.
    pub(super) fn restore(self: &Arc<Self>, subject: &Subject, stored: Option<Timestamp>) {
        let mut decisions = self.unsaved.lock();
        if let Some(known) = self.broker.registry.sanction(subject, LEAST_TIME_LEFT)
            && Some(known.issued) > stored
            && !decisions.contains_key(subject)
        {
            decisions
                .insert(subject.clone(), self.start_writing(known, Claim::Restored, Vec::new()));
        }
    }

    /// Enforces an entry, and puts back what it should not have replaced. A deleted key lifts nothing.
    pub(super) fn apply(self: &Arc<Self>, kind: Kind, entry: &Entry) {
        let stored = record::read(&entry.value);
        let Novelty::New { replaces } = self.keys(kind).see(entry, stored.as_ref()) else { return };
        match (stored, replaces) {
            (Some(stored), _) => return self.enforce(&stored),
            (None, Some(subject)) => self.restore(&subject, None),
            (None, None) => {}
        }
        if !entry.value.is_empty() {
            let (telemetry, number) = (&self.broker.context.telemetry, entry.sequence);
            self.broker.metrics.record_unreadable.increment(1);
            telemetry.trouble(
                None,
                &format!("skipped record {number}, which is damaged or of another version"),
            );
        }
    }

    /// Puts a stored record into force, unless an unsaved decision outranks it.
    fn enforce(self: &Arc<Self>, stored: &Sanction) {
        let decisions = self.unsaved.lock();
        let ours = decisions.get(&stored.subject);
        if ours.is_some_and(|ours| ours.sanction.outranks(stored, ours.claim)) {
            return;
        }
        self.broker.registry.enforce(stored, ours.map(|ours| &ours.sanction));
        drop(decisions);
        self.restore(&stored.subject, Some(stored.issued));
    }

    fn start_writing(
        self: &Arc<Self>,
        sanction: Sanction,
        claim: Claim,
        callers: Vec<Caller>,
    ) -> Decision {
        let mut writer = JoinSet::new();
        writer.spawn(self.clone().keep_writing(sanction.clone(), claim, !callers.is_empty()));
        Decision { sanction, claim, callers, _writer: writer }
    }

    async fn keep_writing(self: Arc<Self>, sanction: Sanction, claim: Claim, is_awaited: bool) {
        let telemetry = &self.broker.context.telemetry;
        if is_awaited {
            let Err(failure) = self.write(&sanction, None).await else { return };
            self.broker.metrics.record_not_stored.increment(1);
            let mut decisions = self.unsaved.lock();
            let ours = decisions.get_mut(&sanction.subject).filter(|it| it.sanction == sanction);
            for caller in ours.map_or(Vec::new(), |ours| std::mem::take(&mut ours.callers)) {
                _ = caller.send(Err(failure.to_string()));
            }
        }
        let mut rest = CHECK_INTERVAL;
        while !sanction.time_left().is_zero() {
            self.broker.until_up().await;
            let turn = self.writes[Kind::of(&sanction.subject) as usize].acquire().await;
            let Err(cause) = self.write(&sanction, Some(claim)).await else { return };
            drop(turn);
            self.broker.metrics.record_not_stored.increment(1);
            telemetry.trouble(None, &format!("cannot write back a sanction: {cause}"));
            sleep(rest).await;
            rest = LONGEST_REST.min(2 * rest);
        }
        self.settle(&sanction, None);
    }

    /// Settles the decision, unless it fails. Without a `claim` it overrules what it finds.
    async fn write(
        self: &Arc<Self>,
        sanction: &Sanction,
        claim: Option<Claim>,
    ) -> Result<(), BoxError> {
        if !self.broker.is_up() {
            return Err("NATS is unreachable".into());
        }
        let entry =
            timeout(2 * PATIENCE, Box::pin(self.compare_and_set(sanction, claim))).await??;
        self.settle(sanction, Some(entry));
        Ok(())
    }

    /// Keeps a key's records in the order of their stamps, by which every node chooses. Returns the
    /// entry that stands in the end.
    async fn compare_and_set(
        &self,
        sanction: &Sanction,
        claim: Option<Claim>,
    ) -> Result<Entry, BoxError> {
        let bucket = self.bucket(Kind::of(&sanction.subject));
        loop {
            let (found, mut ours) =
                (bucket.get(record::key(&sanction.subject)).await?, sanction.clone());
            match (record::read(&found.value), claim) {
                (Some(stored), Some(claim)) if !ours.outranks(&stored, claim) => return Ok(found),
                (Some(stored), _) => ours.supersede(&stored),
                (None, Some(_)) if record::is_of_later_version(&found.value) => return Ok(found),
                (None, _) => {}
            }
            if let Some(entry) = bucket.replace(found, record::write(&ours).into()).await? {
                // Without this hint, the others find the record at their next check.
                self.broker.publish(self.broker.subject(Topic::Changed), Default::default()).await;
                if claim == Some(Claim::Restored) {
                    let telemetry = &self.broker.context.telemetry;
                    telemetry.trouble(None, &"wrote back a sanction that the store lacked");
                }
                return Ok(entry);
            }
        }
    }

    /// Puts the stored entry in the place of the decision, unless a newer one has replaced that.
    fn settle(self: &Arc<Self>, sanction: &Sanction, entry: Option<Entry>) {
        let mut decisions = self.unsaved.lock();
        if decisions.get(&sanction.subject).is_none_or(|ours| ours.sanction != *sanction) {
            return;
        }
        if let Some(stored) = entry.as_ref().and_then(|entry| record::read(&entry.value)) {
            self.broker.registry.enforce(&stored, Some(sanction));
        }
        let callers = decisions.remove(&sanction.subject).map_or(Vec::new(), |ours| ours.callers);
        drop(decisions);
        if let Some(entry) = entry {
            self.apply(Kind::of(&sanction.subject), &entry);
        }
        for caller in callers {
            _ = caller.send(Ok(()));
        }
    }
}
