//! A connection's readings of the clock, and its one timer.

use crate::clock::Clock;
use std::{
    mem,
    pin::{Pin, pin},
    task::Context,
    time::Duration,
};
use tokio::{
    task::coop::unconstrained,
    time::{Sleep, sleep_until},
};

/// Work this long has kept the actor from its socket, so that messages piled up unread.
const BLOCKING: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub(super) struct Timer {
    /// The latest reading. The clock is read once for each batch, not for each message.
    pub now: Duration,
    /// The actor has waited since that reading.
    pub has_waited: bool,
    /// The sum of the server's pauses at that reading.
    paused: Duration,
    sleep: Pin<Box<Sleep>>,
    /// `None` unless `sleep` will wake the actor.
    set_for: Option<Duration>,
}

/// Time in which the connection was not served.
pub(super) enum Pause {
    /// The actor's own work, which is mostly its handler's, blocked the thread.
    Blocked(Duration),
    /// The whole server stood still while the actor waited.
    Server(Duration),
}

impl Timer {
    /// `paused` is the sum of the server's pauses from before the client could send anything.
    pub(super) fn start(clock: &Clock, paused: Duration) -> Self {
        let now = clock.now();
        let sleep = Box::pin(sleep_until(clock.instant_of(now)));
        Self { now, has_waited: true, paused, sleep, set_for: None }
    }

    /// Reads the clock, and returns the pause since the last reading if there was one.
    pub(super) fn tick(&mut self, clock: &Clock) -> Option<Pause> {
        let before = mem::replace(&mut self.now, clock.now());
        let paused_before = mem::replace(&mut self.paused, clock.paused(self.now));
        if mem::take(&mut self.has_waited) {
            (self.paused > paused_before).then(|| Pause::Server(self.paused - paused_before))
        } else {
            (self.now >= before + BLOCKING).then(|| Pause::Blocked(self.now - before))
        }
    }

    /// The latest reading, less the server's pauses.
    pub(super) fn running_time(&self) -> Duration {
        self.now.saturating_sub(self.paused)
    }

    /// Notes that the actor is about to wait.
    pub(super) fn park(&mut self) {
        self.has_waited = true;
    }

    /// Arranges a wake-up by `deadline`, and returns true if one has come.
    ///
    /// Every message moves the idle deadline, so a timer that is too early is left to fire.
    pub(super) fn poll_fired(
        &mut self,
        cx: &mut Context<'_>,
        clock: &Clock,
        deadline: Duration,
    ) -> bool {
        let fired = match self.set_for {
            Some(set_for) if set_for <= deadline => self.sleep.is_elapsed(),
            _ => {
                self.set_for = Some(deadline);
                self.sleep.as_mut().reset(clock.instant_of(deadline));
                // The waker is registered only this once, so tokio's budget must not skip it.
                pin!(unconstrained(self.sleep.as_mut())).poll(cx).is_ready()
            }
        };
        if fired {
            self.set_for = None;
        }
        fired
    }
}
