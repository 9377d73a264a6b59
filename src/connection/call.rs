//! Runs a handler's call so that its faults stay its own.

use super::driver::{Driver, HandlerIs};
use crate::error::Error;
use futures_util::FutureExt;
use std::{
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    task::Poll,
    time::Duration,
};

/// A poll this long has blocked the thread, so that messages piled up unread.
const BLOCKING: Duration = Duration::from_millis(1);

/// Whether a call gives way when a shutdown runs out of time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum AtShutdown {
    Cancel,
    Finish,
}

/// Turns a panic into a 9001. The panic hook has printed its message, which may quote a payload.
pub(crate) fn catching_panics(
    call: impl Future<Output = Result<(), Error>>,
) -> impl Future<Output = Result<(), Error>> {
    AssertUnwindSafe(call)
        .catch_unwind()
        .map(|outcome| outcome.unwrap_or_else(|_| Err(Error::internal("the handler panicked"))))
}

pub(crate) fn timed_out() -> Error {
    Error::internal("the handler did not finish in time and was cancelled")
}

impl Driver {
    /// Runs `call`, and the connection beside it.
    pub(super) fn supervise(
        &mut self,
        call: impl Future<Output = Result<(), Error>>,
        at_shutdown: AtShutdown,
    ) -> impl Future<Output = Result<(), Error>> {
        // On the heap, so that an idle connection does not carry room for the handler's locals.
        let mut call = Some(Box::pin(catching_panics(call)));
        poll_fn(move |cx| {
            let before =
                if self.call_deadline.is_some() { self.timer.tick() } else { self.timer.now };
            let mut outcome = call.as_mut().map_or(Poll::Pending, |call| call.as_mut().poll(cx));
            let after = self.timer.tick();
            if after - before >= BLOCKING {
                self.protocol.excuse(before..after);
            }
            if outcome.is_pending() {
                self.call_deadline
                    .get_or_insert(before + self.hub.context().config.handler_timeout);
                let _never_ready = self.poll(cx, HandlerIs::Busy);
                if self.call_is_overdue()
                    || (self.orders.abandoned && at_shutdown == AtShutdown::Cancel)
                {
                    let _its_destructors_may_panic = catch_unwind(AssertUnwindSafe(|| call = None));
                    outcome = Poll::Ready(Err(timed_out()));
                }
            }
            if outcome.is_ready() {
                self.call_deadline = None;
            }
            outcome
        })
    }
}
