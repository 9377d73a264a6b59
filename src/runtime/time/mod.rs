//! A point in a server's life.

mod clock;

pub(crate) use clock::{BEAT_INTERVAL, CATCH_UP, Clock, LONGEST_GAP};

use std::{
    ops::{Add, Sub},
    time::Duration,
};

/// The nanoseconds since the server was made. Arithmetic on it stops at zero and at its maximum.
///
/// Every message costs a dozen sums and comparisons of times, which are several times dearer on a `Duration`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub(crate) u64);

impl Time {
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const MAX: Self = Self(u64::MAX);
}

impl From<Duration> for Time {
    /// The time that lies so long after the start. No setting comes near the limit of 584 years.
    #[inline]
    fn from(since_start: Duration) -> Self {
        Self(since_start.as_nanos() as u64)
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    #[inline]
    fn add(self, length: Duration) -> Self {
        Self(self.0.saturating_add(Self::from(length).0))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    #[inline]
    fn sub(self, length: Duration) -> Self {
        Self(self.0.saturating_sub(Self::from(length).0))
    }
}

impl Sub for Time {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arithmetic_stops_at_both_ends() {
        let second = Duration::from_secs(1);
        let time = Time::ZERO + second;
        assert_eq!((time - 2 * second, Time::MAX + second), (Time::ZERO, Time::MAX));
        assert_eq!((time - Time::ZERO, Time::ZERO - time), (second, Duration::ZERO));
    }
}
