//! Buckets by address or by user, which outlive connections.

use super::TokenBucket;
use crate::{config::Rate, runtime::time::Time};
use std::{collections::HashMap, hash::Hash, ops::RangeInclusive, time::Duration};

/// Some 10 MiB, and ten times the default of `max_connections`.
const MAX_KEYS: usize = 100_000;
/// A table this small is not worth sweeping.
const MIN_SWEEP: usize = 1_024;

/// A bucket that several connections take from.
///
/// One of them may be late, while another goes on taking tokens. So the bucket remembers what has
/// overflowed while it was full, which is what the late one could have had.
#[derive(Debug, Default)]
pub(crate) struct SharedBucket {
    /// This is all that is kept of the bucket, since each connection brings the rate that it was opened under.
    full_at: Time,
    /// The tokens that have overflowed, as the time that they stand for.
    overflow: Duration,
    last_overflow: Time,
}

impl SharedBucket {
    /// See [`TokenBucket::take`].
    pub(crate) fn take(&mut self, rate: Rate, period: RangeInclusive<Time>) -> Result<Time, Time> {
        let mut bucket = TokenBucket::new(rate, self.full_at);
        let outcome = bucket.take(period);
        self.full_at = bucket.into_full_at();
        outcome
    }

    /// Takes a token that overflowed after the time `from`, and returns the time up to which it lasts.
    /// At most `most` are remembered.
    pub(crate) fn take_overflow(
        &mut self,
        rate: Rate,
        from: Time,
        now: Time,
        most: Duration,
    ) -> Option<Time> {
        let full_since = self.full_at.max(self.last_overflow);
        if full_since < now {
            self.overflow = (self.overflow + (now - full_since)).min(most);
            self.last_overflow = now;
        }
        let until = Some(from + rate.interval).filter(|until| *until <= self.last_overflow)?;
        self.overflow = self.overflow.checked_sub(rate.interval)?;
        Some(until)
    }
}

/// A bucket that is full says nothing, so the table keeps only the others.
#[derive(Debug)]
pub(crate) struct BucketTable<K> {
    buckets: HashMap<K, SharedBucket>,
    sweep_at: usize,
}

impl<K: Clone + Eq + Hash> BucketTable<K> {
    pub(crate) fn new() -> Self {
        Self { buckets: HashMap::new(), sweep_at: MIN_SWEEP }
    }

    pub(crate) fn get(&mut self, key: &K, now: Time) -> &mut SharedBucket {
        if self.buckets.len() >= self.sweep_at {
            self.sweep(now);
        }
        self.buckets.entry(key.clone()).or_default()
    }

    /// Forgets the full buckets, and then the fullest, so that whoever has taken most is remembered.
    fn sweep(&mut self, now: Time) {
        self.buckets.retain(|_, bucket| bucket.full_at > now);
        if self.buckets.len() > MAX_KEYS / 2 {
            let mut times: Vec<_> = self.buckets.values().map(|bucket| bucket.full_at).collect();
            let surplus = times.len() - MAX_KEYS / 2;
            let (_, &mut cut, _) = times.select_nth_unstable(surplus);
            self.buckets.retain(|_, bucket| bucket.full_at > cut);
        }
        self.sweep_at = MIN_SWEEP.max(2 * self.buckets.len());
        self.buckets.shrink_to(self.sweep_at);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowd_of_keys_neither_grows_it_nor_frees_a_heavy_user() {
        let (mut table, rate) = (BucketTable::new(), Rate::per_minute(1, 2));
        let mut take =
            |key: usize| table.get(&key, Time::ZERO).take(rate, Time::ZERO..=Time::ZERO).is_ok();
        assert_eq!([take(0), take(0), take(0)], [true, true, false]);
        assert!((1..3 * MAX_KEYS).all(&mut take));
        assert!(!take(0));
        assert!(table.buckets.len() <= MAX_KEYS);
    }
}
