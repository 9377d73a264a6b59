//! WebSocket close codes and what they mean here.

use std::fmt;

/// The code in a WebSocket Close frame.
///
/// It is unrelated to an [`ErrorCode`](crate::ErrorCode) of the same number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CloseCode(u16);

impl CloseCode {
    /// The code with this number, if a Close frame may carry it.
    pub const fn new(number: u16) -> Option<Self> {
        match number {
            1000..=1003 | 1007..=1014 | 3000..=4999 => Some(Self(number)),
            _ => None,
        }
    }

    /// The number on the wire.
    pub const fn get(self) -> u16 {
        self.0
    }

    /// What this crate means by the code, if it uses it.
    pub fn entry(self) -> Option<&'static CloseEntry> {
        CLOSE_ENTRIES.iter().find(|entry| entry.code == self)
    }
}

impl fmt::Display for CloseCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a close code means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CloseEntry {
    /// The code.
    pub code: CloseCode,
    /// The name of its constant.
    pub name: &'static str,
    /// Why the connection ended. Also the Close frame's reason.
    pub description: &'static str,
    /// What the client should do.
    pub advice: &'static str,
}

macro_rules! close_codes {
    ($($number:literal $name:ident $description:literal $advice:literal;)*) => {
        impl CloseCode {
            $(
                #[doc = concat!("`", $number, "`: ", $description, ".")]
                pub const $name: Self = Self($number);
            )*
        }

        /// Every close code that the server sends, in order.
        pub const CLOSE_ENTRIES: &[CloseEntry] = &[$(CloseEntry {
            code: CloseCode::$name,
            name: stringify!($name),
            description: $description,
            advice: $advice,
        }),*];

        // RFC 6455 leaves 123 bytes for the reason, and tungstenite does not check.
        const _: () = { $(assert!($description.len() <= 123);)* };
    };
}

close_codes! {
    1000 NORMAL "Closed at the client's request"
        "Nothing.";
    1001 IDLE "No message for too long"
        "Reconnect, and send PING more often.";
    1002 PROTOCOL_ERROR "A frame broke the WebSocket protocol"
        "Fix the client's WebSocket library or the proxy in between.";
    1003 TEXT_REFUSED "Text messages are not accepted"
        "Fix the client: send binary messages.";
    1007 INVALID_TEXT "Text was not valid UTF-8"
        "Fix the client: send envelopes as binary messages.";
    1008 SLOW_READER "The client did not read its messages"
        "Reconnect with growing delays and fetch what was missed.";
    1009 TOO_BIG "Far more data than the size limit allows"
        "Drop the oversized message, then reconnect.";
    1011 SETUP_FAILED "The server could not set up the connection"
        "Reconnect with growing delays.";
    4001 LOGIN_TIMEOUT "The login took too long"
        "Reconnect when ready to log in at once.";
    4002 LOGIN_FAILED "The login failed"
        "Show the error and let the user start again.";
    4003 REPLACED "A newer connection of this user took the place"
        "Do not reconnect until the user asks: it would push out another device.";
    4004 SESSION_ENDED "The session has expired or been revoked"
        "Discard the session token and log in with a passkey.";
    4005 ACCOUNT_DISABLED "The account has been disabled"
        "Stop reconnecting and tell the user to contact an admin.";
    4006 UNAVAILABLE "The server is shutting down or in maintenance"
        "Reconnect with growing delays, no sooner than retry_after_ms if it is set.";
    4007 ABUSE "Too many bad or too-frequent messages"
        "Wait for retry_after_ms if it is set, and fix the client.";
    4900 CLOSED_BY_RELAY "The relay has closed the connection"
        "Go by the error before it. All codes from 4900 to 4999 are a relay's own.";
}
