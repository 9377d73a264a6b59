//! Which holds when a decision that nobody waits for meets a stored one.

use super::{Sanction, Timestamp};
use std::time::Duration;

/// Why a node wants to store a decision.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Claim {
    /// It has never been stored. `follows` is the stored record that the node knew of when it decided.
    New { follows: Option<Timestamp> },
    /// The store has lost it.
    Restored,
}

impl Sanction {
    pub(crate) fn outranks(&self, stored: &Self, claim: Claim) -> bool {
        match claim {
            _ if self.is_same_decision(stored) => false,
            // A lift is only for the record that it was meant for.
            Claim::New { follows } if !self.in_force => Some(stored.issued) <= follows,
            Claim::New { .. } if stored.in_force => self.end() > stored.end(),
            Claim::New { .. } | Claim::Restored => self.issued > stored.issued,
        }
    }

    pub(crate) fn time_left(&self) -> Duration {
        let now = Duration::from_micros(Timestamp::now().0);
        self.end().saturating_sub(now).min(self.lasts)
    }

    /// Since 1970.
    fn end(&self) -> Duration {
        Duration::from_micros(self.issued.0) + self.lasts
    }
}

#[cfg(test)]
mod tests {
    use super::{super::Subject, *};

    fn decision(in_force: bool, second: u64, lasts: u64) -> Sanction {
        let (subject, issued) = (Subject::BannedUser("ada".into()), Timestamp(second * 1_000_000));
        Sanction {
            subject,
            issued,
            lasts: Duration::from_secs(lasts),
            in_force,
            ends_logins_before: None,
            reason: Box::default(),
        }
    }

    #[test]
    fn a_late_ban_shortens_none_and_undoes_no_later_lift() {
        let (claim, long, short) =
            (Claim::New { follows: None }, decision(true, 1, 3600), decision(true, 2, 60));
        assert!(!short.outranks(&long, claim) && long.outranks(&short, claim));
        assert!(!long.outranks(&decision(false, 2, 60), claim));
        // One that was stored had been meant to shorten it.
        assert!(short.outranks(&long, Claim::Restored));
    }

    #[test]
    fn a_late_lift_from_a_clock_that_is_ahead_is_only_for_its_own_record() {
        let (meant, newer, lift) =
            (decision(true, 1, 60), decision(true, 2, 60), decision(false, 5, 60));
        let claim = Claim::New { follows: Some(meant.issued) };
        assert!(lift.outranks(&meant, claim) && !lift.outranks(&newer, claim));
    }
}
