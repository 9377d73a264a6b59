//! A connection's buckets, and the allowance for time in which the server was not reading.

use super::bucket::Bucket;
use crate::config::Config;
use std::{ops::Range, time::Duration};

/// After a pause TCP needs a few round trips to deliver what piled up.
const CATCH_UP: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Limiter {
    shared: Bucket,
    /// Made on first use, so that an idle connection has none.
    by_type: Vec<(i32, Bucket)>,
    /// How late a message may be through the server's fault, if it is read before `caught_up`.
    lag: Duration,
    caught_up: Duration,
}

impl Limiter {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            shared: Bucket::new(config.rate),
            by_type: Vec::new(),
            lag: Duration::ZERO,
            caught_up: Duration::ZERO,
        }
    }

    /// Takes a token, or says how long it takes until there is one.
    pub(super) fn take(
        &mut self,
        config: &Config,
        type_number: i32,
        now: Duration,
    ) -> Result<(), Duration> {
        let earliest = if now < self.caught_up { now.saturating_sub(self.lag) } else { now };
        let Some(&(_, rate)) = config.type_rates.iter().find(|(number, _)| *number == type_number)
        else {
            return self.shared.take(earliest, now);
        };
        let index =
            self.by_type.iter().position(|(number, _)| *number == type_number).unwrap_or_else(
                || {
                    self.by_type.reserve_exact(1);
                    self.by_type.push((type_number, Bucket::new(rate)));
                    self.by_type.len() - 1
                },
            );
        self.by_type[index].1.take(earliest, now)
    }

    /// Notes that nothing was read during `pause`, so that what piled up does not count as a burst.
    pub(super) fn excuse(&mut self, pause: Range<Duration>) {
        let earlier_lag = if pause.start < self.caught_up { self.lag } else { Duration::ZERO };
        self.lag = earlier_lag + pause.end.saturating_sub(pause.start);
        self.caught_up = pause.end + CATCH_UP;
    }
}
