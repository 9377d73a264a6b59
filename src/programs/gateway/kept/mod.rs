//! Pushes that the relay counts as delivered, kept until their user is known to have them.
//!
//! The rules are the [`Ledger`]'s. This gives it a lock, a clock, a disk and a voice.

mod feed;
mod inbox;

pub(super) use feed::Feed;
pub(super) use inbox::Inbox;

use super::{
    delivery::{Ledger, Loss, Millis, Row, Seq, Usage},
    people::{Event, People},
    state_file::{Found, Options, StateFile, StoreClock, StoreError},
};
use crate::{
    Hub, UserId,
    programs::process::problems::{Kind, Problems},
    runtime::telemetry::{Counter, Gauge, LogBudget, loggable, series_table},
};
use parking_lot::Mutex;
use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};
use tokio::{task::yield_now, time::sleep};

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);
/// Once a minute, which is how long a copy of a delivered message is recognised at least.
const SWEEPS_PER_TIDY: u64 = 120;
/// So many are dropped under one hold of the lock, which takes a few milliseconds.
const DROPPED_AT_ONCE: usize = 5_000;
/// What a saved message takes of the heap.
const INDEX_BYTES: usize = 48;
/// Without a file, only memory is short. It is far from any overflow.
const NO_LIMIT: u64 = 1 << 60;

series_table! {
    struct Metrics {
        messages: Gauge = "sovereign_kept_messages", "Pushes that are kept for redelivery";
        bytes: Gauge = "sovereign_kept_bytes", "What they take of their bound";
        unsaved_bytes: Gauge = "sovereign_kept_memory_bytes", "What those that are not on the disk take of memory";
        expired: Counter = "sovereign_kept_dropped_total" {"why": "expired"}, "Kept pushes that were given up";
        full: Counter = "sovereign_kept_dropped_total" {"why": "full"}, "Kept pushes that were given up";
        damaged: Counter = "sovereign_kept_dropped_total" {"why": "damaged"}, "Kept pushes that were given up";
        discarded: Counter = "sovereign_kept_dropped_total" {"why": "discarded"}, "Kept pushes that were given up";
    }
}

pub(super) struct Kept {
    /// `None` if only what a state file holds is delivered.
    keep_for: Option<Duration>,
    ledger: Arc<Mutex<Ledger>>,
    clock: Arc<StoreClock>,
    file: Option<StateFile>,
    people: Arc<People>,
    problems: Problems,
    metrics: Metrics,
    warnings: LogBudget,
    /// How many messages have been given up since the start.
    lost: AtomicUsize,
}

impl Kept {
    pub(super) async fn start(
        keep_for: Option<Duration>,
        file: Option<Options<'_>>,
        hub: &Hub,
        people: Arc<People>,
        problems: Problems,
    ) -> Result<Arc<Self>, StoreError> {
        let limits = Usage {
            disk: file.as_ref().map_or(NO_LIMIT, |file| file.max_bytes.min(NO_LIMIT)),
            memory: NO_LIMIT.min(hub.current_config().memory_budget() as u64),
        };
        let (ledger, clock) = (Arc::new(Mutex::new(Ledger::new(limits))), people.clock.clone());
        let (file, found) = match file {
            Some(options) => {
                let (file, found) =
                    StateFile::open(options, ledger.clone(), clock.clone(), hub).await?;
                (Some(file), found)
            }
            None => (None, Found::default()),
        };
        if let Some(file) = &file {
            people.restore(found.users, file.user_rows());
        }
        // A file of version 1 names no users.
        let users: Vec<_> = ledger.lock().users().cloned().collect();
        for user in users.iter().filter(|user| people.get(user).is_none()) {
            people.seen(user, "", None);
        }
        if found.damaged_messages > 0 {
            problems.count(Kind::MessagesDropped, found.damaged_messages as u64, |count| {
                format!("Messages lost: {count}. The state file was damaged.")
            });
        }
        let kept = Arc::new(Self {
            people,
            problems,
            keep_for,
            ledger,
            clock,
            file,
            metrics: Metrics::register(),
            warnings: LogBudget::new(),
            lost: found.damaged_messages.into(),
        });
        kept.metrics.damaged.increment(found.damaged_messages as u64);
        kept.report();
        tokio::spawn(keep_sweeping(Arc::downgrade(&kept)));
        Ok(kept)
    }

    pub(super) fn file(&self) -> Option<&StateFile> {
        self.file.as_ref()
    }

    /// False if new pushes are only passed on.
    pub(super) fn keeps_pushes(&self) -> bool {
        self.keep_for.is_some()
    }

    pub(super) fn lost(&self) -> usize {
        self.lost.load(Relaxed)
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let (messages, usage) = self.ledger.lock().totals();
        messages * INDEX_BYTES + usage.memory as usize
    }

    /// How many messages the user has here, and what they take of their bound.
    pub(super) fn totals_of(&self, user: &UserId) -> (usize, u64) {
        let (messages, usage) = self.ledger.lock().totals_of(user);
        (messages, self.bounded(usage))
    }

    /// What cannot be read just now is left out.
    pub(super) async fn oldest_of(&self, user: &UserId, count: usize) -> Vec<Row> {
        let (mut saved, mut unsaved) = (Vec::new(), Vec::new());
        {
            let ledger = self.ledger.lock();
            for seq in ledger.oldest_of(user, count) {
                match ledger.unsaved(seq) {
                    Some(row) => unsaved.push(row.clone()),
                    None => saved.push(seq),
                }
            }
        }
        let saved = self.load(user, saved).await.unwrap_or_default();
        saved.into_iter().map(|(_, row)| row).chain(unsaved).collect()
    }

    /// Gives up what is kept for the user now, and returns how many messages that was.
    pub(super) async fn discard(&self, user: &UserId) -> usize {
        let (seqs, mut discarded) = (self.ledger.lock().oldest_of(user, usize::MAX), 0);
        for part in seqs.chunks(DROPPED_AT_ONCE) {
            discarded += self.change(|ledger| ledger.give_up(user, part, Loss::Discarded));
            yield_now().await;
        }
        self.report();
        discarded
    }

    fn bounded(&self, usage: Usage) -> u64 {
        if self.file.is_some() { usage.disk } else { usage.memory }
    }

    /// Makes a change that the disk may have to learn of.
    fn change<T>(&self, change: impl FnOnce(&mut Ledger) -> T) -> T {
        let outcome = change(&mut self.ledger.lock());
        if let Some(file) = &self.file {
            file.ledger_changed();
        }
        outcome
    }

    /// The user's saved messages of these numbers. One that the disk has spoilt is given up.
    async fn load(&self, user: &UserId, seqs: Vec<Seq>) -> Result<Vec<(Seq, Row)>, StoreError> {
        let rows = self.file().ok_or(StoreError::Closed)?.read(seqs.clone()).await?;
        let (mut sound, mut damaged) = (Vec::new(), Vec::new());
        for (seq, row) in seqs.into_iter().zip(rows) {
            match row {
                Some(row) if row.user == *user => sound.push((seq, row)),
                _ => damaged.push(seq),
            }
        }
        if !damaged.is_empty() {
            self.change(|ledger| ledger.give_up(user, &damaged, Loss::Damaged));
        }
        Ok(sound)
    }

    /// Tells the log and the metrics what has been lost since the last call.
    pub(super) fn report(&self) {
        let mut ledger = self.ledger.lock();
        let (losses, (messages, usage)) = (ledger.take_losses(), ledger.totals());
        drop(ledger);
        let metrics = &self.metrics;
        metrics.messages.set(messages as f64);
        metrics.bytes.set(self.bounded(usage) as f64);
        metrics.unsaved_bytes.set(usage.memory as f64);
        for ((user, loss), messages) in losses {
            let (counter, cause) = match loss {
                Loss::Expired => (&metrics.expired, Some("they were not fetched in time")),
                Loss::Full => (&metrics.full, Some("the store was full")),
                Loss::Damaged => (&metrics.damaged, Some("the state file was damaged")),
                Loss::Discarded => (&metrics.discarded, None),
            };
            self.people.note(&user, Event::Dropped(loss), messages as u64);
            if let Some(cause) = cause {
                self.problems.count(Kind::MessagesDropped, messages as u64, |count| {
                    format!(
                        "Messages lost: {count}. The last were for {}, and {cause}.",
                        loggable(user.as_str())
                    )
                });
            }
            counter.increment(messages as u64);
            self.lost.fetch_add(messages, Relaxed);
            if let Some(skipped) = self.warnings.spend() {
                let user = &*loggable(user.as_str());
                tracing::warn!(
                    user,
                    messages,
                    why = loss.name(),
                    skipped,
                    "dropped messages that were kept for redelivery"
                );
            }
        }
    }

    /// When a push that comes now arrives and expires.
    fn lifetime(&self) -> (Millis, Millis) {
        let now = self.clock.now();
        (now, now + self.keep_for.unwrap_or_default().as_millis() as Millis)
    }
}

async fn keep_sweeping(kept: Weak<Kept>) {
    for sweep in 1_u64.. {
        sleep(SWEEP_INTERVAL).await;
        let Some(kept) = kept.upgrade() else { return };
        while !kept.clock.is_in_doubt()
            && kept.change(|ledger| ledger.expire(kept.clock.now(), DROPPED_AT_ONCE))
        {
            yield_now().await;
        }
        if sweep.is_multiple_of(SWEEPS_PER_TIDY) {
            kept.ledger.lock().tidy();
        }
        kept.report();
    }
}
