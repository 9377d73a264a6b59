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

/// A token bucket that starts full. It is one number, because a server has several for each connection.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TokenBucket {
    /// When the bucket is full again.
    full_at: Nanos,
}

impl TokenBucket {
    /// Takes the first token that is there within `period`, and returns its time. If the next token
    /// comes later than that, it is left, and its time is the error.
    ///
    /// The rate must be one that [`ConfigBuilder::build`](crate::ConfigBuilder::build) accepts.
    #[inline]
    pub(crate) fn take(&mut self, rate: Rate, period: RangeInclusive<Time>) -> Result<Time, Time> {
        let (earliest, latest) = period.into_inner();
        match self.take_at(rate, earliest) {
            Err(next_token) if next_token <= latest => self.take_at(rate, next_token),
            outcome => outcome,
        }
    }

    #[inline(always)]
    fn take_at(&mut self, rate: Rate, time: Time) -> Result<Time, Time> {
        let quota = Quota::with_period(rate.interval).expect("the interval is rounded up");
        let burst = NonZeroU32::new(rate.burst).expect("the configuration was checked");
        let state = State(Cell::from_mut(&mut self.full_at));
        let limiter = RateLimiter::<_, _, _, NoOpMiddleware<Nanos>>::new(
            quota.allow_burst(burst),
            state,
            SetClock::default(),
        );
        limiter.clock().0.set(Nanos::new(time.0));
        match limiter.check() {
            Ok(()) => Ok(time),
            Err(refusal) => Err(Time(refusal.earliest_possible().into())),
        }
    }
}

/// Lends a bucket's number to governor. Its own store would pay for atomics that nothing here needs.
struct State<'a>(&'a Cell<Nanos>);

impl StateStore for State<'_> {
    type Key = NotKeyed;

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
#[derive(Default)]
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
        let mut bucket = TokenBucket::default();
        let taken = [(); 5].map(|()| bucket.take(RATE, ms(5000)..=ms(5200)));
        assert_eq!(taken, [Ok(ms(5000)), Ok(ms(5000)), Ok(ms(5100)), Ok(ms(5200)), Err(ms(5300))]);
        assert_eq!(bucket.take(RATE, ms(5300)..=ms(5300)), Ok(ms(5300)), "a refusal cost a token");
    }
}
