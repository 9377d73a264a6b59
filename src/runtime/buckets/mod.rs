//! Token buckets on governor, which are told the time.

mod table;

pub(crate) use table::{BucketTable, SharedBucket};

use crate::{config::Rate, runtime::time::Time};
use governor::{
    Quota, RateLimiter,
    clock::Clock,
    middleware::NoOpMiddleware,
    nanos::Nanos,
    state::{NotKeyed, StateStore},
};
use std::{cell::Cell, num::NonZeroU32, ops::RangeInclusive};

/// A token bucket of one rate.
#[derive(Debug)]
pub(crate) struct TokenBucket(RateLimiter<NotKeyed, FullAt, SetClock, NoOpMiddleware<Nanos>>);

impl TokenBucket {
    /// A bucket that is full from the time `full_at` on.
    ///
    /// The rate must be one that [`ConfigBuilder::build`](crate::ConfigBuilder::build) accepts.
    pub(crate) fn new(rate: Rate, full_at: Time) -> Self {
        let quota = Quota::with_period(rate.interval).expect("the interval is rounded up");
        let burst = NonZeroU32::new(rate.burst).expect("the configuration was checked");
        let state = FullAt(Cell::new(Nanos::new(full_at.0)));
        Self(RateLimiter::new(quota.allow_burst(burst), state, SetClock::default()))
    }

    /// Takes the first token that is there within `period`, and returns its time. If the next token
    /// comes later than that, it is left, and its time is the error.
    #[inline(always)]
    pub(crate) fn take(&mut self, period: RangeInclusive<Time>) -> Result<Time, Time> {
        let (earliest, latest) = period.into_inner();
        match self.take_at(earliest) {
            Err(next_token) if next_token <= latest => self.take_at(next_token),
            outcome => outcome,
        }
    }

    #[inline(always)]
    fn take_at(&mut self, time: Time) -> Result<Time, Time> {
        self.0.clock().0.set(Nanos::new(time.0));
        match self.0.check() {
            Ok(()) => Ok(time),
            Err(refusal) => Err(Time(refusal.earliest_possible().into())),
        }
    }

    fn into_full_at(self) -> Time {
        Time(self.0.into_state_store().0.get().into())
    }
}

/// When a bucket is full again. governor's own store would pay for atomics that nothing here needs.
#[derive(Debug)]
struct FullAt(Cell<Nanos>);

impl StateStore for FullAt {
    type Key = NotKeyed;

    #[inline(always)]
    fn measure_and_replace<T, F, E>(&self, _: &NotKeyed, measure: F) -> Result<T, E>
    where
        F: Fn(Option<Nanos>) -> Result<(T, Nanos), E>,
    {
        let (outcome, full_at) = measure(Some(self.0.get()))?;
        self.0.set(full_at);
        Ok(outcome)
    }
}

/// governor's own clock ignores simulated time and can step backwards between cores.
#[derive(Debug, Default)]
struct SetClock(Cell<Nanos>);

impl Clock for SetClock {
    type Instant = Nanos;

    fn now(&self) -> Nanos {
        self.0.get()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RATE: Rate = Rate::per_second(10, 2);

    fn ms(millis: u64) -> Time {
        Time(millis * 1_000_000)
    }

    #[test]
    fn it_gives_the_burst_at_once_and_then_the_rate() {
        let mut bucket = TokenBucket::new(RATE, Time::ZERO);
        let taken = [(); 5].map(|()| bucket.take(ms(5000)..=ms(5200)));
        assert_eq!(taken, [Ok(ms(5000)), Ok(ms(5000)), Ok(ms(5100)), Ok(ms(5200)), Err(ms(5300))]);
        assert_eq!(bucket.take(ms(5300)..=ms(5300)), Ok(ms(5300)), "a refusal cost a token");
    }
}
