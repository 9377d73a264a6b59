//! Sanctions: revoked sessions, disabled accounts and bans.

#[cfg(feature = "nats")]
mod claim;
mod table;

#[cfg(feature = "nats")]
pub(crate) use claim::Claim;
pub(crate) use table::SanctionTable;

use crate::wire::{
    error::{DisconnectReason, Error, ErrorCode},
    ids::{Network, Session, SessionId, UserId},
    message::{Closing, banned},
};
use std::time::{Duration, SystemTime};

/// The length of a ban that has no end.
#[cfg(feature = "cli")]
pub(crate) const FOR_GOOD: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// Whom a sanction keeps out, and so of which kind it is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Subject {
    RevokedSession(SessionId),
    DisabledAccount(UserId),
    BannedUser(UserId),
    BannedNetwork(Network),
}

/// The latest decision on a subject.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Sanction {
    pub subject: Subject,
    /// Of two decisions on one subject, the later one holds.
    pub issued: Timestamp,
    pub lasts: Duration,
    /// False for an unban or an account enabled again.
    pub in_force: bool,
    /// When an account that is enabled again had been disabled. A node that missed that still ends
    /// the logins from before, and only those.
    pub ends_logins_before: Option<Timestamp>,
    /// For the operator. It does not cross nodes, and no client is told it.
    pub reason: Box<str>,
}

/// Microseconds since 1970, which nodes can compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Timestamp(pub u64);

/// Why a client is not served, and the fatal error that says so.
#[derive(Debug)]
pub(crate) struct Refusal {
    pub reason: DisconnectReason,
    pub error: Error,
}

impl Timestamp {
    pub(crate) fn now() -> Self {
        Self(SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64))
    }
}

impl Sanction {
    pub(crate) fn is_same_decision(&self, other: &Self) -> bool {
        (self.issued, self.in_force) == (other.issued, other.in_force)
    }

    /// Makes this the decision that follows `earlier`, whatever the clocks say.
    pub(crate) fn supersede(&mut self, earlier: &Self) {
        self.issued = self.issued.max(Timestamp(earlier.issued.0.saturating_add(1)));
        if !self.in_force && matches!(self.subject, Subject::DisabledAccount(_)) {
            let disabled_at =
                if earlier.in_force { Some(earlier.issued) } else { earlier.ends_logins_before };
            self.ends_logins_before = self.ends_logins_before.max(disabled_at);
        }
    }
}

impl Subject {
    /// The subjects that can keep `session` from logging in, the weightiest first.
    pub(crate) fn against(session: &Session) -> [Self; 3] {
        [
            Self::DisabledAccount(session.user.clone()),
            Self::RevokedSession(session.id.clone()),
            Self::BannedUser(session.user.clone()),
        ]
    }

    /// What a client is told.
    pub(crate) fn refusal(&self, time_left: Duration) -> Refusal {
        match self {
            Self::RevokedSession(_) => {
                Refusal::new(DisconnectReason::SessionRevoked, ErrorCode::SESSION_REVOKED)
            }
            Self::DisabledAccount(_) => {
                Refusal::new(DisconnectReason::AccountDisabled, ErrorCode::ACCOUNT_DISABLED)
            }
            Self::BannedUser(_) | Self::BannedNetwork(_) => {
                Refusal::new(DisconnectReason::Banned, banned(time_left))
            }
        }
    }
}

impl Refusal {
    pub(crate) fn new(reason: DisconnectReason, error: impl Into<Error>) -> Self {
        Self { reason, error: error.into() }
    }
}

impl From<Refusal> for Closing {
    fn from(refusal: Refusal) -> Self {
        Self::fatal(refusal.reason, refusal.error)
    }
}
