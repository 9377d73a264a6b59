//! The store's time, by which messages expire and bans end.
//!
//! **It runs with the gateway, and takes from the calendar only how long the gateway was stopped.**
//! A machine without a clock of its own starts with a wrong calendar, and sets it right later.

use crate::programs::gateway::delivery::Millis;
use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::SystemTime,
};
use tokio::time::Instant;

const DAY: Millis = 24 * 3600 * 1000;
/// The start of 2026. A calendar that shows less has not been set.
const EARLIEST_DATE: Millis = 1_767_225_600_000;
/// Nothing is kept for more than a year, so a longer stop need not be counted in full.
const LONGEST_STOP: Millis = 2 * 365 * DAY;
/// A longer stop may be a calendar that is ahead.
const DOUBTFUL_STOP: Millis = DAY;
/// How long the network is given to set the calendar.
const TIME_TO_SET: Millis = 10 * 60 * 1000;
/// Less is no jump, but two clocks that were not read together.
const LEAST_JUMP: Millis = 2000;

/// The store's time beside the calendar, as it is saved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Anchor {
    pub time: Millis,
    /// Since 1970. `None` if the calendar was known to be wrong.
    pub date: Option<Millis>,
}

/// Each `elapsed` is the time since the start, on a clock that never jumps.
#[derive(Debug)]
pub(super) struct Timekeeper {
    /// The store's time at the start.
    start: Millis,
    /// How much of that the calendar has added for the stop.
    stop: Millis,
    /// The calendar at the start, as its latest reading has it.
    start_date: i64,
    is_date_wrong: bool,
}

/// Tells the store's time to every thread.
#[derive(Debug)]
pub(crate) struct StoreClock {
    started: Instant,
    start: AtomicU64,
    is_in_doubt: AtomicBool,
}

impl StoreClock {
    /// It shows 0, until it is told what has been saved.
    pub(crate) fn new() -> Self {
        Self {
            started: Instant::now(),
            start: AtomicU64::new(0),
            is_in_doubt: AtomicBool::new(false),
        }
    }

    pub(crate) fn now(&self) -> Millis {
        self.start.load(Relaxed) + self.elapsed()
    }

    /// See [`Timekeeper::is_in_doubt`].
    pub(crate) fn is_in_doubt(&self) -> bool {
        self.is_in_doubt.load(Relaxed)
    }

    pub(super) fn elapsed(&self) -> Millis {
        self.started.elapsed().as_millis() as Millis
    }

    pub(super) fn follow(&self, keeper: &Timekeeper) {
        self.start.store(keeper.start(), Relaxed);
        self.is_in_doubt.store(keeper.is_in_doubt(self.elapsed()), Relaxed);
    }
}

pub(super) fn date_of(time: SystemTime) -> Millis {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_millis() as Millis)
}

impl Anchor {
    pub(super) fn new(time: Millis, date: Millis) -> Self {
        Self { time, date: (date >= EARLIEST_DATE).then_some(date) }
    }
}

impl Timekeeper {
    pub(super) fn resume(saved: Anchor, date: Millis) -> Self {
        let stop = saved.date.map_or(0, |saved| date.saturating_sub(saved)).min(LONGEST_STOP);
        let is_date_wrong = saved.date.is_some_and(|saved| date + LEAST_JUMP < saved);
        Self { start: saved.time + stop, stop, start_date: date as i64, is_date_wrong }
    }

    pub(super) fn start(&self) -> Millis {
        self.start
    }

    /// True while what seems to have expired is not to be deleted yet.
    pub(super) fn is_in_doubt(&self, elapsed: Millis) -> bool {
        self.stop > DOUBTFUL_STOP && elapsed < TIME_TO_SET
    }

    /// Takes a reading of the calendar, and returns whether that has been set.
    pub(super) fn follow(&mut self, elapsed: Millis, date: Millis) -> bool {
        let jump = date as i64 - elapsed as i64 - self.start_date;
        if jump.unsigned_abs() < LEAST_JUMP {
            return false;
        }
        if jump < 0 && elapsed < TIME_TO_SET {
            let never_passed = self.stop.min(jump.unsigned_abs());
            (self.start, self.stop) = (self.start - never_passed, self.stop - never_passed);
        }
        (self.start_date, self.is_date_wrong) = (self.start_date + jump, false);
        true
    }

    /// A stop that is in doubt is left for the next start to count again.
    pub(super) fn anchor(&self, elapsed: Millis) -> Anchor {
        let back = if self.is_in_doubt(elapsed) { self.stop } else { 0 };
        let date = elapsed.saturating_add_signed(self.start_date).saturating_sub(back);
        Anchor::new(self.start + elapsed - back, if self.is_date_wrong { 0 } else { date })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TODAY: Millis = EARLIEST_DATE + 300 * DAY;
    const SAVED: Anchor = Anchor { time: 5000, date: Some(TODAY) };

    #[test]
    fn a_stop_counts_and_a_jump_while_it_runs_does_not() {
        let mut keeper = Timekeeper::resume(SAVED, TODAY + 3000);
        assert!(!keeper.follow(1000, TODAY + 4100) && keeper.follow(1000, TODAY + 30 * DAY));
        assert_eq!(keeper.anchor(1000), Anchor { time: 9000, date: Some(TODAY + 30 * DAY) });
    }

    #[test]
    fn a_calendar_that_is_behind_ages_nothing_whether_or_not_it_is_set_before_the_next_start() {
        for wrong in [0, TODAY - 30 * DAY] {
            let mut keeper = Timekeeper::resume(SAVED, wrong);
            assert_eq!(Timekeeper::resume(keeper.anchor(1000), TODAY + DAY).start(), 6000);
            keeper.follow(1000, TODAY + DAY);
            assert_eq!(Timekeeper::resume(keeper.anchor(2000), TODAY + DAY + 1500).start(), 7500);
        }
    }

    #[test]
    fn one_that_is_ahead_is_doubted_until_it_is_set() {
        let mut keeper = Timekeeper::resume(SAVED, TODAY + 400 * DAY);
        assert!(keeper.is_in_doubt(1000) && !keeper.is_in_doubt(TIME_TO_SET));
        assert_eq!(Timekeeper::resume(keeper.anchor(1000), TODAY + 1000).start(), 6000);
        keeper.follow(1000, TODAY + 1000);
        assert_eq!((keeper.start(), keeper.is_in_doubt(1000)), (5000, false));
    }
}
