//! A bounded table of sanctions, whose rows expire by themselves.

use super::{Sanction, Subject, Timestamp};
use std::{
    collections::{BTreeSet, HashMap},
    ops::Bound,
    time::Duration,
};
use tokio::time::Instant;

#[derive(Debug)]
pub(crate) struct SanctionTable {
    capacity: usize,
    rows: HashMap<Subject, (Sanction, Instant)>,
    by_end: BTreeSet<(Instant, Subject)>,
}

impl SanctionTable {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { capacity, rows: HashMap::new(), by_end: BTreeSet::new() }
    }

    /// A new decision on `subject`, stamped later than the known one even if the clock has gone back.
    pub(crate) fn draft(&self, subject: Subject, in_force: bool, lasts: Duration) -> Sanction {
        let mut sanction = Sanction {
            subject,
            issued: Timestamp::now(),
            lasts,
            in_force,
            ends_logins_before: None,
            reason: Box::default(),
        };
        if let Some((known, _)) = self.rows.get(&sanction.subject) {
            sanction.supersede(known);
        }
        sanction
    }

    /// Keeps `sanction` for `time_left`, unless this or a later decision still holds. Returns whether it is news.
    pub(crate) fn insert(&mut self, sanction: &Sanction, time_left: Duration) -> bool {
        let subject = &sanction.subject;
        // Of two with one stamp, the one that the store has is the one that comes last.
        if let Some(known) = self.get(subject, Duration::ZERO)
            && (known.issued > sanction.issued || known.is_same_decision(sanction))
        {
            return false;
        }
        self.remove(subject);
        self.trim_to(self.capacity - 1);
        let ends = Instant::now() + time_left;
        self.rows.insert(subject.clone(), (sanction.clone(), ends));
        self.by_end.insert((ends, subject.clone()));
        true
    }

    /// The time left of the sanction in force on `subject`.
    pub(crate) fn time_left(&self, subject: &Subject) -> Option<Duration> {
        let (_, ends) = self.rows.get(subject).filter(|(sanction, _)| sanction.in_force)?;
        Some(ends.duration_since(Instant::now())).filter(|left| !left.is_zero())
    }

    /// The decision on `subject`, if it has more than `time_left`. It may be a lift.
    pub(crate) fn get(&self, subject: &Subject, time_left: Duration) -> Option<&Sanction> {
        let (sanction, ends) = self.rows.get(subject)?;
        (*ends > Instant::now() + time_left).then_some(sanction)
    }

    #[cfg(feature = "nats")]
    pub(crate) fn decisions(&self) -> impl Iterator<Item = &Sanction> {
        self.rows.values().map(|(sanction, _)| sanction)
    }

    /// Forgets `sanction`, if it is still the decision on its subject.
    #[cfg(feature = "nats")]
    pub(crate) fn withdraw(&mut self, sanction: &Sanction) {
        if self.get(&sanction.subject, Duration::ZERO) == Some(sanction) {
            self.remove(&sanction.subject);
        }
    }

    fn remove(&mut self, subject: &Subject) {
        if let Some((_, ends)) = self.rows.remove(subject) {
            self.by_end.remove(&(ends, subject.clone()));
        }
    }

    /// The sanctions in force with their ends, the nearest first.
    pub(crate) fn in_force(
        &self,
        after: Option<&(Instant, Subject)>,
    ) -> impl Iterator<Item = (&Subject, Instant)> {
        let (now, start) = (Instant::now(), after.map_or(Bound::Unbounded, Bound::Excluded));
        let rows = self.by_end.range((start, Bound::Unbounded));
        let rows = rows.filter(move |(ends, subject)| *ends > now && self.rows[subject].0.in_force);
        rows.map(|(ends, subject)| (subject, *ends))
    }

    pub(crate) fn count(&mut self) -> usize {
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

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    fn account(name: &str) -> Subject {
        Subject::DisabledAccount(name.into())
    }

    #[tokio::test(start_paused = true)]
    async fn the_later_decision_holds_in_whatever_order_they_arrive() {
        let mut issuer = SanctionTable::new(10);
        let disable = issuer.draft(account("ada"), true, MINUTE);
        issuer.insert(&disable, MINUTE);
        let enable = issuer.draft(account("ada"), false, MINUTE);
        assert_eq!(enable.ends_logins_before, Some(disable.issued));

        let mut other = SanctionTable::new(10);
        assert!(other.insert(&enable, MINUTE));
        assert!(!other.insert(&disable, MINUTE) && !other.insert(&enable, MINUTE));
        assert_eq!(other.time_left(&account("ada")), None);
    }

    #[tokio::test(start_paused = true)]
    async fn an_expired_row_hides_none() {
        let mut table = SanctionTable::new(10);
        let long = table.draft(account("ada"), true, 60 * MINUTE);
        table.insert(&Sanction { issued: Timestamp(long.issued.0 + 1), ..long.clone() }, MINUTE);
        tokio::time::advance(MINUTE).await;
        assert!(table.insert(&long, 59 * MINUTE));
    }

    #[tokio::test(start_paused = true)]
    async fn rows_expire_and_the_one_nearest_its_end_makes_room() {
        let mut table = SanctionTable::new(2);
        for (name, minutes) in [("long", 3), ("short", 1), ("new", 2)] {
            table.insert(&table.draft(account(name), true, MINUTE * minutes), MINUTE * minutes);
        }
        assert_eq!(table.time_left(&account("short")), None);
        tokio::time::advance(MINUTE * 2).await;
        assert_eq!((table.count(), table.time_left(&account("long"))), (1, Some(MINUTE)));
    }
}
