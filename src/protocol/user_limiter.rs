//! One connection's use of its user's bucket.

use super::limiter::Token;
use crate::{
    config::{Config, Rate},
    runtime::{buckets::SharedBucket, time::Time},
};

#[derive(Debug, Default)]
pub(crate) struct UserLimiter {
    /// The time up to which this connection has had its tokens.
    paid_until: Time,
}

impl UserLimiter {
    /// Takes a token for a request that can have been `sent` from then on, and had its connection's
    /// token at `due`. A refusal never counts as a flood, since another device may have caused it.
    pub(crate) fn take(
        &mut self,
        bucket: &mut SharedBucket,
        rate: Rate,
        config: &Config,
        sent: Time,
        due: Time,
        now: Time,
    ) -> Token {
        let from = sent.max(self.paid_until);
        let remembered = config.idle_timeout.max(now - sent);
        if let Some(until) = bucket.take_overflow(rate, from, now, remembered) {
            self.paid_until = until;
            return Token::Now;
        }
        // What is earlier than the last token's interval has overflowed.
        let earliest = from.max(now - rate.interval);
        let latest = now.max(due + config.pace.unwrap_or_default());
        match bucket.take(rate, earliest..=latest) {
            Ok(at) => {
                self.paid_until = at;
                if at <= now { Token::Now } else { Token::At(at) }
            }
            // It has cost its connection a token, and the next try needs one too.
            Err(next_token) => Token::Refused {
                wait: (next_token - now).max(config.rate.interval),
                is_flood: false,
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::time::Duration;

    #[test]
    fn a_late_connection_gets_what_overflowed_while_another_took_its_share() {
        let (rate, config) = (Rate::per_second(10, 1), Config::default());
        let (mut bucket, [mut prompt, mut late]) =
            (SharedBucket::default(), [(); 2].map(|()| UserLimiter::default()));
        let at = |millis| Time::from(Duration::from_millis(millis));
        for now in [500, 1000].map(at) {
            assert_eq!(prompt.take(&mut bucket, rate, &config, now, now, now), Token::Now);
        }
        let granted = (0..).take_while(|_| {
            late.take(&mut bucket, rate, &config, at(0), at(1000), at(1000)) == Token::Now
        });
        // The burst and a second at the rate, less the two.
        assert_eq!(granted.count(), 1 + 10 - 2);
    }
}
