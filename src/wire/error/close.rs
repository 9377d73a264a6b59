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
    /// The same for a program.
    pub action: CloseAction,
}

/// What a client does after a close that it did not ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CloseAction {
    /// Connect again, with growing delays and no sooner than the fatal error's `retry_after_ms`.
    Reconnect,
    /// Discard the session token, and have the user log in.
    LogInAgain,
    /// Stop until the user or the developer acts.
    Stop,
    /// Reconnect if the fatal error has a `retry_after_ms`, and stop if not.
    GoByError,
}

impl CloseAction {
    /// The action for any number that a WebSocket library may report.
    pub fn of(number: u16) -> Self {
        match CloseCode::new(number).and_then(CloseCode::entry) {
            Some(entry) => entry.action,
            None if FOREIGN_CLOSES.iter().any(|(code, ..)| *code == number) => Self::Reconnect,
            None => Self::GoByError,
        }
    }

    /// The spelling in exports, such as `log_in_again`.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Reconnect => "reconnect",
            Self::LogInAgain => "log_in_again",
            Self::Stop => "stop",
            Self::GoByError => "go_by_error",
        }
    }
}

/// The codes that come from a WebSocket library or a proxy, with a name and a description. All may pass.
pub(crate) const FOREIGN_CLOSES: [(u16, &str, &str); 6] = [
    (1005, "NO_CODE", "The Close frame had no code"),
    (1006, "LOST", "The connection failed or ended without a Close frame"),
    (1012, "RESTART", "The service is restarting"),
    (1013, "TRY_LATER", "The service is overloaded"),
    (1014, "BAD_GATEWAY", "A gateway got a bad answer from its upstream"),
    (1015, "TLS_FAILED", "The TLS handshake failed"),
];

macro_rules! close_codes {
    ($($number:literal $name:ident $action:ident $description:literal $advice:literal;)*) => {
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
            action: CloseAction::$action,
        }),*];

        // RFC 6455 leaves 123 bytes for the reason, and tungstenite does not check.
        const _: () = { $(assert!($description.len() <= 123);)* };
    };
}

close_codes! {
    1000 NORMAL Reconnect "Closed at the client's request"
        "Nothing, if the client asked for it. Otherwise reconnect.";
    1001 IDLE Reconnect "No message for too long"
        "Reconnect, and send PING more often.";
    1002 PROTOCOL_ERROR Stop "A frame broke the WebSocket protocol"
        "Fix the client's WebSocket library or the proxy in between.";
    1003 TEXT_REFUSED Stop "Text messages are not accepted"
        "Fix the client: send binary messages.";
    1007 INVALID_TEXT Stop "Text was not valid UTF-8"
        "Fix the client: send envelopes as binary messages.";
    1008 SLOW_READER Reconnect "The client did not read its messages"
        "Reconnect with growing delays and fetch what was missed.";
    1009 TOO_BIG Stop "Far more data than the size limit allows"
        "Fix the client: keep to the size limit.";
    1011 SETUP_FAILED Reconnect "The server could not set up the connection"
        "Reconnect with growing delays.";
    4001 LOGIN_TIMEOUT Reconnect "The login took too long"
        "Reconnect when ready to log in at once.";
    4002 LOGIN_FAILED Stop "The login failed"
        "Show the error and let the user start again.";
    4003 REPLACED Stop "A newer connection of this user took the place"
        "Do not reconnect until the user asks: it would push out another device.";
    4004 SESSION_ENDED LogInAgain "The session has expired or been revoked"
        "Discard the session token and log in with a passkey.";
    4005 ACCOUNT_DISABLED Stop "The account has been disabled"
        "Stop reconnecting and tell the user to contact an admin.";
    4006 UNAVAILABLE Reconnect "The server is shutting down or in maintenance"
        "Reconnect with growing delays, no sooner than retry_after_ms if it is set.";
    4007 ABUSE Reconnect "Too many bad or too-frequent messages"
        "Wait for retry_after_ms if it is set, and fix the client.";
    4900 CLOSED_BY_RELAY GoByError "The relay has closed the connection"
        "Go by the error before it. All codes from 4900 to 4999 are a relay's own.";
}
