//! The last words on a connection.

use super::ReplyTo;
use crate::wire::error::{CloseCode, DisconnectReason, Error, ErrorCode};
use std::time::Duration;

/// A decision to end a connection.
#[derive(Debug)]
pub struct Closing {
    /// Why it ends.
    pub reason: DisconnectReason,
    /// The fatal error that goes before the Close frame.
    pub error: Option<Error>,
    /// The request that the error answers.
    pub reply_to: ReplyTo,
    /// The Close frame's reason, in place of the catalog's.
    pub text: Option<String>,
}

impl Closing {
    /// Ends with the Close frame alone.
    pub fn silent(reason: DisconnectReason) -> Self {
        Self { reason, error: None, reply_to: ReplyTo::default(), text: None }
    }

    /// Ends with `error`, which must have a close code.
    pub fn fatal(reason: DisconnectReason, error: impl Into<Error>) -> Self {
        let error = error.into();
        debug_assert!(error.close_code().is_some(), "{error} is not fatal");
        Self { error: Some(error), ..Self::silent(reason) }
    }

    /// Makes the error the answer to a request.
    #[must_use]
    pub fn answering(self, request: ReplyTo) -> Self {
        Self { reply_to: request, ..self }
    }

    /// The Close frame's code.
    pub fn close_code(&self) -> Option<CloseCode> {
        self.error.as_ref().map_or(self.reason.silent_close_code(), Error::close_code)
    }
}

/// The fatal 3004 that tells of a ban.
pub(crate) fn banned(time_left: Duration) -> Error {
    let error = Error::new(ErrorCode::RATE_LIMITED).with_message("Banned for a while");
    error.with_retry_after(time_left).or_close_with(CloseCode::ABUSE)
}

/// A 9003 that says why, and when to come back if that is known.
pub(crate) fn unavailable(why: &'static str, back_in: Option<Duration>) -> Error {
    let error = Error::new(ErrorCode::SERVICE_UNAVAILABLE).with_message(why);
    match back_in {
        Some(wait) => error.with_retry_after(wait),
        None => error,
    }
}
