//! A rate limit for log lines.

use governor::{
    Quota, RateLimiter,
    clock::MonotonicClock,
    middleware::NoOpMiddleware,
    state::{InMemoryState, NotKeyed},
};
use std::{
    num::NonZeroU32,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Instant,
};

const LINES: Quota =
    Quota::per_second(NonZeroU32::new(10).unwrap()).allow_burst(NonZeroU32::new(50).unwrap());

#[derive(Debug)]
pub(crate) struct LogBudget {
    lines: RateLimiter<NotKeyed, InMemoryState, MonotonicClock, NoOpMiddleware<Instant>>,
    skipped: AtomicU64,
}

/// How many lines were left out before this one. As a `tracing` field, `None` prints nothing.
pub(crate) type Skipped = Option<u64>;

impl LogBudget {
    pub(crate) fn new() -> Self {
        Self {
            lines: RateLimiter::direct_with_clock(LINES, MonotonicClock),
            skipped: AtomicU64::new(0),
        }
    }

    /// `Some` if a line may be written.
    pub(crate) fn spend(&self) -> Option<Skipped> {
        if self.lines.check().is_err() {
            self.skipped.fetch_add(1, Relaxed);
            return None;
        }
        Some(Some(self.skipped.swap(0, Relaxed)).filter(|&count| count > 0))
    }
}
