//! What a client is told when its upstream refuses it or ends.

use super::upstream::ConnectError;
use crate::{CloseCode, Error, ErrorCode, net::dial::HandshakeError, wire::proto};
use http::StatusCode;

/// The upstream's latest envelope, as far as it may explain a close.
#[derive(Clone, Debug, Default)]
pub enum LastWords {
    #[default]
    Other,
    Error(ErrorCode),
    /// It has no `fatal` field, and is fatal if a close that fits it comes next.
    AuthError(ErrorCode),
    /// With the close code that belongs to it.
    Fatal(CloseCode),
}

impl LastWords {
    pub fn of_error(error: proto::Error) -> Self {
        if !error.fatal {
            return Self::Error(ErrorCode::new(error.code));
        }
        Self::Fatal(Error::from_wire(error).close_code().unwrap_or(CloseCode::CLOSED_BY_RELAY))
    }

    /// The fatal error that is still missing before the upstream's close code.
    pub fn error_before(&self, close: CloseCode) -> Option<Error> {
        let fits = |code: ErrorCode| Error::new(code).close_code() == Some(close);
        let code = match (self, close.get()) {
            (Self::Fatal(_), _) | (Self::AuthError(_), 4002) => return None,
            (&Self::AuthError(code), _) if fits(code) => return None,
            (&Self::Error(code), _) if fits(code) => code,
            (_, 1009) => ErrorCode::MESSAGE_TOO_LARGE,
            (_, 1011) => ErrorCode::INTERNAL_ERROR,
            // "Service restart", "try again later" and "bad gateway" in IANA's registry.
            (_, 1012..=1014 | 4006) => ErrorCode::SERVICE_UNAVAILABLE,
            (_, 4002) => ErrorCode::INVALID_CREDENTIAL,
            (_, 4004) => ErrorCode::EXPIRED_SESSION,
            (_, 4005) => ErrorCode::ACCOUNT_DISABLED,
            _ => return None,
        };
        Some(if code == ErrorCode::SERVICE_UNAVAILABLE { unavailable() } else { code.into() })
    }

    /// How the client is closed when the upstream has gone without a close code.
    pub fn after_cut(&self, cause: String) -> (CloseCode, Option<Error>) {
        match *self {
            Self::Fatal(code) => (code, None),
            _ => (CloseCode::UNAVAILABLE, Some(unavailable().with_cause(cause))),
        }
    }
}

/// The answer to a client's handshake when the upstream's has failed.
pub(super) fn refusal(failure: &ConnectError) -> Error {
    let ConnectError::Answered(HandshakeError::Refused(refusal)) = failure else {
        return unavailable().with_cause(failure.to_string());
    };
    let error = match refusal.response.status() {
        StatusCode::UNAUTHORIZED => ErrorCode::INVALID_CREDENTIAL.into(),
        StatusCode::TOO_MANY_REQUESTS => ErrorCode::RATE_LIMITED.into(),
        status if matches!(status.as_u16(), 403 | 414 | 431) => {
            with_status(ErrorCode::INVALID_ENVELOPE, status, "The relay refuses this request")
        }
        _ => unavailable(),
    };
    match refusal.retry_after() {
        Some(wait) => error.with_retry_after(wait),
        None => error,
    }
    .with_cause(failure.to_string())
}

pub fn loop_detected() -> Error {
    let error = with_status(
        ErrorCode::SERVICE_UNAVAILABLE,
        StatusCode::LOOP_DETECTED,
        "The request has come in a loop",
    );
    error.with_cause("the upstream leads back to this gateway")
}

fn with_status(code: ErrorCode, status: StatusCode, message: &'static str) -> Error {
    let mut entry = *code.entry().expect("it is in the catalog");
    (entry.http_status, entry.message) = (status.as_u16(), message);
    entry.into()
}

/// For a request that cannot go up, because the client is to work off what is kept for it first.
pub fn behind() -> Error {
    Error::new(ErrorCode::RATE_LIMITED)
        .with_message("Read what waits for you first")
        .with_random_retry_after()
}

pub fn unavailable() -> Error {
    Error::new(ErrorCode::SERVICE_UNAVAILABLE)
        .with_message("The relay is not available")
        .with_random_retry_after()
}

#[cfg(test)]
mod tests {
    use super::{LastWords::*, *};

    #[test]
    fn a_close_code_gets_its_error_unless_the_upstream_has_sent_one() {
        let (revoked, wrong) = (ErrorCode::SESSION_REVOKED, ErrorCode::INVALID_CREDENTIAL);
        for (last, close, expected) in [
            (Other, 4005, Some(2004)),
            (Other, 4004, Some(1002)),
            (Other, 1012, Some(9003)),
            (Other, 4001, None),
            (Error(revoked), 4004, Some(1005)),
            (Error(wrong), 4005, Some(2004)),
            (AuthError(revoked), 4004, None),
            (AuthError(wrong), 4002, None),
            (AuthError(wrong), 4006, Some(9003)),
            (Fatal(CloseCode::SESSION_ENDED), 4005, None),
        ] {
            let error = last.error_before(CloseCode::new(close).unwrap());
            assert_eq!(error.map(|error| error.code().get()), expected, "{last:?} {close}");
        }
    }
}
