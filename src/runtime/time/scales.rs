//! Points in time. Each scale has a type, so that two of different scales cannot be compared.
//!
//! They are nanoseconds, because every message costs a dozen sums and comparisons of times, which are
//! several times dearer on a `Duration`. Arithmetic stops at zero and at the maximum of 584 years.

use std::{
    ops::{Add, Sub},
    time::Duration,
};

macro_rules! scale {
    ($(#[$doc:meta])* $visibility:vis $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        $visibility struct $name(pub(crate) u64);

        impl From<Duration> for $name {
            /// The time that lies so long after the scale's start.
            #[inline]
            fn from(since_start: Duration) -> Self {
                Self(nanos(since_start))
            }
        }

        impl Add<Duration> for $name {
            type Output = Self;

            #[inline]
            fn add(self, length: Duration) -> Self {
                Self(self.0.saturating_add(nanos(length)))
            }
        }

        impl Sub<Duration> for $name {
            type Output = Self;

            #[inline]
            fn sub(self, length: Duration) -> Self {
                Self(self.0.saturating_sub(nanos(length)))
            }
        }

        impl Sub for $name {
            type Output = Duration;

            #[inline]
            fn sub(self, earlier: Self) -> Duration {
                Duration::from_nanos(self.0.saturating_sub(earlier.0))
            }
        }
    };
}

scale! {
    /// The time since the server was made. Tokens and timers go by it.
    pub Time
}

scale! {
    /// [`Time`] without the pauses of the whole server. Handshakes and the memory budget go by it.
    pub(crate) RunningTime
}

scale! {
    /// [`Time`] without all in which the server could do nothing for one connection, which includes
    /// its handler's blocking. That connection's deadlines go by it.
    pub ServedTime
}

scale! {
    /// [`Time`] with the calendar's jumps, such as a suspend. Sessions end by it.
    pub(crate) CalendarTime
}

impl Time {
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const MAX: Self = Self(u64::MAX);
}

#[inline]
pub(super) fn nanos(length: Duration) -> u64 {
    length.as_nanos() as u64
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
