//! A rule of the contract, and what trying it can give.

use futures::future::LocalBoxFuture;

/// One sentence of the contract, with its check. `On` is what that works with.
pub(super) struct Rule<On> {
    /// It never changes, since users list it in their files.
    pub id: &'static str,
    pub origin: Origin,
    pub cost: Cost,
    pub text: &'static str,
    pub check: fn(&On) -> LocalBoxFuture<'_, Trial>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Sovereign,
    /// This crate adds it where Sovereign's documents are silent.
    Added,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cost {
    Quick,
    /// It waits for a timeout.
    Slow,
    /// It can earn a ban, or close the user's other connections.
    Abusive,
}

/// `Ok` if the rule holds.
pub(super) type Trial<T = ()> = Result<T, Miss>;

#[derive(Clone, Debug)]
pub(super) enum Miss {
    /// What was expected, what came, and what led to it.
    Failed(String),
    /// The same, after the relay has asked for a reconnect. It may do that at any time, so the rule is tried again.
    SentAway(String),
    NotTried(String),
}

impl<On> Rule<On> {
    pub(super) async fn try_on(&self, on: &On) -> Trial {
        match (self.check)(on).await {
            Err(Miss::SentAway(_)) => (self.check)(on).await,
            trial => trial,
        }
    }
}

impl Origin {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Sovereign => "sovereign",
            Self::Added => "added",
        }
    }
}

impl Cost {
    /// The flag without which the rule is not tried.
    pub(super) fn flag(self) -> Option<&'static str> {
        match self {
            Self::Quick => None,
            Self::Slow => Some("slow"),
            Self::Abusive => Some("abuse"),
        }
    }
}

pub(super) fn not_tried<T>(why: impl Into<String>) -> Trial<T> {
    Err(Miss::NotTried(why.into()))
}

macro_rules! rules {
    ($($id:literal $origin:ident $cost:ident $check:path: $text:literal;)*) => {
        &[$($crate::programs::conformance::rule::Rule {
            id: $id,
            origin: $crate::programs::conformance::rule::Origin::$origin,
            cost: $crate::programs::conformance::rule::Cost::$cost,
            text: $text,
            check: |on| Box::pin($check(on)),
        }),*]
    };
}

pub(super) use rules;
