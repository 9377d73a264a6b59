//! Answers that come after the handler's call has returned.

use super::Connection;
use crate::{
    hub::shared::{Caller, SharedConnection, Task},
    wire::{
        error::Error,
        message::{ReplyTo, SendError, ServerMessage},
    },
};
use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

/// Answers one request after its handler has returned.
#[derive(Clone)]
pub struct Responder(Arc<Debt>);

/// A closing connection waits for it until it is answered or dropped.
struct Debt {
    shared: Arc<SharedConnection>,
    to: ReplyTo,
    caller: Caller,
    is_settled: AtomicBool,
}

impl<S> Connection<S> {
    /// A handle that answers the message being handled later, from any task.
    ///
    /// Nothing guards that task, and dropping the handle sends nothing. [`spawn`](Self::spawn) sees
    /// to it that the client gets an answer, and holds further requests back while too many run.
    /// The queue has room for `max_spawned_requests` replies of either kind that come together.
    ///
    /// If the connection has logged in as another user by then, the answer is withheld, and the request gets 9001.
    #[must_use]
    pub fn responder(&self) -> Responder {
        let shared = self.registration.shared.clone();
        shared.task_began(Task::Responder);
        // The answer to a login is for whoever that makes the user.
        let caller = match self.request.is_auth() {
            true => Caller::Elsewhere,
            false => Caller::ForUser(shared.user_epoch()),
        };
        Responder(Arc::new(Debt {
            shared,
            to: self.request.reply_to(),
            caller,
            is_settled: false.into(),
        }))
    }
}

impl Responder {
    /// Like [`Connection::reply`]. A message that cannot be sent at all, because it is too large or of
    /// a reserved type, is answered with that error in its place.
    pub fn reply(&self, message: impl Into<ServerMessage>) -> Result<(), SendError> {
        let outcome = self.0.shared.reply(&message.into(), self.0.to.id.as_bytes(), self.0.caller);
        if let Err(unsendable @ (SendError::TooLarge { .. } | SendError::ReservedType)) = outcome {
            _ = self.clone().fail(Error::from(unsendable).with_cause(unsendable));
        }
        self.0.conclude(outcome)
    }

    /// Answers as if the handler had returned `error`.
    pub fn fail(self, error: impl Into<Error>) -> Result<(), SendError> {
        let outcome = self.0.shared.fail(error.into(), self.0.to.clone(), self.0.caller);
        self.0.conclude(outcome)
    }
}

impl Debt {
    /// A request whose answer was for another user is still answered, once.
    fn conclude(&self, outcome: Result<(), SendError>) -> Result<(), SendError> {
        if let Caller::ForUser(epoch) = self.caller
            && outcome == Err(SendError::Offline)
            && epoch != self.shared.user_epoch()
            && !self.is_settled.load(Relaxed)
        {
            let error =
                Error::internal("the connection logged in as another user before the answer");
            _ = self.shared.fail(error, self.to.clone(), Caller::Elsewhere);
        }
        self.settle();
        outcome
    }

    fn settle(&self) {
        if !self.is_settled.swap(true, Relaxed) {
            self.shared.task_ended(Task::Responder);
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
