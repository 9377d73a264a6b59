//! What a client is not blamed for.
//!
//! **A message counts as sent at the earliest time at which it can have been sent.** Two things make
//! that earlier than its reading. The server may have left the socket unread, which [`Lateness`]
//! knows, and which earns tokens. Or the network may have held the message back, which nobody
//! knows: that earns none, but whatever the [`LongRun`] account covers is no offence.

use crate::runtime::time::{CATCH_UP, LONGEST_GAP, ServedTime, Time};
use std::{mem, time::Duration};

/// If the messages of one [`CATCH_UP`] would take this long at their rate, a backlog is still arriving.
/// The quarter more is beyond the jitter of a client that sends at the rate.
const STILL_ARRIVING: Duration = Duration::from_millis(1_250);

/// How far the server is behind with one socket.
#[derive(Debug, Default)]
pub struct Lateness {
    /// The nanoseconds in which the server could do nothing for it.
    stood_still: u64,
    backlog: Option<Box<Backlog>>,
}

/// Messages that may have piled up. TCP keeps most of them at the client, so they go on arriving
/// after the socket is first found empty.
#[derive(Debug)]
struct Backlog {
    /// How far the server was behind when it last found the socket empty.
    lag: Duration,
    /// The long delays since the last review, whose messages have had less time than that to come.
    recent: Duration,
    /// When the server last stopped reading.
    stopped: Time,
    /// When it found the socket empty after that.
    emptied: Option<Time>,
    /// When it will have listened for another [`CATCH_UP`].
    review_at: Time,
    /// The nanoseconds that the messages since the last review would have taken at their rate.
    at_rate: u64,
}

impl Lateness {
    /// The time that deadlines go by, which stands still when the server does.
    #[inline]
    pub fn served_time(&self, now: Time) -> ServedTime {
        ServedTime(now.0.saturating_sub(self.stood_still))
    }

    /// When the clock will show this served time, unless the server stands still before.
    #[inline]
    pub fn clock_time(&self, served: ServedTime) -> Time {
        Time(served.0.saturating_add(self.stood_still))
    }

    /// Notes time in which the server could do nothing for the connection.
    pub fn stand_still(&mut self, length: Duration) {
        self.stood_still += length.as_nanos() as u64;
    }

    /// Notes that the socket has not been read from the time `from` on.
    pub fn fall_behind(&mut self, from: Time) {
        self.review(from);
        match &mut self.backlog {
            Some(backlog) if backlog.emptied.is_none() => {}
            Some(backlog) => (backlog.stopped, backlog.emptied) = (from, None),
            None => {
                let (review_at, (lag, recent, emptied, at_rate)) =
                    (from + CATCH_UP, Default::default());
                let backlog = Backlog { lag, recent, stopped: from, emptied, review_at, at_rate };
                self.backlog = Some(Box::new(backlog));
            }
        }
    }

    /// Notes that the socket is empty.
    #[inline]
    pub fn catch_up(&mut self, now: Time) {
        if let Some(backlog) = &mut self.backlog
            && backlog.emptied.is_none()
        {
            backlog.emptied = Some(now);
            let delay = now - backlog.stopped;
            backlog.lag += delay;
            backlog.review_at = backlog.review_at + delay;
            if delay >= LONGEST_GAP {
                backlog.recent += delay;
            }
        }
    }

    /// The earliest time at which what is read `now` can have been sent, as far as that is the server's fault.
    #[inline(always)]
    pub fn earliest(&mut self, now: Time) -> Time {
        if self.backlog.as_ref().is_some_and(|backlog| now >= backlog.review_at) {
            self.review(now);
        }
        match self.backlog.as_deref() {
            None => now,
            Some(Backlog { emptied: None, stopped, lag, .. }) => *stopped - *lag,
            Some(Backlog { lag, .. }) => now - *lag,
        }
    }

    /// Counts a message whose rate allows one in each `interval`.
    #[inline]
    pub(super) fn count(&mut self, interval: Duration) {
        if let Some(backlog) = &mut self.backlog {
            backlog.at_rate = backlog.at_rate.saturating_add(interval.as_nanos() as u64);
        }
    }

    /// A backlog is still arriving for as long as messages come clearly faster than their rate.
    #[cold]
    fn review(&mut self, now: Time) {
        let Some(backlog) = &mut self.backlog else { return };
        let Some(emptied) = backlog.emptied.filter(|_| now >= backlog.review_at) else { return };
        let is_arriving = Duration::from_nanos(backlog.at_rate) >= STILL_ARRIVING
            && now < backlog.review_at + CATCH_UP;
        (backlog.review_at, backlog.at_rate) = (now + CATCH_UP, 0);
        let recent = mem::take(&mut backlog.recent).max(emptied - backlog.stopped);
        match is_arriving {
            true => {}
            false if now < emptied + CATCH_UP => backlog.lag = recent,
            false => self.backlog = None,
        }
    }
}

/// The time by which a client that kept exactly to a limit would have done what this one has.
///
/// While that lies in the past, a stalled network can explain any burst.
#[derive(Clone, Copy, Debug)]
pub(super) struct LongRun(pub Time);

impl LongRun {
    /// The account after something that the limit allows once in each `cost`. A client saves up for
    /// the idle timeout at most, because no network holds a message for longer and keeps its connection.
    #[inline]
    pub(super) fn plus(self, cost: Duration, earliest: Time, idle_timeout: Duration) -> Self {
        Self(self.0.max(earliest - idle_timeout) + cost)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// When the credit for ten unread seconds ends, if messages then come at this percentage of the rate.
    fn credit_ends(percent: u32) -> Option<Time> {
        let mut lateness = Lateness::default();
        lateness.fall_behind(Time::ZERO);
        lateness.catch_up(Time::from(10 * SECOND));
        (100..200).map(|tenths| Time::from(SECOND / 10 * tenths)).find(|&now| {
            let has_ended = lateness.earliest(now) == now;
            lateness.count(SECOND / 1000 * percent);
            has_ended
        })
    }

    #[test]
    fn credit_lasts_while_a_backlog_arrives_and_a_client_at_the_rate_keeps_none() {
        let soon = Some(Time::from(11 * SECOND));
        assert_eq!([99, 110, 130].map(credit_ends), [soon, soon, None]);
    }

    #[test]
    fn long_delays_keep_their_credit_for_a_second_whatever_comes_around_them() {
        let (mut lateness, mut now) = (Lateness::default(), Time::ZERO);
        for (unread, listened) in [(1, 900), (5000, 40), (5000, 40), (1, 40), (1, 800)] {
            lateness.fall_behind(now);
            now = now + Duration::from_millis(unread);
            lateness.catch_up(now);
            now = now + Duration::from_millis(listened);
        }
        assert!(now - lateness.earliest(now) >= 10 * SECOND);
        assert_eq!(lateness.earliest(now + 2 * SECOND), now + 2 * SECOND);
    }

    #[test]
    fn short_delays_that_never_stop_save_nothing_up() {
        let mut lateness = Lateness::default();
        for now in (1..1000).map(|tenths| Time::from(SECOND / 10 * tenths)) {
            lateness.fall_behind(now - SECOND / 100);
            lateness.catch_up(now);
            assert!(now - lateness.earliest(now) < SECOND / 5);
        }
    }
}
