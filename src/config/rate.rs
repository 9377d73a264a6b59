//! How often something may happen.

use std::time::Duration;

/// The size and refill speed of a token bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub(crate) count: u32,
    pub(super) per: Duration,
    /// The time between tokens, rounded up so that the rate is never exceeded.
    pub(crate) interval: Duration,
    pub(crate) burst: u32,
}

impl Rate {
    /// `count` messages a second, of which `burst` may come at once.
    pub const fn per_second(count: u32, burst: u32) -> Self {
        Self::new(count, Duration::from_secs(1), burst)
    }

    /// `count` messages a minute, of which `burst` may come at once.
    pub const fn per_minute(count: u32, burst: u32) -> Self {
        Self::new(count, Duration::from_secs(60), burst)
    }

    /// The same rate with another burst.
    #[must_use]
    pub const fn with_burst(self, burst: u32) -> Self {
        Self { burst, ..self }
    }

    /// How many messages may come at once.
    pub const fn burst(self) -> u32 {
        self.burst
    }

    /// The time between two messages at this rate.
    pub const fn interval(self) -> Duration {
        self.interval
    }

    const fn new(count: u32, per: Duration, burst: u32) -> Self {
        // A count of 0 is refused when the configuration is built.
        let divisor = if count == 0 { 1 } else { count as u64 };
        let interval = Duration::from_nanos((per.as_nanos() as u64).div_ceil(divisor));
        Self { count, per, interval, burst }
    }

    pub(crate) fn check(self) -> Result<(), &'static str> {
        if self.count == 0 {
            Err("must allow at least 1 message")
        } else if self.burst == 0 {
            Err("needs a burst of at least 1")
        } else if self.interval * self.burst > super::LONGEST_WAIT * 200 {
            // governor counts nanoseconds in 64 bits.
            Err("has a burst that takes over 200 years to refill")
        } else {
            Ok(())
        }
    }
}
