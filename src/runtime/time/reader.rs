//! Reads the clock for one party, which so learns of each pause once.

use super::{Clock, LONGEST_GAP, RunningTime, Time};
use std::{mem, time::Duration};

/// After a pause TCP needs a few round trips to deliver what piled up.
pub(crate) const CATCH_UP: Duration = Duration::from_secs(1);

/// Keeps its latest reading, so that the clock is read once for a batch and not for each message.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClockReader {
    now: Time,
    /// The nanoseconds of all pauses until then.
    paused: u64,
}

/// The pauses of the whole server between two readings, taken as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pause {
    pub length: Duration,
    pub ended: Time,
}

impl ClockReader {
    pub(crate) fn new(clock: &Clock) -> Self {
        let now = clock.now();
        Self { now, paused: clock.paused_nanos(now) }
    }

    #[inline(always)]
    pub(crate) fn read(&mut self, clock: &Clock) -> Option<Pause> {
        self.now = clock.now();
        let before = mem::replace(&mut self.paused, clock.paused_nanos(self.now));
        (self.paused > before).then(|| Pause {
            length: Duration::from_nanos(self.paused - before),
            ended: clock.end_of_last_pause(self.now),
        })
    }

    /// The latest reading.
    #[inline(always)]
    pub(crate) fn now(&self) -> Time {
        self.now
    }

    pub(crate) fn running_time(&self) -> RunningTime {
        RunningTime(self.now.0.saturating_sub(self.paused))
    }
}

impl Pause {
    /// The longest that the server can have stood still, since the start of a pause goes unseen.
    pub(crate) fn longest(self) -> Duration {
        self.length + LONGEST_GAP
    }
}

#[cfg(test)]
mod tests {
    use super::{super::BEAT_INTERVAL, *};
    use tokio::time::advance;

    #[tokio::test(start_paused = true)]
    async fn a_late_beat_is_a_pause_before_and_after_it_comes_and_is_told_once() {
        let (clock, length) = (Clock::new(), Duration::from_secs(1));
        let [mut early, mut late] = [ClockReader::new(&clock); 2];
        advance(length).await;
        clock.beat();
        advance(BEAT_INTERVAL).await;
        clock.beat();
        assert_eq!(early.read(&clock), None);

        advance(LONGEST_GAP + length).await;
        let pause = Some(Pause { length, ended: clock.now() });
        assert_eq!(early.read(&clock), pause);
        clock.beat();
        clock.stop_beating();
        advance(5 * length).await;
        assert_eq!((early.read(&clock), late.read(&clock)), (None, pause));
    }
}
