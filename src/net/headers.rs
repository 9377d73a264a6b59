//! Reads the headers of a handshake, on either side.

use http::{HeaderMap, HeaderName, HeaderValue};

pub(crate) const SUBPROTOCOL: &str = "sovereign.v1";

/// The items of a comma-separated header, over all its lines.
pub(crate) fn list(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let items = headers
        .get_all(name)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

pub(crate) fn has_token(headers: &HeaderMap, name: HeaderName, token: &str) -> bool {
    let is_token = |item: &[u8]| item.trim_ascii().eq_ignore_ascii_case(token.as_bytes());
    let mut lines = headers.get_all(name).into_iter().map(HeaderValue::as_bytes);
    lines.any(|line| is_token(line) || line.split(|&byte| byte == b',').any(is_token))
}

/// `None` if the header is missing or repeated.
pub(crate) fn only_value(headers: &HeaderMap, name: HeaderName) -> Option<&[u8]> {
    let mut values = headers.get_all(name).into_iter();
    match (values.next(), values.next()) {
        (Some(value), None) => Some(value.as_bytes()),
        _ => None,
    }
}
