//! Decides when the upstream is asked for a sign of life, and when it is dead.
//!
//! It counts ticks and reads no clock, so a pause of the gateway's own is one tick however long it is.

use std::time::Duration;

/// The ticks in the upstream's timeout.
pub const TICKS: u32 = 4;
/// A ping goes behind this many unanswered envelopes, so that an upstream which works slowly
/// through thousands of acknowledgements is still heard from.
const ENVELOPES_PER_PING: usize = 64;
/// The client's heartbeats end at the gateway, so an upstream with an idle timeout needs ours.
const HEARTBEAT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Liveness {
    ticks_unheard: u32,
    ticks_blocked: u32,
    envelopes_unanswered: usize,
    since_envelope: Duration,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    None,
    /// Send a WebSocket ping.
    Ping,
    /// Send a `PING` envelope.
    Heartbeat,
    GiveUp,
}

impl Liveness {
    pub fn heard(&mut self) {
        (self.ticks_unheard, self.envelopes_unanswered) = (0, 0);
    }

    pub fn wrote(&mut self) {
        self.ticks_blocked = 0;
    }

    pub fn sent_envelopes(&mut self, count: usize) -> Action {
        self.since_envelope = Duration::ZERO;
        self.envelopes_unanswered += count;
        if self.envelopes_unanswered < ENVELOPES_PER_PING {
            return Action::None;
        }
        self.envelopes_unanswered = 0;
        Action::Ping
    }

    pub fn tick(&mut self, length: Duration, is_blocked: bool) -> Action {
        self.ticks_unheard += 1;
        self.ticks_blocked = if is_blocked { self.ticks_blocked + 1 } else { 0 };
        self.since_envelope += length;
        if self.ticks_unheard >= TICKS || self.ticks_blocked >= TICKS {
            Action::GiveUp
        } else if self.ticks_unheard == TICKS / 2 {
            Action::Ping
        } else if self.since_envelope >= HEARTBEAT {
            self.since_envelope = Duration::ZERO;
            Action::Heartbeat
        } else {
            Action::None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Action::*, *};

    const TICK: Duration = Duration::from_secs(5);

    #[test]
    fn a_silent_upstream_is_pinged_and_then_given_up() {
        let mut liveness = Liveness::default();
        assert_eq!([(); 4].map(|()| liveness.tick(TICK, false)), [None, Ping, None, GiveUp]);
    }

    #[test]
    fn one_that_talks_gets_heartbeats_and_is_given_up_only_if_it_does_not_read() {
        let mut liveness = Liveness::default();
        let mut tick = |is_blocked| {
            liveness.heard();
            liveness.tick(TICK, is_blocked)
        };
        assert_eq!([false; 6].map(&mut tick), [None, None, None, None, None, Heartbeat]);
        assert_eq!([true; 4].map(&mut tick), [None, None, None, GiveUp]);
    }

    #[test]
    fn pings_are_spread_through_a_run_of_unanswered_envelopes() {
        let mut liveness = Liveness::default();
        assert_eq!((0..640).filter(|_| liveness.sent_envelopes(1) == Ping).count(), 10);
    }
}
