//! Checks an upgrade request, and words the HTTP answers.

use crate::{
    config::Config,
    net::headers::{SUBPROTOCOL, has_token, list, only_value},
    wire::error::{Error, ErrorCode, random_wait},
};
use http::{
    HeaderMap, HeaderValue, Method, Response, StatusCode, Version,
    header::{
        ALLOW, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, HOST, ORIGIN, RETRY_AFTER,
        SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_PROTOCOL, SEC_WEBSOCKET_VERSION,
        TRANSFER_ENCODING, UPGRADE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
    },
    request::Parts,
    uri::Authority,
};
use std::time::Duration;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

/// What a 3004 that names no wait asks for.
const DEFAULT_RETRY: Duration = Duration::from_secs(5);

/// A request that is refused with 3005. Its text quotes nothing that the client wrote.
#[derive(Clone, Copy)]
pub(super) struct BadRequest {
    pub status: StatusCode,
    pub why: &'static str,
}

/// The answer that opens the WebSocket, for a request that may be upgraded.
pub(super) fn accept(request: &Parts, config: &Config) -> Result<Response<String>, BadRequest> {
    let headers = &request.headers;
    let mut answer = HeaderMap::with_capacity(4);
    let mut status = StatusCode::OK;
    if !is_extended_connect(request) {
        check_upgrade(request)?;
        status = StatusCode::SWITCHING_PROTOCOLS;
        answer.insert(CONNECTION, const { HeaderValue::from_static("Upgrade") });
        answer.insert(UPGRADE, const { HeaderValue::from_static("websocket") });
    }
    if !has_token(headers, SEC_WEBSOCKET_VERSION, "13") {
        return refuse(StatusCode::UPGRADE_REQUIRED, "Sec-WebSocket-Version must be 13");
    }
    if request.version == Version::HTTP_11 {
        match only_value(headers, SEC_WEBSOCKET_KEY) {
            Some(key) if is_base64_of_16_bytes(key) => {
                let accept = derive_accept_key(key).try_into().expect("base64 is ASCII");
                answer.insert(SEC_WEBSOCKET_ACCEPT, accept);
            }
            _ => {
                return refuse(
                    StatusCode::BAD_REQUEST,
                    "Send one Sec-WebSocket-Key, of 16 bytes in base64",
                );
            }
        }
    }
    let mut offered = list(headers, SEC_WEBSOCKET_PROTOCOL).peekable();
    if offered.peek().is_some() {
        if !offered.any(|item| item == SUBPROTOCOL.as_bytes()) {
            return refuse(StatusCode::BAD_REQUEST, "The only subprotocol served is sovereign.v1");
        }
        answer.insert(SEC_WEBSOCKET_PROTOCOL, const { HeaderValue::from_static(SUBPROTOCOL) });
    }
    if !headers.get_all(ORIGIN).iter().all(|origin| config.allows_origin(origin.as_bytes())) {
        return refuse(StatusCode::FORBIDDEN, "This origin is not allowed");
    }
    let mut response = Response::default();
    (*response.status_mut(), *response.headers_mut()) = (status, answer);
    Ok(response)
}

/// A WebSocket over HTTP/2 (RFC 8441). Only a `CONNECT` that names a `:protocol` may have a path.
fn is_extended_connect(request: &Parts) -> bool {
    request.version == Version::HTTP_2
        && request.method == Method::CONNECT
        && request.uri.path_and_query().is_some()
}

/// What RFC 6455 and RFC 9112 ask of an upgrade over HTTP/1.1.
fn check_upgrade(request: &Parts) -> Result<(), BadRequest> {
    let headers = &request.headers;
    if request.method != Method::GET {
        return refuse(StatusCode::METHOD_NOT_ALLOWED, "A WebSocket is opened with GET");
    }
    if request.version != Version::HTTP_11
        || !has_token(headers, CONNECTION, "upgrade")
        || !has_token(headers, UPGRADE, "websocket")
    {
        return refuse(StatusCode::UPGRADE_REQUIRED, "This address serves WebSockets only");
    }
    if only_value(headers, HOST).is_none_or(|host| Authority::try_from(host).is_err()) {
        return refuse(StatusCode::BAD_REQUEST, "Send one valid Host header");
    }
    // Its bytes would be taken for frames.
    let has_body = headers.contains_key(TRANSFER_ENCODING)
        || list(headers, CONTENT_LENGTH).any(|length| length != b"0");
    if has_body {
        return refuse(StatusCode::BAD_REQUEST, "An upgrade request has no body");
    }
    Ok(())
}

pub(super) fn refuse<T>(status: StatusCode, why: &'static str) -> Result<T, BadRequest> {
    Err(BadRequest { status, why })
}

impl BadRequest {
    pub(super) fn error(self) -> Error {
        Error::new(ErrorCode::INVALID_ENVELOPE).with_message(self.why)
    }

    pub(super) fn response(self) -> Response<String> {
        let mut response = rest_response(&self.error());
        *response.status_mut() = self.status;
        let hints: &[_] = match self.status {
            StatusCode::METHOD_NOT_ALLOWED => &[(ALLOW, "GET")],
            StatusCode::UPGRADE_REQUIRED => {
                &[(UPGRADE, "websocket"), (CONNECTION, "upgrade"), (SEC_WEBSOCKET_VERSION, "13")]
            }
            _ => &[],
        };
        for (name, value) in hints {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        response
    }
}

/// An error's status, JSON body and `Retry-After`.
pub(super) fn rest_response(error: &Error) -> Response<String> {
    let mut response = Response::new(error.to_json());
    *response.status_mut() =
        StatusCode::from_u16(error.http_status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    if error.http_status() == StatusCode::UNAUTHORIZED {
        // RFC 9110 requires a challenge. This one brings up no dialog in a browser.
        headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    let wait = match (error.retry_after(), error.code()) {
        (Some(wait), _) => Some(wait),
        (None, ErrorCode::RATE_LIMITED) => Some(DEFAULT_RETRY),
        (None, ErrorCode::SERVICE_UNAVAILABLE) => Some(random_wait()),
        (None, _) => None,
    };
    if let Some(wait) = wait {
        headers.insert(RETRY_AFTER, (wait.as_millis().div_ceil(1000) as u64).into());
    }
    response
}

fn is_base64_of_16_bytes(key: &[u8]) -> bool {
    let is_digit = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/".contains(byte);
    key.strip_suffix(b"==").is_some_and(|digits| digits.len() == 22 && digits.iter().all(is_digit))
}
