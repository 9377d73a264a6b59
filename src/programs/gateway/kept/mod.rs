//! Pushes that the relay counts as delivered, kept until their user is known to have them.
//!
//! The rules are the [`Ledger`]'s. This gives it a lock, a clock, a disk and a voice.

mod feed;
mod inbox;

pub(super) use feed::Feed;
pub(super) use inbox::Inbox;

use super::{
    delivery::{Ledger, Loss, Millis, Row, Seq, Usage},
    state_file::{Found, Options, StateFile, StoreClock, StoreError},
};
use crate::{
    Hub, UserId,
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
/// So many expire under one hold of the lock, which takes a few milliseconds.
const EXPIRED_AT_ONCE: usize = 5_000;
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
    ) -> Result<(Arc<Self>, Found), StoreError> {
        let limits = Usage {
            disk: file.as_ref().map_or(NO_LIMIT, |file| file.max_bytes.min(NO_LIMIT)),
            memory: NO_LIMIT.min(hub.current_config().memory_budget() as u64),
        };
        let (ledger, clock) =
            (Arc::new(Mutex::new(Ledger::new(limits))), Arc::new(StoreClock::new()));
        let (file, found) = match file {
            Some(options) => {
                let (file, found) =
                    StateFile::open(options, ledger.clone(), clock.clone(), hub).await?;
                (Some(file), found)
            }
            None => (None, Found::default()),
        };
        let kept = Arc::new(Self {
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
        Ok((kept, found))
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
        metrics.bytes.set(if self.file.is_some() { usage.disk } else { usage.memory } as f64);
        metrics.unsaved_bytes.set(usage.memory as f64);
        for ((user, loss), messages) in losses {
            let (counter, why) = match loss {
                Loss::Expired => (&metrics.expired, "expired"),
                Loss::Full => (&metrics.full, "full"),
                Loss::Damaged => (&metrics.damaged, "damaged"),
                Loss::Discarded => (&metrics.discarded, "discarded"),
            };
            counter.increment(messages as u64);
            self.lost.fetch_add(messages, Relaxed);
            if let Some(skipped) = self.warnings.spend() {
                let user = &*loggable(user.as_str());
                tracing::warn!(
                    user,
                    messages,
                    why,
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
            && kept.change(|ledger| ledger.expire(kept.clock.now(), EXPIRED_AT_ONCE))
        {
            yield_now().await;
        }
        if sweep.is_multiple_of(SWEEPS_PER_TIDY) {
            kept.ledger.lock().tidy();
        }
        kept.report();
    }
}
