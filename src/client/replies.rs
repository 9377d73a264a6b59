//! What a client makes of a message from the server.

use super::{ClientError, Closed};
use crate::wire::{
    error::{Error, ErrorCode},
    message::RawMessage,
    proto::{self, MessageType},
};
use prost::Message as _;
use std::time::Duration;

/// For a 3004 that names no time.
const USUAL_WAIT: Duration = Duration::from_secs(1);

/// The error that a message is, if it is one.
pub(crate) fn wire_error(message: &RawMessage) -> Option<proto::Error> {
    match MessageType::try_from(message.type_number) {
        Ok(MessageType::Error) => proto::Error::decode(&*message.payload).ok(),
        Ok(MessageType::AuthError) => {
            let error = proto::AuthError::decode(&*message.payload).ok()?;
            Some(proto::Error {
                code: error.error_code,
                message: error.message,
                ..Default::default()
            })
        }
        _ => None,
    }
}

pub(super) fn unless_error(message: RawMessage) -> Result<RawMessage, ClientError> {
    match wire_error(&message) {
        Some(error) => Err(ClientError::Server(Error::from_wire(error))),
        None => Ok(message),
    }
}

pub(super) fn typed<T: TryFrom<RawMessage>>(message: RawMessage) -> Result<T, ClientError> {
    T::try_from(message.clone()).map_err(|_| ClientError::Unexpected(message))
}

impl Closed {
    /// Call it with each message, so that it has the error that the Close frame follows.
    pub(super) fn note_last_words(&mut self, message: &RawMessage) {
        // An AUTH_ERROR has no field for it, and is fatal if the Close frame comes next.
        let is_auth_error = message.type_number == i32::from(MessageType::AuthError);
        self.error = wire_error(message).filter(|error| error.fatal || is_auth_error);
    }
}

/// The wait that a message asks for, if it is a 3004 that leaves the connection open.
pub(super) fn refusal(message: &RawMessage) -> Option<Duration> {
    let error =
        wire_error(message).filter(|it| it.code == ErrorCode::RATE_LIMITED.get() && !it.fatal)?;
    Some(Error::from_wire(error).retry_after().unwrap_or(USUAL_WAIT))
}
