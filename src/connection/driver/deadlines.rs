//! Every deadline of a connection.

use super::{Call, Driver};
use crate::{
    clock::LONGEST_GAP,
    connection::{
        state::{Event, State},
        timer::Pause,
    },
    error::DisconnectReason,
    queue::Severity,
};
use std::{task::Context, time::Duration};

impl Driver {
    /// Reads the clock.
    pub(in crate::connection) fn tick(&mut self) -> Duration {
        if let Some(pause) = self.timer.tick(&self.context.clock) {
            self.make_up_for(pause);
        }
        self.timer.now
    }

    /// Sees to it that a pause costs the client nothing: every deadline moves, and what has piled
    /// up in the socket counts as sent during the pause.
    fn make_up_for(&mut self, pause: Pause) {
        let now = self.timer.now;
        let length = match pause {
            Pause::Blocked(length) => {
                self.protocol.credit_pause(length, now);
                length
            }
            Pause::Server(length) => {
                // After an older pause nothing was waiting, or the actor would have been woken.
                if !self.context.clock.lag(now).is_zero() {
                    self.protocol.credit_pause(length + LONGEST_GAP, now);
                }
                if let Call::Pending { deadline } = &mut self.call {
                    *deadline += length;
                }
                length
            }
        };
        self.protocol.postpone_deadlines(length, now);
        if let Some(since) = &mut self.blocked_since {
            *since += length;
        }
        if let State::Closing { deadline, .. } = &mut self.state {
            *deadline += length;
        }
    }

    /// Acts on the deadlines that have passed, or waits for the next. Returns whether the timer fired.
    pub(super) fn enforce_deadlines(&mut self, cx: &mut Context<'_>) -> bool {
        let deadlines = [
            self.protocol_deadline(),
            self.write_deadline(),
            self.closing_deadline(),
            self.call_deadline(),
            self.pacing_deadline(),
            self.memory_deadline(),
        ];
        let Some(first) = earliest(deadlines) else { return false };
        if !self.timer.poll_fired(cx, &self.context.clock, first) {
            return false;
        }
        let now = self.tick();
        let has_passed = |deadline: Option<Duration>| deadline.is_some_and(|at| at <= now);
        if has_passed(self.protocol_deadline()) {
            self.queue.close(self.protocol.expiry());
        }
        if has_passed(self.write_deadline()) || has_passed(self.closing_deadline()) {
            match self.state {
                State::Open => self.close(DisconnectReason::SlowReader),
                _ => self.transition(Event::GaveUp),
            }
        }
        if has_passed(self.call_deadline()) {
            self.call = Call::Overdue;
        }
        true
    }

    /// For the login, the session and idleness. It holds for as long as requests are served.
    fn protocol_deadline(&self) -> Option<Duration> {
        if self.state.has_reached(Severity::DropRequests) { None } else { self.protocol.deadline() }
    }

    fn write_deadline(&self) -> Option<Duration> {
        self.blocked_since.map(|since| since + self.context.config.write_timeout)
    }

    fn closing_deadline(&self) -> Option<Duration> {
        match self.state {
            State::Closing { deadline, .. } => Some(deadline),
            State::Open | State::Closed(_) => None,
        }
    }

    fn pacing_deadline(&self) -> Option<Duration> {
        if self.read_ahead.is_empty() || self.replies_are_backed_up() {
            return None;
        }
        earliest([self.read_ahead.next_due(), self.read_ahead.held_until()])
    }

    fn call_deadline(&self) -> Option<Duration> {
        match self.call {
            Call::Pending { deadline } => Some(deadline),
            Call::None | Call::Overdue => None,
        }
    }
}

fn earliest<const N: usize>(deadlines: [Option<Duration>; N]) -> Option<Duration> {
    deadlines.into_iter().flatten().min()
}
