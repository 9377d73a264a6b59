//! Answers that come after the handler's call has returned.

use super::Connection;
use crate::{
    hub::shared::{Caller, SharedConnection},
    wire::{
        error::Error,
        message::{ReplyTo, SendError, ServerMessage},
    },
};
use std::{
    fmt,
    sync::{
        Arc,
        atomic::{
            AtomicBool,
            Ordering::{Relaxed, Release},
        },
    },
};

/// Answers one request after its handler has returned.
#[derive(Clone)]
pub struct Responder(Arc<Debt>);

/// A closing connection waits for it until it is answered or dropped.
struct Debt {
    shared: Arc<SharedConnection>,
    to: ReplyTo,
    is_settled: AtomicBool,
}

impl<S> Connection<S> {
    /// A handle that answers the message being handled later, from any task.
    ///
    /// Nothing guards that task, and dropping the handle sends nothing. [`spawn`](Self::spawn) sees
    /// to it that the client gets an answer, and holds further requests back while too many run.
    /// The queue has room for `max_spawned_requests` replies of either kind that come together.
    #[must_use]
    pub fn responder(&self) -> Responder {
        let shared = self.registration.shared.clone();
        shared.responders.fetch_add(1, Relaxed);
        Responder(Arc::new(Debt { shared, to: self.request.reply_to(), is_settled: false.into() }))
    }
}

impl Responder {
    /// Like [`Connection::reply`]. A message that cannot be sent at all, because it is too large or of
    /// a reserved type, is answered with that error in its place.
    pub fn reply(&self, message: impl Into<ServerMessage>) -> Result<(), SendError> {
        let outcome =
            self.0.shared.reply(&message.into(), self.0.to.id.as_bytes(), Caller::Elsewhere);
        if let Err(unsendable @ (SendError::TooLarge { .. } | SendError::ReservedType)) = outcome {
            _ = self.clone().fail(Error::from(unsendable).with_cause(unsendable));
        }
        self.0.settle();
        outcome
    }

    /// Answers as if the handler had returned `error`.
    pub fn fail(self, error: impl Into<Error>) -> Result<(), SendError> {
        let outcome = self.0.shared.fail(error.into(), self.0.to.clone(), Caller::Elsewhere);
        self.0.settle();
        outcome
    }
}

impl Debt {
    fn settle(&self) {
        if !self.is_settled.swap(true, Relaxed) {
            self.shared.responders.fetch_sub(1, Release);
            self.shared.wake();
        }
    }
}

impl Drop for Debt {
    fn drop(&mut self) {
        self.settle();
    }
}

impl fmt::Debug for Responder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Responder").finish_non_exhaustive()
    }
}
