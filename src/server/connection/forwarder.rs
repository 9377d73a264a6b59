//! A connection as a proxy sees it.

use super::Connection;
use crate::{
    hub::{
        Hub,
        shared::{Caller, Kind, SharedConnection},
    },
    wire::{
        error::{CloseCode, DisconnectReason, Error},
        ids::Session,
        message::{Closing, ReplyTo, SendError},
    },
};
use std::{fmt, sync::Arc};

/// Passes on to a client what another server says, from any task.
///
/// It is for a relay that stands in front of another, as `sovereign-gateway` does. The other server
/// makes the envelopes, decides on logins and picks the close code.
#[derive(Clone)]
pub struct Forwarder {
    hub: Hub,
    pub(crate) shared: Arc<SharedConnection>,
}

impl<S> Connection<S> {
    /// A handle that passes another server's output on to this client.
    #[must_use]
    pub fn forwarder(&self) -> Forwarder {
        Forwarder { hub: self.registration.hub.clone(), shared: self.registration.shared.clone() }
    }
}

impl Forwarder {
    /// Queues a copy of a whole envelope. Neither its content nor its size is checked.
    ///
    /// It never waits, and fails with [`SendError::Full`] if the queue or the memory budget has no
    /// room. The answers to the client's heartbeats overtake what it has queued.
    pub fn forward(&self, envelope: &[u8]) -> Result<(), SendError> {
        self.shared.forward(envelope, Kind::Reply)
    }

    /// Answers the request of this id with an error of your own. With an empty id it is a push.
    pub fn fail(&self, error: Error, request_id: &str) -> Result<(), SendError> {
        self.shared.fail(
            error,
            ReplyTo { id: request_id.into(), ..ReplyTo::default() },
            Caller::Elsewhere,
        )
    }

    /// Like [`Connection::authenticate`]. A refusal answers the auth message that had `request_id`.
    ///
    /// Call it before forwarding the success. [`Connection::session`] shows it from the next call on.
    pub async fn authenticate(&self, session: Session, request_id: &str) -> Result<(), Error> {
        let request = ReplyTo { id: request_id.into(), as_auth_error: true, ..ReplyTo::default() };
        self.hub.log_in(&self.shared, Arc::new(session), request).await
    }

    /// Closes the connection with `code` after what is queued. An `error` goes before that, as fatal.
    pub fn close(&self, code: CloseCode, error: Option<Error>) {
        self.shared.close(match error {
            Some(error) => {
                let error = error.close_with(code);
                Closing::fatal(DisconnectReason::of_handler(&error), error)
            }
            None => Closing::silent(DisconnectReason::ClosedByRelay(code)),
        });
    }
}

impl fmt::Debug for Forwarder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Forwarder").field("id", &self.shared.id()).finish_non_exhaustive()
    }
}
