//! Whom a log line or a handler's call is about.

use crate::wire::ids::{ConnectionId, UserId};
use std::{borrow::Cow, net::IpAddr};
use tracing::{Span, info_span};

const LOG_TARGET: &str = "sovereign_envelope::telemetry::origin";

/// The target of the span around each call of a handler, so that a filter can name it.
const CALL_TARGET: &str = "sovereign_envelope::call";
const MAX_TEXT_BYTES: usize = 64;

/// A connection keeps no span, which would cost it memory and each wake-up time. One is made from
/// this where it is needed.
#[derive(Clone, Debug)]
pub(crate) struct Origin {
    pub id: ConnectionId,
    pub address: Option<IpAddr>,
    pub user: Option<UserId>,
}

// The spans have no parent, because that of an HTTP request may hold its query string.
impl Origin {
    /// For a line of this crate's own.
    pub(super) fn span(&self) -> Span {
        info_span!(
            target: LOG_TARGET, parent: None, "connection",
            id = %self.id, address = self.address.map(tracing::field::display), user = self.user_text().as_deref()
        )
    }

    /// For a call of the handler. `request` is the type and the id, and `None` in a hook.
    pub(crate) fn call_span(&self, request: Option<(i32, &str)>) -> Span {
        info_span!(
            target: CALL_TARGET, parent: None, "call",
            connection = %self.id,
            address = self.address.map(tracing::field::display),
            user = self.user_text().as_deref(),
            "type" = request.map(|(type_number, _)| type_number),
            request_id = request.map(|(_, id)| loggable(id)).as_deref()
        )
    }

    fn user_text(&self) -> Option<Cow<'_, str>> {
        self.user.as_ref().map(|user| loggable(user.as_str()))
    }
}

/// False if [`Origin::call_span`] is filtered out, so that nothing need be gathered for it.
#[inline(always)]
pub(crate) fn traces_calls() -> bool {
    tracing::span_enabled!(target: CALL_TARGET, tracing::Level::INFO)
}

/// A client's text, bounded and in printable ASCII, whatever a log format would do with it.
pub(crate) fn loggable(text: &str) -> Cow<'_, str> {
    if text.len() <= MAX_TEXT_BYTES && text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return text.into();
    }
    let start = &text[..text.floor_char_boundary(MAX_TEXT_BYTES)];
    let more = if start.len() < text.len() { "..." } else { "" };
    format!("{}{more}", start.escape_default()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clients_text_is_escaped_and_bounded() {
        assert_eq!(loggable("req-1"), "req-1");
        assert_eq!(loggable("a\n\u{1b}[0m\u{202e}"), r"a\n\u{1b}[0m\u{202e}");
        assert_eq!(loggable(&"x".repeat(256)), "x".repeat(64) + "...");
    }
}
