//! Revocations, disabled accounts and bans: a bounded table whose rows expire by themselves.

use super::ids::{Network, SessionId, UserId};
use crate::{
    error::{DisconnectReason, Error, ErrorCode},
    message::{Closing, banned},
};
use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, SystemTime},
};
use tokio::time::Instant;

/// Whom a sanction keeps out, and so of which kind it is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Subject {
    RevokedSession(SessionId),
    DisabledAccount(UserId),
    BannedUser(UserId),
    BannedNetwork(Network),
}

/// The latest word on a subject.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Sanction {
    pub subject: Subject,
    /// Of two words on one subject, the later one holds.
    pub issued: Stamp,
    pub lasts: Duration,
    /// False for an unban or an account enabled again.
    pub in_force: bool,
    /// When an account that is enabled again had been disabled. A node that missed that still ends
    /// the logins from before, and only those.
    pub ends_logins_before: Option<Stamp>,
}

/// Microseconds since 1970, which nodes can compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Stamp(pub u64);

#[derive(Debug)]
pub(super) struct Sanctions {
    capacity: usize,
    rows: HashMap<Subject, (Sanction, Instant)>,
    by_end: BTreeSet<(Instant, Subject)>,
}

impl Stamp {
    pub(super) fn now() -> Self {
        Self(SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64))
    }
}

impl Subject {
    /// What a client is told.
    pub(super) fn refusal(&self, time_left: Duration) -> Refusal {
        match self {
            Self::RevokedSession(_) => {
                Refusal(DisconnectReason::SessionRevoked, ErrorCode::SESSION_REVOKED.into())
            }
            Self::DisabledAccount(_) => {
                Refusal(DisconnectReason::AccountDisabled, ErrorCode::ACCOUNT_DISABLED.into())
            }
            Self::BannedUser(_) | Self::BannedNetwork(_) => {
                Refusal(DisconnectReason::Banned, banned(time_left))
            }
        }
    }
}

/// Why the hub turns a client away, and the fatal error that says so.
#[derive(Debug)]
pub(crate) struct Refusal(pub DisconnectReason, pub Error);

impl From<Refusal> for Closing {
    fn from(Refusal(reason, error): Refusal) -> Self {
        Self::fatal(reason, error)
    }
}

impl Sanctions {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, rows: HashMap::new(), by_end: BTreeSet::new() }
    }

    /// A new word on `subject`, stamped later than the known one even if the clock has gone back.
    pub(super) fn draft(&self, subject: Subject, in_force: bool, lasts: Duration) -> Sanction {
        let known = self.rows.get(&subject).map(|(known, _)| known);
        let issued =
            Stamp::now().max(Stamp(known.map_or(0, |known| known.issued.0.saturating_add(1))));
        let ends_logins_before =
            known.filter(|_| !in_force && matches!(subject, Subject::DisabledAccount(_))).and_then(
                |known| if known.in_force { Some(known.issued) } else { known.ends_logins_before },
            );
        Sanction { subject, issued, lasts, in_force, ends_logins_before }
    }

    /// Keeps `sanction` for `time_left`, unless this or a later word is known. Returns whether it is news.
    pub(super) fn insert(&mut self, sanction: &Sanction, time_left: Duration) -> bool {
        let subject = &sanction.subject;
        if let Some((known, ends)) = self.rows.get(subject) {
            if known.issued >= sanction.issued {
                return false;
            }
            self.by_end.remove(&(*ends, subject.clone()));
            self.rows.remove(subject);
        }
        self.trim_to(self.capacity - 1);
        let ends = Instant::now() + time_left;
        self.rows.insert(subject.clone(), (sanction.clone(), ends));
        self.by_end.insert((ends, subject.clone()));
        true
    }

    /// The time left of the sanction in force on `subject`.
    pub(super) fn time_left(&self, subject: &Subject) -> Option<Duration> {
        let (_, ends) = self.rows.get(subject).filter(|(sanction, _)| sanction.in_force)?;
        Some(ends.duration_since(Instant::now())).filter(|left| !left.is_zero())
    }

    pub(super) fn count(&mut self) -> usize {
        self.trim_to(self.capacity);
        self.rows.len()
    }

    /// Drops expired rows, then those nearest their end: a flood of short bans displaces its own kind.
    fn trim_to(&mut self, len: usize) {
        let now = Instant::now();
        while self.by_end.first().is_some_and(|(ends, _)| *ends <= now || self.rows.len() > len)
            && let Some((_, subject)) = self.by_end.pop_first()
        {
            self.rows.remove(&subject);
        }
    }
}
