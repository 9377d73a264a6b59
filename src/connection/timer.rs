//! A connection's clock and its one timer.

use std::{pin::Pin, task::Context, time::Duration};
use tokio::time::{Instant, Sleep, sleep_until};

/// Tells the time since the connection opened.
#[derive(Debug)]
pub(super) struct Timer {
    opened: Instant,
    /// The latest reading. Reading the clock is dear enough to do only where it matters.
    pub now: Duration,
    sleep: Pin<Box<Sleep>>,
    set_for: Duration,
}

impl Timer {
    pub(super) fn start() -> Self {
        let opened = Instant::now();
        Self {
            opened,
            now: Duration::ZERO,
            sleep: Box::pin(sleep_until(opened)),
            set_for: Duration::MAX,
        }
    }

    pub(super) fn tick(&mut self) -> Duration {
        self.now = self.opened.elapsed();
        self.now
    }

    pub(super) fn time_of(&self, instant: Instant) -> Duration {
        instant.duration_since(self.opened)
    }

    /// Arranges a wake-up by `deadline`, and returns true if one has come.
    ///
    /// Every message moves the idle deadline, so a timer that is too early is left to ring.
    pub(super) fn rang(&mut self, cx: &mut Context<'_>, deadline: Duration) -> bool {
        if deadline < self.set_for {
            self.set_for = deadline;
            self.sleep.as_mut().reset(self.opened + deadline);
        }
        let rang = self.sleep.as_mut().poll(cx).is_ready();
        if rang {
            self.set_for = Duration::MAX;
            self.tick();
        }
        rang
    }
}
