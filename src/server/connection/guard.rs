//! The errors that stand in for a handler's faults.

use crate::wire::error::Error;
use futures::FutureExt;
use std::panic::AssertUnwindSafe;

/// Turns a panic into a 9001.
pub(crate) async fn catching_panics<T>(
    call: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    AssertUnwindSafe(call).catch_unwind().await.unwrap_or_else(|_| Err(panicked()))
}

/// Why a call has no result.
#[derive(Clone, Copy)]
pub(crate) enum Aborted {
    Panicked,
    Cancelled,
}

impl From<Aborted> for Error {
    fn from(aborted: Aborted) -> Self {
        match aborted {
            Aborted::Panicked => panicked(),
            Aborted::Cancelled => timed_out(),
        }
    }
}

/// It leaves out the panic's message, which may quote a payload. The panic hook has printed that.
fn panicked() -> Error {
    Error::internal("the handler panicked")
}

pub(crate) fn timed_out() -> Error {
    Error::internal("the handler did not finish in time and was cancelled")
}
