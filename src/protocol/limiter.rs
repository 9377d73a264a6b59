//! A connection's buckets, and the credit for time in which the server was not reading.

use crate::{
    buckets::Bucket,
    config::{Config, Rate},
};
use std::time::Duration;

/// After a pause TCP needs a few round trips to deliver what piled up.
const CATCH_UP: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(super) struct Limiter {
    shared: Bucket,
    /// Made on first use, so that an idle connection has none.
    by_type: Vec<(i32, Bucket)>,
    /// How late a message may be through the server's fault, if it is read before `caught_up`.
    lag: Duration,
    caught_up: Duration,
}

/// What a message gets from its bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Token {
    /// It has one.
    Now,
    /// There is none for this long.
    Refused { wait: Duration },
}

impl Limiter {
    /// Takes a token for a message of this type.
    pub(super) fn take(&mut self, config: &Config, type_number: i32, now: Duration) -> Token {
        let earliest = now.saturating_sub(self.lag(now));
        let (bucket, rate) = self.bucket_for(config, type_number);
        match bucket.take(rate, earliest..=now) {
            Ok(_) => Token::Now,
            Err(next_token) => Token::Refused { wait: next_token - now },
        }
    }

    /// Notes that nothing was read for the last `pause`, so that what piled up does not count as a burst.
    pub(super) fn credit_pause(&mut self, pause: Duration, now: Duration) {
        self.lag = self.lag(now.saturating_sub(pause)) + pause;
        self.caught_up = now + CATCH_UP;
    }

    /// How long before `now` a message may have been sent that the server only reads now.
    pub(super) fn lag(&self, now: Duration) -> Duration {
        if now < self.caught_up { self.lag } else { Duration::ZERO }
    }

    fn bucket_for(&mut self, config: &Config, type_number: i32) -> (&mut Bucket, Rate) {
        let Some(rate) = config.own_rate(type_number) else {
            return (&mut self.shared, config.rate);
        };
        let index = match self.by_type.iter().position(|(number, _)| *number == type_number) {
            Some(index) => index,
            None => {
                self.by_type.reserve_exact(1);
                self.by_type.push((type_number, Bucket::default()));
                self.by_type.len() - 1
            }
        };
        (&mut self.by_type[index].1, rate)
    }
}
