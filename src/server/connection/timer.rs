//! A connection's readings of the clock, and its one timer.

use crate::runtime::time::{Clock, Time};
use std::{mem, pin::Pin, task::Context, time::Duration};
use tokio::time::{Sleep, sleep_until};

#[derive(Debug)]
pub(super) struct Timer {
    /// The latest reading. The clock is read once for each batch, not for each message.
    pub now: Time,
    /// The nanoseconds of the server's pauses at that reading.
    paused: u64,
    sleep: Pin<Box<Sleep>>,
    /// `None` unless `sleep` will wake the actor.
    set_for: Option<Time>,
}

impl Timer {
    /// `paused` is the sum of the server's pauses from before the client could send anything.
    pub(super) fn start(clock: &Clock, paused: u64) -> Self {
        let now = clock.now();
        Self { now, paused, sleep: Box::pin(sleep_until(clock.instant_of(now))), set_for: None }
    }

    /// Takes a reading. Returns for how long the whole server has stood still since the last, if at all.
    #[inline(always)]
    pub(super) fn read(&mut self, clock: &Clock) -> Option<Duration> {
        self.now = clock.now();
        let before = mem::replace(&mut self.paused, clock.paused_nanos(self.now));
        (self.paused > before).then(|| Duration::from_nanos(self.paused - before))
    }

    /// The latest reading, less the server's pauses.
    pub(super) fn running_time(&self) -> Duration {
        self.now - Time(self.paused)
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
