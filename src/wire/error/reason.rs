//! Why a connection ends, and the close code that follows from it.

use super::{CloseCode, Error, ErrorCode};

/// Why a connection ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DisconnectReason {
    /// The client sent a Close frame, with this code.
    ClientClosed(Option<CloseCode>),
    /// The socket ended or failed without a Close frame.
    ConnectionLost,
    /// A frame broke RFC 6455.
    ProtocolViolation,
    /// A text message or close reason was not UTF-8.
    InvalidText,
    /// A text message arrived, and the configuration closes on those.
    TextRefused,
    /// No complete message arrived within the idle timeout.
    Idle,
    /// The login did not start or did not finish in time.
    LoginTimeout,
    /// The user opened more connections than allowed, and this was the oldest.
    Replaced,
    /// The session reached its expiry time.
    SessionExpired,
    /// The hub revoked the session.
    SessionRevoked,
    /// The hub disabled the account.
    AccountDisabled,
    /// The user or the address is banned.
    Banned,
    /// The server, or the address, had too many connections to take this one.
    TooManyConnections,
    /// The server went into maintenance.
    Maintenance,
    /// The server shut down.
    Shutdown,
    /// The client sent too many invalid envelopes.
    InvalidEnvelopes,
    /// The client kept ignoring the rate limit.
    MessageFlood,
    /// The client sent too many control or empty frames.
    FrameFlood,
    /// The client sent more oversized data than the server will discard.
    OversizeFlood,
    /// The client did not read what it was sent.
    SlowReader,
    /// The handler gave up on a login, with this error.
    LoginFailed(ErrorCode),
    /// The handler gave this fatal error.
    HandlerError(ErrorCode),
    /// The server's memory budget was spent, and this client held much of it and made no progress.
    Evicted,
    /// The relay closed the connection with this code and no error, through a [`Forwarder`](crate::Forwarder).
    ClosedByRelay(CloseCode),
}

impl DisconnectReason {
    /// The reason for a fatal error of the handler's.
    pub(crate) fn of_handler(error: &Error) -> Self {
        match error.close_code() {
            Some(CloseCode::LOGIN_FAILED) => Self::LoginFailed(error.code()),
            _ => Self::HandlerError(error.code()),
        }
    }

    /// The close code where no `Error` goes before it; an error brings its own.
    pub(crate) fn silent_close_code(self) -> Option<CloseCode> {
        match self {
            Self::ClientClosed(code) => code,
            Self::ClosedByRelay(code) => Some(code),
            Self::ProtocolViolation => Some(CloseCode::PROTOCOL_ERROR),
            Self::InvalidText => Some(CloseCode::INVALID_TEXT),
            Self::TextRefused => Some(CloseCode::TEXT_REFUSED),
            Self::Idle => Some(CloseCode::IDLE),
            Self::LoginTimeout => Some(CloseCode::LOGIN_TIMEOUT),
            Self::Replaced => Some(CloseCode::REPLACED),
            Self::FrameFlood => Some(CloseCode::ABUSE),
            Self::SlowReader | Self::Evicted => Some(CloseCode::SLOW_READER),
            _ => None,
        }
    }
}
