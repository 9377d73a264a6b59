//! Checks an upgrade request, and words the HTTP answers.

use crate::{
    config::Config,
    error::{Error, ErrorCode, random_wait},
};
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Version,
    header::{
        ALLOW, CONNECTION, CONTENT_TYPE, ORIGIN, RETRY_AFTER, SEC_WEBSOCKET_ACCEPT,
        SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_PROTOCOL, SEC_WEBSOCKET_VERSION, UPGRADE,
        X_CONTENT_TYPE_OPTIONS,
    },
    request::Parts,
};
use std::time::Duration;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

const SUBPROTOCOL: &str = "sovereign.v1";

/// What a 3004 that names no wait asks for.
const DEFAULT_RETRY: Duration = Duration::from_secs(5);

/// A request that is refused with 3005.
pub(super) struct BadRequest(pub StatusCode, pub &'static str);

/// The 101 for a request that may be upgraded.
pub(super) fn accept(request: &Parts, config: &Config) -> Result<Response<String>, BadRequest> {
    let headers = &request.headers;
    let has = |name, token: &str| {
        list(headers, name).any(|item| item.eq_ignore_ascii_case(token.as_bytes()))
    };
    if request.method != Method::GET {
        return Err(BadRequest(StatusCode::METHOD_NOT_ALLOWED, "A WebSocket is opened with GET"));
    }
    if request.version != Version::HTTP_11
        || !has(CONNECTION, "upgrade")
        || !has(UPGRADE, "websocket")
    {
        return Err(BadRequest(
            StatusCode::UPGRADE_REQUIRED,
            "This address serves WebSockets only",
        ));
    }
    if !has(SEC_WEBSOCKET_VERSION, "13") {
        return Err(BadRequest(StatusCode::UPGRADE_REQUIRED, "Sec-WebSocket-Version must be 13"));
    }
    let key = headers
        .get(SEC_WEBSOCKET_KEY)
        .map(HeaderValue::as_bytes)
        .filter(|key| is_base64_of_16_bytes(key));
    let key = key.ok_or(BadRequest(
        StatusCode::BAD_REQUEST,
        "Sec-WebSocket-Key must be 16 bytes in base64",
    ))?;
    let offers_ours =
        list(headers, SEC_WEBSOCKET_PROTOCOL).any(|item| item == SUBPROTOCOL.as_bytes());
    if !offers_ours && list(headers, SEC_WEBSOCKET_PROTOCOL).next().is_some() {
        return Err(BadRequest(
            StatusCode::BAD_REQUEST,
            "The only subprotocol served is sovereign.v1",
        ));
    }
    if !headers.get_all(ORIGIN).iter().all(|origin| config.allows_origin(origin.as_bytes())) {
        return Err(BadRequest(StatusCode::FORBIDDEN, "This origin is not allowed"));
    }

    let mut response = Response::builder()
        .status(StatusCode::SWITCHING_PROTOCOLS)
        .header(CONNECTION, "Upgrade")
        .header(UPGRADE, "websocket")
        .header(SEC_WEBSOCKET_ACCEPT, derive_accept_key(key));
    if offers_ours {
        response = response.header(SEC_WEBSOCKET_PROTOCOL, SUBPROTOCOL);
    }
    Ok(response.body(String::new()).expect("every header is ASCII"))
}

impl BadRequest {
    pub(super) fn error(&self) -> Error {
        Error::new(ErrorCode::INVALID_ENVELOPE).with_message(self.1)
    }

    pub(super) fn response(&self) -> Response<String> {
        let mut response = rest_response(&self.error());
        *response.status_mut() = self.0;
        let hints: &[_] = match self.0 {
            StatusCode::METHOD_NOT_ALLOWED => &[(ALLOW, "GET")],
            StatusCode::UPGRADE_REQUIRED => {
                &[(UPGRADE, "websocket"), (SEC_WEBSOCKET_VERSION, "13")]
            }
            _ => &[],
        };
        response.headers_mut().extend(
            hints.iter().map(|(name, value)| (name.clone(), HeaderValue::from_static(value))),
        );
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

/// The items of a comma-separated header, over all its lines.
fn list(headers: &HeaderMap, name: HeaderName) -> impl DoubleEndedIterator<Item = &[u8]> {
    let items = headers
        .get_all(name)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

fn is_base64_of_16_bytes(key: &[u8]) -> bool {
    let is_digit = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/".contains(byte);
    key.strip_suffix(b"==").is_some_and(|digits| digits.len() == 22 && digits.iter().all(is_digit))
}
