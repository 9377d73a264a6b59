//! A connection's clock and its one timer.

use std::{
    pin::{Pin, pin},
    task::Context,
    time::Duration,
};
use tokio::{
    task::coop::unconstrained,
    time::{Instant, Sleep, sleep_until},
};

/// Work this long has kept the actor from its socket, so that messages piled up unread.
const BLOCKING: Duration = Duration::from_millis(1);

/// Tells the time since the connection opened.
#[derive(Debug)]
pub(super) struct Timer {
    opened: Instant,
    /// The latest reading. The clock is read once for each batch, not for each message.
    pub now: Duration,
    /// The actor has waited since that reading.
    pub has_waited: bool,
    sleep: Pin<Box<Sleep>>,
    /// `None` unless `sleep` will wake the actor.
    set_for: Option<Duration>,
}

impl Timer {
    pub(super) fn start() -> Self {
        let opened = Instant::now();
        let sleep = Box::pin(sleep_until(opened));
        Self { opened, now: Duration::ZERO, has_waited: true, sleep, set_for: None }
    }

    /// Reads the clock. Returns how long the actor was held up since the last reading, if it was.
    pub(super) fn tick(&mut self) -> Option<Duration> {
        let before = self.now;
        self.now = self.opened.elapsed();
        let elapsed = self.now.saturating_sub(before);
        let was_working = !std::mem::take(&mut self.has_waited);
        (was_working && elapsed >= BLOCKING).then_some(elapsed)
    }

    /// Notes that the actor is about to wait.
    pub(super) fn park(&mut self) {
        self.has_waited = true;
    }

    pub(super) fn time_of(&self, instant: Instant) -> Duration {
        instant.duration_since(self.opened)
    }

    /// Arranges a wake-up by `deadline`, and returns true if one has come.
    ///
    /// Every message moves the idle deadline, so a timer that is too early is left to fire.
    pub(super) fn poll_fired(&mut self, cx: &mut Context<'_>, deadline: Duration) -> bool {
        let fired = match self.set_for {
            Some(set_for) if set_for <= deadline => self.sleep.is_elapsed(),
            _ => {
                self.set_for = Some(deadline);
                self.sleep.as_mut().reset(self.opened + deadline);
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
