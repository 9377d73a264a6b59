//! A connection's time, and every deadline in it.

use super::{Driver, Outflow};
use crate::{
    runtime::time::{CATCH_UP, Pause, ServedTime, Time},
    wire::{
        error::{DisconnectReason, ErrorCode},
        message::Closing,
    },
};
use std::{task::Context, time::Duration};

/// Work this long has kept the actor from its socket, so that messages piled up unread.
const BLOCKING: Duration = Duration::from_millis(1);
/// No ordinary work takes this long, and other connections on the thread notice it.
const BLOCKING_WORTH_A_WARNING: Duration = Duration::from_secs(1);

/// What happens when a time is up.
#[derive(Clone, Copy)]
enum Alarm {
    Close(DisconnectReason),
    SessionEnds,
    StopWaitingForReplies,
    GiveUpOutput,
    CallIsOverdue,
    /// The next round finds something to do.
    LookAgain,
}

impl Driver {
    /// Reads the clock if the actor has been waiting.
    #[inline(always)]
    pub(super) fn resume(&mut self) {
        if self.turn.is_parked() {
            self.tick();
        }
    }

    /// Reads the clock, and forgives the client the time in which its socket was left unread.
    pub(crate) fn tick(&mut self) {
        let (before, pause) = (self.clock.now(), self.clock.read(&self.shared.context().clock));
        match (self.turn.resumed(), pause) {
            // While the actor waits, only a pause of the whole server keeps it from its socket.
            (true, Some(pause)) => self.forgive_pause(pause),
            // Its work is mostly the handler's, which may have blocked the thread.
            (false, _) if self.clock.now() >= before + BLOCKING => {
                self.forgive_blocking(self.clock.now() - before)
            }
            _ => {}
        }
    }

    #[cold]
    fn forgive_pause(&mut self, pause: Pause) {
        self.protocol.lateness.stand_still(pause.length);
        // After an older pause nothing was waiting, or the actor would have been woken.
        if self.clock.now() < pause.ended + CATCH_UP {
            self.protocol.lateness.fall_behind(self.clock.now() - pause.longest());
        }
    }

    #[cold]
    fn forgive_blocking(&mut self, length: Duration) {
        if length >= BLOCKING_WORTH_A_WARNING {
            let what = format_args!(
                "a call has blocked its thread for {length:.1?}; give such work to spawn_blocking"
            );
            self.context().telemetry.trouble(self.shared.address(), &what);
        }
        self.protocol.lateness.stand_still(length);
        self.protocol.lateness.fall_behind(self.clock.now() - length);
        self.call.blocked_thread(length);
    }

    /// The time that deadlines go by.
    pub(super) fn served_time(&self) -> ServedTime {
        self.protocol.lateness.served_time(self.clock.now())
    }

    /// Acts on a deadline that has passed, or waits for the next. Returns whether the timer fired.
    pub(super) fn enforce_deadlines(&mut self, cx: &mut Context<'_>) -> bool {
        let Some((at, alarm)) = self.next_alarm() else { return false };
        if at > self.clock.now() {
            let fired = self.timer.poll_fired(cx, &self.shared.context().clock, at);
            if fired {
                self.tick();
            }
            return fired;
        }
        match alarm {
            Alarm::Close(reason) => self.close(reason),
            Alarm::SessionEnds => {
                self.login.expired();
                self.shared.close(Closing::fatal(
                    DisconnectReason::SessionExpired,
                    ErrorCode::EXPIRED_SESSION,
                ));
            }
            Alarm::StopWaitingForReplies => self.shared.replies_ended(),
            Alarm::GiveUpOutput => self.shared.output_lost(),
            Alarm::CallIsOverdue => self.call.timed_out(),
            Alarm::LookAgain => {}
        }
        true
    }

    /// The first alarm, with its time by the clock.
    fn next_alarm(&self) -> Option<(Time, Alarm)> {
        let (now, lateness, mut first) = (self.clock.now(), &self.protocol.lateness, None);
        let mut consider = |at: Time, alarm| {
            let at = at.max(now);
            if first.is_none_or(|(earliest, _)| at < earliest) {
                first = Some((at, alarm));
            }
        };
        if let (None, Some((at, reason))) = (self.lifecycle.order(), self.protocol.deadline()) {
            consider(lateness.clock_time(at), Alarm::Close(reason));
        }
        if let Some(at) = self.login.expiry() {
            consider(now + (at - self.context().clock.calendar(now)), Alarm::SessionEnds);
        }
        if let Some(since) = self.backpressure.blocked_since() {
            let alarm = match self.lifecycle.order() {
                None => Alarm::Close(DisconnectReason::SlowReader),
                Some(_) => Alarm::GiveUpOutput,
            };
            consider(lateness.clock_time(since + self.config().write_timeout), alarm);
        }
        match self.lifecycle.outflow() {
            Outflow::Open | Outflow::Ended => {}
            Outflow::Owing { deadline } => {
                consider(lateness.clock_time(deadline), Alarm::StopWaitingForReplies)
            }
            Outflow::Draining { deadline }
            | Outflow::Flushing { deadline }
            | Outflow::Lingering { deadline } => {
                consider(lateness.clock_time(deadline), Alarm::GiveUpOutput)
            }
        }
        if let Some(deadline) = self.call.deadline() {
            consider(lateness.clock_time(deadline), Alarm::CallIsOverdue);
        }
        // What is due already waits for something else than the time.
        for due in [self.read_ahead.request_due(), self.read_ahead.answer_due()] {
            if let Some(due) = due.filter(|due| *due > now) {
                consider(due, Alarm::LookAgain);
            }
        }
        first
    }
}
