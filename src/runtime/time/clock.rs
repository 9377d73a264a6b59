//! The server's clock, which knows how long the server has stood still.
//!
//! A task beats at a fixed interval. When a beat is late, the process was stopped or its runtime is
//! overloaded, and the delay is a pause. No client is blamed for that time.

use super::{CalendarTime, RunningTime, Time, scales::nanos};
use std::{
    future::poll_fn,
    pin::pin,
    sync::atomic::{
        AtomicI64, AtomicU64,
        Ordering::{Acquire, Relaxed, Release},
    },
    task::Poll,
    time::{Duration, SystemTime},
};
use tokio::time::{Instant, error::Elapsed, timeout_at};

/// Often enough that little of a pause goes unseen, and seldom enough to cost nothing.
pub(crate) const BEAT_INTERVAL: Duration = Duration::from_millis(100);
/// A longer gap between beats is a pause, so this much of each pause goes unseen.
pub(crate) const LONGEST_GAP: Duration = Duration::from_millis(120);

/// Far enough from zero for any jump back.
const CALENDAR_START: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
/// The two clocks are not read at the same moment, so less than this is no jump.
const LEAST_JUMP_MS: u64 = 500;

/// Its times are nanoseconds, which only the beating task writes.
#[derive(Debug)]
pub(crate) struct Clock {
    epoch: Instant,
    /// The sum of all pauses up to the last beat.
    paused: AtomicU64,
    /// The running time by which the next beat is due. What passes beyond it is a pause, which a
    /// connection so sees even if it is polled before the beating task.
    beat_due: AtomicU64,
    last_pause_ended: AtomicU64,
    /// The calendar at the epoch, and the system's monotonic clock, which no test simulates.
    calendar_epoch: (SystemTime, std::time::Instant),
    /// The milliseconds that the calendar has gained since, by a suspend or by being set.
    calendar_gain: AtomicI64,
}

impl Clock {
    pub(crate) fn new() -> Self {
        Self {
            epoch: Instant::now(),
            paused: AtomicU64::new(0),
            beat_due: AtomicU64::new(u64::MAX),
            last_pause_ended: AtomicU64::new(0),
            calendar_epoch: (SystemTime::now(), std::time::Instant::now()),
            calendar_gain: AtomicI64::new(0),
        }
    }

    pub(crate) fn now(&self) -> Time {
        self.epoch.elapsed().into()
    }

    pub(crate) fn instant_of(&self, time: Time) -> Instant {
        self.epoch + (time - Time::ZERO)
    }

    /// The sum of all pauses up to `now`.
    fn paused(&self, now: Time) -> Duration {
        Duration::from_nanos(self.paused_nanos(now))
    }

    #[inline]
    pub(super) fn paused_nanos(&self, now: Time) -> u64 {
        let overdue = now.0.saturating_sub(self.beat_due.load(Acquire));
        overdue.max(self.paused.load(Relaxed))
    }

    pub(crate) fn running_time(&self) -> RunningTime {
        let now = self.now();
        RunningTime((now - self.paused(now)).0)
    }

    /// That is `now` if no beat has ended it yet.
    pub(super) fn end_of_last_pause(&self, now: Time) -> Time {
        let is_over = self.paused_nanos(now) == self.paused.load(Acquire);
        if is_over { Time(self.last_pause_ended.load(Relaxed)) } else { now }
    }

    /// Shows that the server runs, and promises another beat within the [`BEAT_INTERVAL`].
    pub(crate) fn beat(&self) {
        let now = self.now();
        let paused = self.paused(now);
        if nanos(paused) > self.paused.load(Relaxed) {
            self.last_pause_ended.store(now.0, Relaxed);
            self.paused.store(nanos(paused), Release);
        }
        self.beat_due.store((now - paused + LONGEST_GAP).0, Release);
    }

    /// A time that follows `now`, and the calendar when that jumps. Only differences mean anything.
    pub(crate) fn calendar(&self, now: Time) -> CalendarTime {
        let time = CalendarTime(now.0) + CALENDAR_START;
        let gain = self.calendar_gain.load(Relaxed);
        let jump = Duration::from_millis(gain.unsigned_abs());
        if gain < 0 { time - jump } else { time + jump }
    }

    /// Takes a reading of the calendar, and returns true if that has jumped.
    pub(crate) fn follow_calendar(&self, date: SystemTime) -> bool {
        let (start, monotonic_start) = self.calendar_epoch;
        let gain = match date.duration_since(start + monotonic_start.elapsed()) {
            Ok(ahead) => ahead.as_millis() as i64,
            Err(behind) => -(behind.duration().as_millis() as i64),
        };
        let has_jumped = gain.abs_diff(self.calendar_gain.load(Relaxed)) >= LEAST_JUMP_MS;
        if has_jumped {
            self.calendar_gain.store(gain, Relaxed);
        }
        has_jumped
    }

    /// Takes back the promise of another beat.
    pub(crate) fn stop_beating(&self) {
        self.beat_due.store(u64::MAX, Release);
    }

    /// Like tokio's `timeout`, but pauses do not count.
    pub(crate) fn timeout<F: Future>(
        &self,
        limit: Duration,
        work: F,
    ) -> impl Future<Output = Result<F::Output, Elapsed>> {
        self.timeout_with_grace(move || limit, Duration::MAX, work)
    }

    /// Like [`timeout`](Self::timeout), but pauses add at most `grace` to the time that is left when they end.
    pub(crate) async fn timeout_with_grace<F: Future>(
        &self,
        limit: impl FnOnce() -> Duration,
        grace: Duration,
        work: F,
    ) -> Result<F::Output, Elapsed> {
        let mut work = pin!(work);
        // Most work is done at once, and needs no timer.
        if let Poll::Ready(output) = poll_fn(|cx| Poll::Ready(work.as_mut().poll(cx))).await {
            return Ok(output);
        }
        let start = self.now();
        let (mut deadline, mut paused) = (start + limit(), self.paused(start));
        loop {
            let elapsed = match timeout_at(self.instant_of(deadline), &mut work).await {
                Ok(output) => return Ok(output),
                Err(elapsed) => elapsed,
            };
            let now = self.now();
            let pause = self.paused(now).saturating_sub(paused);
            paused += pause;
            deadline = now + (deadline + pause - now).min(grace);
            if deadline <= now {
                return Err(elapsed);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_calendar_follows_a_jump_in_either_direction() {
        let (clock, hour) = (Clock::new(), Duration::from_secs(3600));
        let start = clock.calendar(clock.now());
        assert!(!clock.follow_calendar(SystemTime::now()));
        assert!(clock.follow_calendar(SystemTime::now() + hour));
        assert_eq!((clock.calendar(clock.now()) - start).as_secs_f32().round(), 3600.0);
        assert!(clock.follow_calendar(SystemTime::now() - hour));
        assert_eq!((start - clock.calendar(clock.now())).as_secs_f32().round(), 3600.0);
    }
}
