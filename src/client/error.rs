//! How a client's call fails, and how its connection ends.

use crate::wire::{
    error::{
        BoxError, CloseCode, Error, ErrorCode,
        catalog::{CloseAction, Retry},
    },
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
    /// The relay has not handled the message, because the outbox was full or the client has stopped.
    /// Only a [`reliable`](super::ClientOptions::reliable) client gives it.
    #[error("not sent: {0}")]
    NotSent(#[source] BoxError),
}

impl ClientError {
    /// The code of the server's error: its answer, or the fatal one that ended the connection.
    pub fn code(&self) -> Option<ErrorCode> {
        match self {
            Self::Server(error) => Some(error.code()),
            Self::Closed(closed) => closed.error().map(|error| error.code()),
            Self::Timeout
            | Self::PushesUnread
            | Self::Unexpected(_)
            | Self::Connect(_)
            | Self::NotSent(_) => None,
        }
    }

    /// Whether to try again; after [`Closed`](Self::Closed), on a new connection. Wait at least
    /// [`retry_after`](Self::retry_after) first. A request that got no answer may have been handled.
    pub fn retry(&self) -> Retry {
        match self {
            Self::Closed(closed) => closed.reconnect(),
            _ if self.retry_after().is_some() => Retry::AfterWait,
            Self::Server(error) => {
                match error.code().entry().map_or(Retry::Never, |entry| entry.retry) {
                    Retry::AfterWait => Retry::WithBackoff,
                    retry => retry,
                }
            }
            Self::Connect(cause) => {
                cause.downcast_ref().map_or(Retry::WithBackoff, |it: &Hindrance| it.retry)
            }
            Self::NotSent(cause) => cause.downcast_ref().map_or(Retry::WithBackoff, Self::retry),
            Self::Timeout => Retry::WithBackoff,
            Self::PushesUnread | Self::Unexpected(_) => Retry::Never,
        }
    }

    /// How long the server asked the client to wait.
    pub fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::Server(error) => error.retry_after(),
            Self::Closed(closed) => closed.retry_after(),
            Self::Connect(cause) => cause.downcast_ref::<Hindrance>()?.retry_after,
            Self::Timeout | Self::PushesUnread | Self::Unexpected(_) | Self::NotSent(_) => None,
        }
    }

    /// For each of several callers. A cause keeps only its text.
    pub(super) fn copy(&self) -> Self {
        let as_text = |cause: &BoxError| Hindrance {
            text: cause.to_string(),
            retry: self.retry(),
            retry_after: self.retry_after(),
        };
        match self {
            Self::Server(error) => Self::Server(Error::from_wire(error.to_wire())),
            Self::Closed(closed) => Self::Closed(closed.clone()),
            Self::Timeout => Self::Timeout,
            Self::PushesUnread => Self::PushesUnread,
            Self::Unexpected(message) => Self::Unexpected(message.clone()),
            Self::Connect(cause) | Self::NotSent(cause) => Self::Connect(as_text(cause).into()),
        }
    }
}

/// A cause of [`ClientError::Connect`] that says more than "try again later".
#[derive(Debug, thiserror::Error)]
#[error("{text}")]
pub(super) struct Hindrance {
    pub text: String,
    pub retry: Retry,
    pub retry_after: Option<Duration>,
}

/// How a connection ended.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Closed {
    pub(super) code: Option<CloseCode>,
    pub(super) error: Option<proto::Error>,
}

impl Closed {
    /// The Close frame's code. `None` if there was none, as when the connection is lost, and for 1014,
    /// which tungstenite does not pass on.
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
            // A plain client closes with this itself.
            Some(CloseCode::NORMAL) if self.retry_after().is_none() => Retry::Never,
            _ => self.unasked_reconnect(),
        }
    }

    /// The same, for a client that has not asked for the close.
    pub(super) fn unasked_reconnect(&self) -> Retry {
        let (action, has_wait) = (
            self.code.map_or(CloseAction::Reconnect, |code| CloseAction::of(code.get())),
            self.retry_after().is_some(),
        );
        match action {
            CloseAction::Reconnect
                if has_wait && matches!(self.code, Some(CloseCode::ABUSE | CloseCode::NORMAL)) =>
            {
                Retry::AfterWait
            }
            CloseAction::Reconnect => Retry::WithBackoff,
            CloseAction::LogInAgain => Retry::AfterLogin,
            CloseAction::Stop | CloseAction::GoByError if has_wait => Retry::AfterWait,
            CloseAction::Stop | CloseAction::GoByError => Retry::Never,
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
            Some(None) if self.reconnect() != Retry::WithBackoff => {
                "See the relay's documentation."
            }
            _ => "Reconnect with growing delays.",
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restart_or_an_overload_is_worth_reconnecting_after() {
        for code in 1012..=1014 {
            let closed = Closed { code: CloseCode::new(code), error: None };
            assert!(
                closed.reconnect() == Retry::WithBackoff
                    && closed.advice().starts_with("Reconnect")
            );
        }
    }
}
