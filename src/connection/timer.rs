//! A connection's readings of the clock, and its one timer.

use crate::{clock::Clock, time::Time};
use std::{mem, pin::Pin, task::Context, time::Duration};
use tokio::time::{Sleep, sleep_until};

#[derive(Debug)]
pub(super) struct Timer {
    /// The latest reading. The clock is read once for each batch, not for each message.
    pub now: Time,
    /// The sum of the server's pauses at that reading.
    paused: Duration,
    sleep: Pin<Box<Sleep>>,
    /// `None` unless `sleep` will wake the actor.
    set_for: Option<Time>,
}

/// The time between two readings.
pub(super) struct Lap {
    pub length: Duration,
    /// How much of it the whole server stood still for.
    pub paused: Duration,
}

impl Timer {
    /// `paused` is the sum of the server's pauses from before the client could send anything.
    pub(super) fn start(clock: &Clock, paused: Duration) -> Self {
        let now = clock.now();
        Self { now, paused, sleep: Box::pin(sleep_until(clock.instant_of(now))), set_for: None }
    }

    #[inline(always)]
    pub(super) fn read(&mut self, clock: &Clock) -> Lap {
        let before = mem::replace(&mut self.now, clock.now());
        let paused_before = mem::replace(&mut self.paused, clock.paused(self.now));
        Lap { length: self.now - before, paused: self.paused.saturating_sub(paused_before) }
    }

    /// The latest reading, less the server's pauses.
    pub(super) fn running_time(&self) -> Duration {
        self.now - self.paused - Time::ZERO
    }

    /// Arranges a wake-up by `deadline`, and returns true if one has come.
    ///
    /// Every message moves the idle deadline, so a timer that is too early is left to fire.
    pub(super) fn poll_fired(
        &mut self,
        cx: &mut Context<'_>,
        clock: &Clock,
        deadline: Time,
    ) -> bool {
        let fired = match self.set_for {
            Some(set_for) if set_for <= deadline => self.sleep.is_elapsed(),
            _ => {
                self.set_for = Some(deadline);
                self.sleep.as_mut().reset(clock.instant_of(deadline));
                self.sleep.as_mut().poll(cx).is_ready()
            }
        };
        if fired {
            self.set_for = None;
        }
        fired
    }
}
