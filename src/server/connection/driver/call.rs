//! Runs a handler's call beside the connection.

use super::Driver;
use crate::{hub::shared::CloseOrder, runtime::time::Time, server::connection::guard::Aborted};
use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    pin::Pin,
    task::{Context, Poll},
};

/// Whether a call gives way when a shutdown runs out of time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AtShutdown {
    Cancel,
    Finish,
}

/// Times the handler's calls. Those that finish at once are timed together, and share their mean.
pub(crate) struct Stopwatch {
    started: Time,
    calls: u32,
}

impl Driver {
    pub(crate) fn start_stopwatch(&mut self) -> Stopwatch {
        self.resume();
        Stopwatch { started: self.clock.now(), calls: 0 }
    }

    /// Reads the clock, and records the calls that have finished.
    pub(crate) fn finish_calls(&mut self, stopwatch: &mut Stopwatch) {
        self.tick();
        self.record_calls(stopwatch);
    }

    fn record_calls(&self, stopwatch: &mut Stopwatch) {
        if stopwatch.calls > 0 {
            // A signed number becomes a float in one instruction.
            let nanos = (self.clock.now().0 - stopwatch.started.0) as i64;
            let mean = nanos as f64 / (1e9 * f64::from(stopwatch.calls));
            self.context()
                .telemetry
                .metrics
                .handler_seconds
                .record_many(mean, stopwatch.calls as usize);
        }
        *stopwatch = Stopwatch { started: self.clock.now(), calls: 0 };
    }

    /// [`poll_call`](Self::poll_call) for a request. A call that has to wait is timed by itself.
    pub(crate) fn poll_timed_call(
        &mut self,
        cx: &mut Context<'_>,
        call: Pin<&mut Option<impl Future<Output = ()>>>,
        stopwatch: &mut Stopwatch,
    ) -> Poll<Result<(), Aborted>> {
        let has_waited = self.call.has_waited();
        let outcome = self.poll_call(cx, call, AtShutdown::Cancel);
        match outcome {
            Poll::Ready(_) => {
                stopwatch.calls += 1;
                if has_waited {
                    self.finish_calls(stopwatch);
                }
            }
            Poll::Pending if stopwatch.calls > 0 => self.record_calls(stopwatch),
            Poll::Pending => {}
        }
        outcome
    }

    /// Polls `call`, and runs the connection while it waits.
    ///
    /// The call is in an `Option` so that it can be dropped here, where a destructor's panic is caught.
    pub(crate) fn poll_call<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut call: Pin<&mut Option<impl Future<Output = T>>>,
        at_shutdown: AtShutdown,
    ) -> Poll<Result<T, Aborted>> {
        self.resume();
        let running = call.as_mut().as_pin_mut().expect("a finished call is not polled");
        let outcome = match catch_unwind(AssertUnwindSafe(|| running.poll(cx))) {
            Ok(Poll::Ready(output)) => Ok(output),
            Err(_) => Err(Aborted::Panicked),
            Ok(Poll::Pending) => {
                if !self.wait_for_call(cx, at_shutdown) {
                    return Poll::Pending;
                }
                _ = catch_unwind(AssertUnwindSafe(|| call.set(None)));
                Err(Aborted::Cancelled)
            }
        };
        self.call.ended();
        Poll::Ready(outcome)
    }

    pub(super) fn start_call_deadline(&mut self) {
        self.call.waits_until(self.served_time() + self.config().handler_timeout);
    }

    /// Returns true if the call is to be cancelled.
    #[inline(never)]
    fn wait_for_call(&mut self, cx: &mut Context<'_>, at_shutdown: AtShutdown) -> bool {
        self.tick();
        if !self.call.has_waited() {
            self.start_call_deadline();
        }
        self.run_in_background(cx);
        self.call.is_overdue()
            || (at_shutdown == AtShutdown::Cancel
                && self.lifecycle.order().is_some_and(CloseOrder::is_abort))
    }
}
