//! How a client's call fails, and how its connection ends.

use crate::{
    error::{BoxError, CloseCode, Error, ErrorCode, catalog::Retry},
    message::RawMessage,
    proto,
};
use std::{fmt, time::Duration};

/// Why a call of a [`Client`](super::Client) failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The server answered with this error, or refused the handshake with it.
    #[error("the server answered {0}")]
    Server(Error),
    /// The connection has ended.
    #[error("{0}")]
    Closed(Closed),
    /// The time was up. A request may have been handled all the same.
    #[error("the server did not answer in time")]
    Timeout,
    /// The time was up because the client has stopped reading: `max_pushes` wait for
    /// [`receive`](super::Client::receive). A request may have been handled all the same.
    #[error("the reply is behind pushes that nobody receives")]
    PushesUnread,
    /// A message came that is not of the type asked for.
    #[error("an unexpected message of type {} came", .0.type_number)]
    Unexpected(RawMessage),
    /// The URL or a header is bad, or the server was not reached.
    #[error("cannot connect: {0}")]
    Connect(BoxError),
}

impl ClientError {
    /// The code of the server's error: its answer, or the fatal one that ended the connection.
    pub fn code(&self) -> Option<ErrorCode> {
        match self {
            Self::Server(error) => Some(error.code()),
            Self::Closed(closed) => closed.error().map(|error| error.code()),
            Self::Timeout | Self::PushesUnread | Self::Unexpected(_) | Self::Connect(_) => None,
        }
    }
}

/// How a connection ended.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Closed {
    pub(super) code: Option<CloseCode>,
    pub(super) error: Option<proto::Error>,
}

impl Closed {
    /// The Close frame's code. `None` if there was none, as when the connection is lost.
    pub fn code(&self) -> Option<CloseCode> {
        self.code
    }

    /// The fatal error that came before it.
    pub fn error(&self) -> Option<Error> {
        let error = Error::from_wire(self.error.clone()?);
        Some(match self.code {
            Some(code) => error.close_with(code),
            None => error,
        })
    }

    /// Whether to connect again. Wait at least [`retry_after`](Self::retry_after) first.
    pub fn reconnect(&self) -> Retry {
        match self.code {
            None
            | Some(
                CloseCode::IDLE
                | CloseCode::SLOW_READER
                | CloseCode::SETUP_FAILED
                | CloseCode::LOGIN_TIMEOUT
                | CloseCode::UNAVAILABLE,
            ) => Retry::WithBackoff,
            Some(CloseCode::SESSION_ENDED) => Retry::AfterLogin,
            Some(_) if self.retry_after().is_some() => Retry::AfterWait,
            Some(CloseCode::ABUSE) => Retry::WithBackoff,
            Some(_) => Retry::Never,
        }
    }

    /// How long the server asked the client to stay away.
    pub fn retry_after(&self) -> Option<Duration> {
        self.error()?.retry_after()
    }

    /// The catalog's advice, in words.
    pub fn advice(&self) -> &'static str {
        match self.code.map(CloseCode::entry) {
            Some(Some(entry)) => entry.advice,
            Some(None) => "See the relay's documentation.",
            None => "Reconnect with growing delays.",
        }
    }
}

impl fmt::Display for Closed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.code {
            Some(code) => write!(f, "the connection was closed with {code}")?,
            None => write!(f, "the connection was lost")?,
        }
        match self.error() {
            Some(error) => write!(f, " after error {error}"),
            None => Ok(()),
        }
    }
}
