//! A connection's buckets.

use super::lateness::{Lateness, LongRun};
use crate::{
    config::{Config, Rate},
    runtime::{buckets::TokenBucket, time::Time},
    wire::proto::MessageType,
};
use std::{hint::cold_path, mem, time::Duration};

/// A `PING` needs no token if there has been no other for this long.
const HEARTBEAT_GAP: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(super) struct Limiter {
    shared: Meter,
    /// Made on first use, so that an idle connection has none.
    by_type: Box<[(i32, Meter)]>,
    pub opened: Time,
    /// The earliest time at which the last `PING` can have been sent, and the gap after it.
    free_ping_at: Time,
    /// The pushed messages whose ack has yet to come. The server has asked for those, so they are free.
    pub owed_acks: u32,
}

#[derive(Debug)]
struct Meter {
    bucket: TokenBucket,
    long_run: LongRun,
}

/// What a message gets from its bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Token {
    /// It has one.
    Now,
    /// It has reserved the one that comes at this time.
    At(Time),
    /// There is none for this long. `is_flood` is false if a delay on the way can explain that.
    Refused { wait: Duration, is_flood: bool },
}

impl Limiter {
    pub(super) fn new(rate: Rate, now: Time) -> Self {
        Self {
            shared: Meter::new(rate, now),
            by_type: Box::default(),
            opened: now,
            free_ping_at: now,
            owed_acks: 0,
        }
    }

    /// Takes a token for a message. One without a `size` is no well-formed envelope.
    #[inline(always)]
    pub(super) fn take(
        &mut self,
        config: &Config,
        type_number: i32,
        size: Option<usize>,
        now: Time,
        lateness: &mut Lateness,
    ) -> Token {
        let is_ping = size.is_some() && type_number == i32::from(MessageType::Ping);
        let size = size.unwrap_or(usize::MAX);
        if self.owed_acks > 0
            && type_number == i32::from(MessageType::MessageAck)
            && size <= config.max_ack_bytes
        {
            self.owed_acks -= 1;
            return Token::Now;
        }
        let earliest = lateness.earliest(now);
        let mut is_free = false;
        if is_ping {
            cold_path();
            is_free = self.free_ping_at <= now;
            self.free_ping_at = self.free_ping_at.clamp(earliest, now) + HEARTBEAT_GAP;
        }
        // A free one pays if it can. A client that gets no PONG takes the connection for dead.
        let latest = match config.pace {
            Some(pace) if !is_free => now + pace,
            _ => now,
        };
        let (meter, rate) = self.meter_for(config, type_number, size);
        lateness.count(rate.interval);
        let long_run = meter.long_run.plus(rate.interval, earliest, config.idle_timeout);
        let token = match meter.bucket.take(earliest..=latest) {
            Ok(at) if at <= now => Token::Now,
            Ok(at) => Token::At(at),
            Err(next_token) => {
                cold_path();
                let is_flood = long_run.0 > now + rate.interval * rate.burst;
                Token::Refused { wait: next_token - now, is_flood }
            }
        };
        if !matches!(token, Token::Refused { is_flood: true, .. }) {
            meter.long_run = long_run;
        }
        if is_free { Token::Now } else { token }
    }

    #[inline(always)]
    fn meter_for(&mut self, config: &Config, type_number: i32, size: usize) -> (&mut Meter, Rate) {
        match config.own_rate(type_number, size) {
            Some(rate) => (self.own_meter(type_number, rate), rate),
            None => (&mut self.shared, config.rate),
        }
    }

    fn own_meter(&mut self, type_number: i32, rate: Rate) -> &mut Meter {
        let index = match self.by_type.iter().position(|(number, _)| *number == type_number) {
            Some(index) => index,
            None => {
                let (known, new) = (mem::take(&mut self.by_type), Meter::new(rate, self.opened));
                self.by_type = known.into_iter().chain([(type_number, new)]).collect();
                self.by_type.len() - 1
            }
        };
        &mut self.by_type[index].1
    }
}

impl Meter {
    fn new(rate: Rate, opened: Time) -> Self {
        Self { bucket: TokenBucket::new(rate, Time::ZERO), long_run: LongRun(opened) }
    }
}
