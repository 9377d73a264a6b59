//! A connection's buckets, and the credit for time in which the server was not reading.

use super::incoming::Parsed;
use crate::{
    buckets::Bucket,
    clock::CATCH_UP,
    config::{Config, Rate},
};
use std::time::Duration;

/// A `PING` needs no token if there has been no other for this long.
const HEARTBEAT_GAP: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(super) struct Limiter {
    shared: Meter,
    /// Made on first use, so that an idle connection has none.
    by_type: Vec<(i32, Meter)>,
    opened: Duration,
    last_ping: Option<Duration>,
    /// How late a message may be through the server's fault, if it is read before `caught_up`.
    lag: Duration,
    caught_up: Duration,
}

/// A bucket, and beside it the long-run account that tells a stalled network from a flood.
#[derive(Debug)]
struct Meter {
    bucket: Bucket,
    /// The time by which a client at exactly the rate would have sent what this one has.
    on_schedule_at: Duration,
}

/// What a message gets from its bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Token {
    /// It has one.
    Now,
    /// It has reserved the one that comes at this time.
    At(Duration),
    /// There is none for this long. `is_flood` is false if a delay on the way can explain that.
    Refused { wait: Duration, is_flood: bool },
}

impl Limiter {
    pub(super) fn new(now: Duration) -> Self {
        Self {
            shared: Meter::new(now),
            by_type: Vec::new(),
            opened: now,
            last_ping: None,
            lag: Duration::ZERO,
            caught_up: Duration::ZERO,
        }
    }

    /// Takes a token for a message.
    pub(super) fn take(&mut self, config: &Config, message: &Parsed, now: Duration) -> Token {
        if message.is_ping() {
            let previous = self.last_ping.replace(now);
            if previous.is_none_or(|at| at + HEARTBEAT_GAP <= now) {
                // It pays if it can. A client that gets no PONG takes the connection for dead.
                self.take_by(config, message, now, now);
                return Token::Now;
            }
        }
        self.take_by(config, message, now, now + config.pace.unwrap_or_default())
    }

    fn take_by(
        &mut self,
        config: &Config,
        message: &Parsed,
        now: Duration,
        latest: Duration,
    ) -> Token {
        let earliest = now.saturating_sub(self.lag(now));
        let (meter, rate) = self.meter_for(config, message);
        // No network holds a message for longer than the idle timeout and keeps its connection.
        let schedule = meter.on_schedule_at.max(earliest.saturating_sub(config.idle_timeout));
        let taken = meter.bucket.take(rate, earliest..=latest);
        let token = match taken {
            Ok(at) if at <= now => Token::Now,
            Ok(at) => Token::At(at),
            Err(next_token) => {
                let is_flood = schedule > now + rate.interval * (rate.burst - 1);
                Token::Refused { wait: next_token - now, is_flood }
            }
        };
        if !matches!(token, Token::Refused { is_flood: true, .. }) {
            meter.on_schedule_at = schedule + rate.interval;
        }
        // A long backlog takes its time to arrive, and the credit lasts while it is needed.
        if taken.is_ok_and(|at| earliest < at && at < now) {
            self.caught_up = now + CATCH_UP;
        }
        token
    }

    /// Notes that nothing was read for the last `pause`, so that what piled up does not count as a burst.
    pub(super) fn credit_pause(&mut self, config: &Config, pause: Duration, now: Duration) {
        // Pauses in a row add up, but an overload of hours must not buy a burst of hours.
        let earlier = self.lag(now.saturating_sub(pause));
        self.lag = (earlier + pause).min(config.idle_timeout.max(earlier).max(pause));
        self.caught_up = now + CATCH_UP;
    }

    /// How long before `now` a message may have been sent that the server only reads now.
    pub(super) fn lag(&self, now: Duration) -> Duration {
        if now < self.caught_up { self.lag } else { Duration::ZERO }
    }

    fn meter_for(&mut self, config: &Config, message: &Parsed) -> (&mut Meter, Rate) {
        let type_number = message.type_number();
        let Some(rate) = config.own_rate(type_number, message.size()) else {
            return (&mut self.shared, config.rate);
        };
        let index = match self.by_type.iter().position(|(number, _)| *number == type_number) {
            Some(index) => index,
            None => {
                self.by_type.reserve_exact(1);
                self.by_type.push((type_number, Meter::new(self.opened)));
                self.by_type.len() - 1
            }
        };
        (&mut self.by_type[index].1, rate)
    }
}

impl Meter {
    fn new(opened: Duration) -> Self {
        Self { bucket: Bucket::default(), on_schedule_at: opened }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// How many of `count` messages get a token at `now`.
    fn served(limiter: &mut Limiter, count: usize, now: Duration) -> usize {
        let config = Config::default();
        (0..count).filter(|_| limiter.take(&config, &Parsed::Text, now) == Token::Now).count()
    }

    #[test]
    fn credit_for_a_pause_lasts_while_a_backlog_needs_it() {
        let mut limiter = Limiter::new(Duration::ZERO);
        limiter.credit_pause(&Config::default(), 10 * SECOND, 10 * SECOND);
        // The backlog of 300 comes over a link that carries 100 a second.
        for tenth in 100..140 {
            assert_eq!(served(&mut limiter, 10, SECOND / 10 * tenth), 10);
        }
        assert_eq!(served(&mut limiter, 100, 30 * SECOND), 10);
    }

    #[test]
    fn pauses_in_a_row_add_up_to_the_idle_timeout() {
        let mut limiter = Limiter::new(Duration::ZERO);
        for pause in 1..=1000 {
            limiter.credit_pause(&Config::default(), SECOND, SECOND * pause);
            assert_eq!(limiter.lag(SECOND * pause), SECOND * pause.min(90));
        }
    }
}
