//! A connection's one timer.

use crate::runtime::time::{Clock, Time};
use std::{pin::Pin, task::Context};
use tokio::time::{Sleep, sleep_until};

#[derive(Debug)]
pub(crate) struct Timer {
    sleep: Pin<Box<Sleep>>,
    /// `None` unless `sleep` will wake the actor.
    set_for: Option<Time>,
}

impl Timer {
    pub(crate) fn new(clock: &Clock) -> Self {
        Self { sleep: Box::pin(sleep_until(clock.instant_of(Time::ZERO))), set_for: None }
    }

    /// Arranges a wake-up by `deadline`, and returns true if one has come.
    ///
    /// Every message moves the idle deadline, so a timer that is too early is left to fire.
    pub(crate) fn poll_fired(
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
