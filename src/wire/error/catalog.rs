//! The error catalogs as data: Sovereign's codes, and the backend codes that map onto the wire.
//!
//! | wire code | origin |
//! |---|---|
//! | 1000–5999, 9000–9999 | Sovereign: the constants of [`ErrorCode`] |
//! | 6000–6999 | [`database`] codes that have no Sovereign equivalent |
//! | 7000–7999 | [`ums`] codes that have no Sovereign equivalent |
//! | 8000–8999 | a relay's own: [`Entry::relay`] |

#[cfg(feature = "cli")]
pub(crate) use super::close::FOREIGN_CLOSES;
pub use super::close::{CLOSE_ENTRIES, CloseAction, CloseEntry};
use super::{CloseCode, ErrorCode};

/// Every entry: Sovereign's, then the database's, then those of UMS.
pub const ENTRIES: &[Entry] = &include!(concat!(env!("OUT_DIR"), "/entries.rs"));

/// The codes that PostgreSQL functions raise, such as `DB0201`.
pub mod database {
    include!(concat!(env!("OUT_DIR"), "/database_codes.rs"));
}

/// The authorization codes of UMS, such as `AUTH_101`.
pub mod ums {
    include!(concat!(env!("OUT_DIR"), "/ums_codes.rs"));
}

/// One code of a catalog. It converts into an [`Error`](crate::Error).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The code as its own contract writes it: `3004`, `DB0201`, `AUTH_101`. A relay's code has none.
    pub id: Option<&'static str>,
    /// The code that a client is sent.
    pub code: ErrorCode,
    /// The name, unique within its catalog.
    pub name: &'static str,
    /// The group of codes that it belongs to.
    pub category: &'static str,
    /// What went wrong.
    pub description: &'static str,
    /// The text that a client is sent. Entries that share a wire code share it, to look the same.
    pub message: &'static str,
    /// The status of a REST answer.
    pub http_status: u16,
    /// True where the code's own contract gives no status, so that this crate chose it.
    pub http_status_is_ours: bool,
    /// How the connection is closed after it. Set exactly for the fatal codes.
    pub close_code: Option<CloseCode>,
    /// Whether the same request may succeed later.
    pub retry: Retry,
    /// What the client should do.
    pub advice: &'static str,
    /// True for a retired code, whose number stays reserved.
    pub deprecated: bool,
}

/// Whether a failed request is worth sending again unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Retry {
    /// It would fail again.
    Never,
    /// Yes, after the error's `retry_after_ms`.
    AfterWait,
    /// Yes, with growing delays.
    WithBackoff,
    /// Yes, after a new login.
    AfterLogin,
}

impl Retry {
    /// The spelling in catalog files and exports, such as `after_wait`.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Never => "never",
            Self::AfterWait => "after_wait",
            Self::WithBackoff => "with_backoff",
            Self::AfterLogin => "after_login",
        }
    }
}

impl Entry {
    /// Declares a code of a relay's own. It is not fatal unless [`fatal`](Self::fatal) makes it so.
    ///
    /// ```
    /// use sovereign_envelope::{Error, catalog::Entry};
    ///
    /// const QUOTA_USED_UP: Entry = Entry::relay(8001, "QuotaUsedUp", 429, "Your storage is full");
    /// assert_eq!(Error::from(QUOTA_USED_UP).http_status(), 429);
    /// ```
    ///
    /// # Panics
    ///
    /// If `code` is outside 8000–8999 or `http_status` outside 400–599. In a `const` that fails the build:
    ///
    /// ```compile_fail
    /// # use sovereign_envelope::catalog::Entry;
    /// const TAKEN: Entry = Entry::relay(3004, "Taken", 400, "Not a relay's code");
    /// ```
    pub const fn relay(
        code: i32,
        name: &'static str,
        http_status: u16,
        message: &'static str,
    ) -> Self {
        assert!(matches!(code, 8000..=8999), "a relay's own code must be from 8000 to 8999");
        assert!(matches!(http_status, 400..=599), "the HTTP status must be from 400 to 599");
        Self {
            id: None,
            code: ErrorCode::new(code),
            name,
            category: "Relay",
            description: message,
            message,
            http_status,
            http_status_is_ours: false,
            close_code: None,
            retry: Retry::Never,
            advice: "See the relay's documentation.",
            deprecated: false,
        }
    }

    /// Makes a relay's code fatal. `close_code` is from 4900 to 4999, the range kept for relays.
    ///
    /// ```
    /// use sovereign_envelope::{Error, catalog::Entry};
    ///
    /// const APP_TOO_OLD: Entry = Entry::relay(8002, "AppTooOld", 400, "Update the app").fatal(4901);
    /// assert_eq!(Error::from(APP_TOO_OLD).close_code().unwrap().get(), 4901);
    /// ```
    ///
    /// # Panics
    ///
    /// If `close_code` is outside that range. In a `const` that fails the build.
    #[must_use]
    pub const fn fatal(mut self, close_code: u16) -> Self {
        assert!(
            matches!(close_code, 4900..=4999),
            "a relay's own close code must be from 4900 to 4999"
        );
        self.close_code = CloseCode::new(close_code);
        self
    }

    /// The entry whose [`id`](Self::id) is exactly this.
    pub fn find(id: &str) -> Option<&'static Self> {
        ENTRIES.iter().find(|entry| entry.id == Some(id))
    }
}

impl ErrorCode {
    /// The entry that defines this wire code, if this version knows one.
    pub fn entry(self) -> Option<&'static Entry> {
        // Sovereign's entries come first, so they win over those that only map onto them.
        ENTRIES.iter().find(|entry| entry.code == self)
    }
}
