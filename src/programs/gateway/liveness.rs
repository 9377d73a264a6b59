//! Decides when the upstream is asked for a sign of life, and when it is dead.
//!
//! **It is dead only when it has left a ping unanswered, or output unread, for the whole timeout.**
//! Running time counts, so a pause of the gateway's own does not.

use crate::runtime::time::RunningTime;
use std::time::Duration;

/// A ping goes behind this many unanswered envelopes, so that an upstream which works slowly
/// through thousands of acknowledgements is still heard from.
const ENVELOPES_PER_PING: usize = 64;
/// The client's heartbeats end at the gateway, so an upstream with an idle timeout needs ours.
const HEARTBEAT: Duration = Duration::from_secs(30);

pub struct Liveness {
    timeout: Duration,
    silence: Silence,
    blocked_since: Option<RunningTime>,
    last_envelope: RunningTime,
    envelopes_unanswered: usize,
}

#[derive(Clone, Copy)]
enum Silence {
    Since(RunningTime),
    PingedAt(RunningTime),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Send a WebSocket ping.
    Ping,
    /// Send a `PING` envelope.
    Heartbeat,
    GiveUp,
}

impl Liveness {
    pub fn new(timeout: Duration, now: RunningTime) -> Self {
        Self {
            timeout,
            silence: Silence::Since(now),
            blocked_since: None,
            last_envelope: now,
            envelopes_unanswered: 0,
        }
    }

    pub fn heard(&mut self, now: RunningTime) {
        (self.silence, self.envelopes_unanswered) = (Silence::Since(now), 0);
    }

    /// Some output is left unwritten.
    pub fn blocked(&mut self, has_progressed: bool, now: RunningTime) {
        if has_progressed || self.blocked_since.is_none() {
            self.blocked_since = Some(now);
        }
    }

    pub fn flushed(&mut self) {
        self.blocked_since = None;
    }

    /// Returns whether a ping is to follow them.
    pub fn sent_envelopes(&mut self, count: usize, now: RunningTime) -> bool {
        self.last_envelope = now;
        self.envelopes_unanswered += count;
        let needs_ping = self.envelopes_unanswered >= ENVELOPES_PER_PING;
        if needs_ping {
            self.envelopes_unanswered = 0;
        }
        needs_ping
    }

    /// The action that is due, or else when to ask again. Nothing that happens until then makes one due sooner.
    pub fn check(&mut self, now: RunningTime) -> Result<Action, RunningTime> {
        let quiet_time = self.timeout / 2;
        let of_silence = match self.silence {
            Silence::Since(since) => (since + quiet_time, Action::Ping),
            Silence::PingedAt(at) => (at + self.timeout, Action::GiveUp),
        };
        let of_output = (self.blocked_since.unwrap_or(now) + self.timeout, Action::GiveUp);
        let heartbeat = (self.last_envelope + HEARTBEAT, Action::Heartbeat);
        let (at, action) = [of_silence, of_output, heartbeat]
            .into_iter()
            .min_by_key(|(at, _)| *at)
            .expect("there are three");
        match action {
            // It may be heard at once, and then fall silent.
            _ if at > now => return Err(at.min(now + quiet_time)),
            Action::Ping => self.silence = Silence::PingedAt(now),
            Action::Heartbeat => self.last_envelope = now,
            Action::GiveUp => {}
        }
        Ok(action)
    }
}

#[cfg(test)]
mod tests {
    use super::{Action::*, *};

    /// The actions of the first 100 s, each with its second. `each_check` is what happens before a check.
    fn actions(
        timeout: u64,
        each_check: impl Fn(&mut Liveness, RunningTime),
    ) -> Vec<(u64, Action)> {
        let (mut now, mut actions) = (RunningTime(0), Vec::new());
        let mut liveness = Liveness::new(Duration::from_secs(timeout), now);
        while let second @ ..100 = (now - RunningTime(0)).as_secs()
            && !matches!(actions.last(), Some((_, GiveUp)))
        {
            each_check(&mut liveness, now);
            match liveness.check(now) {
                Ok(action) => actions.push((second, action)),
                Err(next) => now = next,
            }
        }
        actions
    }

    #[test]
    fn a_silent_upstream_has_the_whole_timeout_to_answer_its_ping() {
        assert_eq!(actions(10, |_, _| {}), [(5, Ping), (15, GiveUp)]);
        assert_eq!(
            actions(60, |_, _| {}),
            [(30, Ping), (30, Heartbeat), (60, Heartbeat), (90, GiveUp)]
        );
    }

    #[test]
    fn one_that_talks_gets_heartbeats_and_is_given_up_only_if_it_does_not_read() {
        assert_eq!(
            actions(120, Liveness::heard),
            [(30, Heartbeat), (60, Heartbeat), (90, Heartbeat)]
        );
        let talks = |has_progressed| {
            move |liveness: &mut Liveness, now| {
                liveness.heard(now);
                liveness.blocked(has_progressed, now);
            }
        };
        assert_eq!(actions(20, talks(false)), [(20, GiveUp)]);
        assert_eq!(actions(20, talks(true)).last(), Some(&(90, Heartbeat)));
    }

    #[test]
    fn pings_are_spread_through_a_run_of_unanswered_envelopes() {
        let mut liveness = Liveness::new(HEARTBEAT, RunningTime(0));
        assert_eq!((0..640).filter(|_| liveness.sent_envelopes(1, RunningTime(0))).count(), 10);
    }
}
