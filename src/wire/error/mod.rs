//! The error that a client is told of, in its wire and REST forms.

pub mod catalog;
mod close;
mod code;
mod database;
mod reason;
#[cfg(feature = "ums")]
mod ums;

pub use close::CloseCode;
pub use code::ErrorCode;
pub use reason::DisconnectReason;
#[cfg(feature = "ums")]
pub use ums::UmsError;

use crate::wire::proto;
use catalog::Entry;
use std::{borrow::Cow, fmt, time::Duration};

/// A failure to report to a client.
///
/// Fatality, close code and HTTP status follow from the code. The cause is for the log and is never sent.
///
/// ```
/// use sovereign_envelope::{CloseCode, Error, ErrorCode};
///
/// let error = Error::new(ErrorCode::SESSION_REVOKED).with_cause("reported stolen");
/// assert_eq!(error.close_code(), Some(CloseCode::SESSION_ENDED));
/// assert!(!error.to_json().contains("stolen"));
/// ```
#[derive(Debug)]
#[must_use = "a client hears of an error only if it is returned or sent"]
pub struct Error {
    code: ErrorCode,
    message: Cow<'static, str>,
    http_status: u16,
    close_code: Option<CloseCode>,
    retry_after_ms: Option<u32>,
    counts_towards_ban: bool,
    cause: Option<BoxError>,
}

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

const RETRY_NOTE: &str = "; retry_after_ms=";
const MAX_MESSAGE_BYTES: usize = 512;

impl Error {
    /// The error with the catalog's text. A code that is in no catalog is non-fatal, with status 500.
    pub fn new(code: ErrorCode) -> Self {
        match code.entry() {
            Some(entry) => Self {
                close_code: entry.close_code,
                ..Self::plain(code, entry.message, entry.http_status)
            },
            None => Self::plain(code, "The request failed", 500),
        }
    }

    /// A 9001 whose cause goes to the log. Made for `map_err(Error::internal)`.
    pub fn internal(cause: impl Into<BoxError>) -> Self {
        Self::new(ErrorCode::INTERNAL_ERROR).with_cause(cause)
    }

    /// Replaces the text for the client, cut to 512 bytes.
    ///
    /// 9001 and 9002 keep the catalog's text: for them this one goes to the log, unless a cause does.
    pub fn with_message(mut self, message: impl Into<Cow<'static, str>>) -> Self {
        let mut message = message.into();
        if message.len() > MAX_MESSAGE_BYTES {
            message = message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)].to_owned().into();
        }
        if matches!(self.code, ErrorCode::INTERNAL_ERROR | ErrorCode::DATABASE_ERROR) {
            self.cause.get_or_insert_with(|| message.into());
        } else if !message.is_empty() {
            self.message = message;
        }
        self
    }

    /// Attaches what went wrong inside, for the log only.
    pub fn with_cause(mut self, cause: impl Into<BoxError>) -> Self {
        self.cause = Some(cause.into());
        self
    }

    /// Tells the client how long to wait, rounded up to a millisecond.
    pub fn with_retry_after(mut self, wait: Duration) -> Self {
        let millis = u32::try_from(wait.as_nanos().div_ceil(1_000_000)).unwrap_or(u32::MAX);
        self.retry_after_ms = Some(millis.max(1));
        self
    }

    /// Tells the client to wait for a random time from 1 to 10 s. Use it when nobody knows how long
    /// an outage lasts, so that clients do not all return together.
    pub fn with_random_retry_after(self) -> Self {
        self.with_retry_after(random_wait())
    }

    /// Counts this 3004 together with those of the rate limit, so that a client which keeps causing
    /// it is closed and banned. On any other code it does nothing.
    pub fn counting_towards_ban(mut self) -> Self {
        self.counts_towards_ban = self.code == ErrorCode::RATE_LIMITED;
        self
    }

    /// Gives up on the login: the connection closes with 4002 after this error.
    ///
    /// An error that is fatal anyway keeps its own close code.
    pub fn give_up_login(self) -> Self {
        self.or_close_with(CloseCode::LOGIN_FAILED)
    }

    /// The code that the client is sent.
    pub fn code(&self) -> ErrorCode {
        self.code
    }

    /// The text that the client is sent.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// How the connection is closed after this error. `None` if it is not fatal.
    pub fn close_code(&self) -> Option<CloseCode> {
        self.close_code
    }

    /// The status of a REST answer.
    pub fn http_status(&self) -> u16 {
        self.http_status
    }

    /// How long the client should wait before it tries again.
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after_ms.map(|millis| Duration::from_millis(millis.into()))
    }

    /// The protobuf form.
    pub fn to_wire(&self) -> proto::Error {
        self.to_wire_within(usize::MAX)
    }

    /// The error that a client has received. The wire does not carry the close code, so a fatal
    /// error gets the catalog's, or else the one that this crate closes with after it.
    pub fn from_wire(wire: proto::Error) -> Self {
        let (text, note) = wire.message.rsplit_once(RETRY_NOTE).unwrap_or((&wire.message, ""));
        let mut error = Self::new(ErrorCode::new(wire.code));
        if text != error.message {
            error = error.with_message(text.to_owned());
        }
        error.retry_after_ms = match wire.retry_after_ms {
            0 => note.parse().ok(),
            millis => Some(millis),
        };
        if !wire.fatal {
            return error;
        }
        let close_code = match error.code {
            ErrorCode::MESSAGE_TOO_LARGE => CloseCode::TOO_BIG,
            ErrorCode::RATE_LIMITED | ErrorCode::INVALID_ENVELOPE => CloseCode::ABUSE,
            ErrorCode::INTERNAL_ERROR => CloseCode::SETUP_FAILED,
            _ => CloseCode::CLOSED_BY_RELAY,
        };
        error.or_close_with(close_code)
    }

    /// The REST body, `{"error":{"code":…,"message":…}}`.
    pub fn to_json(&self) -> String {
        let proto::Error { code, message, .. } = self.to_wire();
        serde_json::json!({ "error": { "code": code, "message": message } }).to_string()
    }

    pub(crate) fn counts_towards_ban(&self) -> bool {
        self.counts_towards_ban
    }

    /// Makes the error fatal, with this close code in place of any other.
    pub(crate) fn close_with(mut self, code: CloseCode) -> Self {
        self.close_code = Some(code);
        self
    }

    pub(crate) fn or_close_with(mut self, code: CloseCode) -> Self {
        self.close_code.get_or_insert(code);
        self
    }

    /// The protobuf form with at most `text_bytes` of text before the `retry_after_ms` note.
    pub(crate) fn to_wire_within(&self, text_bytes: usize) -> proto::Error {
        let text = &self.message[..self.message.floor_char_boundary(text_bytes)];
        proto::Error {
            code: self.code.get(),
            // Sovereign 1.0 clients skip the field and look for it in the text.
            message: match self.retry_after_ms {
                Some(millis) => [text, RETRY_NOTE, &millis.to_string()].concat(),
                None => text.to_owned(),
            },
            fatal: self.close_code.is_some(),
            retry_after_ms: self.retry_after_ms.unwrap_or(0),
        }
    }

    fn plain(code: ErrorCode, message: &'static str, http_status: u16) -> Self {
        Self {
            code,
            message: message.into(),
            http_status,
            close_code: None,
            retry_after_ms: None,
            counts_towards_ban: false,
            cause: None,
        }
    }
}

pub(crate) fn random_wait() -> Duration {
    Duration::from_millis(fastrand::u64(1_000..=10_000))
}

impl From<ErrorCode> for Error {
    fn from(code: ErrorCode) -> Self {
        Self::new(code)
    }
}

impl From<Entry> for Error {
    /// An entry's fields are public, so it may be one that no catalog would allow. Then a code that is
    /// fatal keeps its close code, 9001 and 9002 keep their text, a status outside 400–599 becomes 500,
    /// and a code below 1 becomes 9001.
    fn from(entry: Entry) -> Self {
        let code = if entry.code.get() > 0 { entry.code } else { ErrorCode::INTERNAL_ERROR };
        let mut error = Self::new(code);
        if entry.message != error.message {
            error = error.with_message(entry.message);
        }
        error.http_status =
            if (400..600).contains(&entry.http_status) { entry.http_status } else { 500 };
        error.close_code = error.close_code.or(entry.close_code);
        error
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code, self.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.cause.as_deref().map(|cause| cause as _)
    }
}
