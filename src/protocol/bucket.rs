//! A governor bucket that is told the time.

use crate::config::Rate;
use governor::{
    Quota, RateLimiter,
    clock::Clock,
    middleware::NoOpMiddleware,
    nanos::Nanos,
    state::{InMemoryState, NotKeyed},
};
use std::{
    num::NonZeroU32,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

/// A token bucket, full at time zero.
#[derive(Debug)]
pub(super) struct Bucket(RateLimiter<NotKeyed, InMemoryState, SetClock, NoOpMiddleware<Nanos>>);

impl Bucket {
    /// A bucket for a rate that [`ConfigBuilder::build`](crate::ConfigBuilder::build) accepts.
    pub(super) fn new(rate: Rate) -> Self {
        let quota = Quota::with_period(rate.interval()).expect("the interval is rounded up");
        let burst = NonZeroU32::new(rate.burst).expect("the configuration was checked");
        Self(RateLimiter::direct_with_clock(quota.allow_burst(burst), SetClock::default()))
    }

    /// Takes a token for a message that arrived at some time from `earliest` to `now`, giving it the
    /// benefit of the doubt. Without a token, says how long after `now` there will be one.
    pub(super) fn take(&mut self, earliest: Duration, now: Duration) -> Result<(), Duration> {
        let Err(next_token) = self.take_at(earliest) else { return Ok(()) };
        let outcome = if next_token <= now { self.take_at(next_token) } else { Err(next_token) };
        outcome.map_err(|next_token| next_token.saturating_sub(now))
    }

    fn take_at(&mut self, time: Duration) -> Result<(), Duration> {
        self.0.clock().0.store(time.as_nanos() as u64, Relaxed);
        self.0.check().map_err(|refusal| refusal.earliest_possible().into())
    }
}

/// governor's own clock ignores simulated time and can step backwards between cores.
#[derive(Debug, Default)]
struct SetClock(AtomicU64);

impl Clock for SetClock {
    type Instant = Nanos;

    fn now(&self) -> Nanos {
        self.0.load(Relaxed).into()
    }
}
