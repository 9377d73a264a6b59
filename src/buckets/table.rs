//! Buckets by address or by user, which outlive connections.

use super::Bucket;
use crate::config::Rate;
use std::{collections::HashMap, hash::Hash, ops::RangeInclusive, time::Duration};

const MAX_KEYS: usize = 100_000;
/// A table this small is not worth sweeping.
const MIN_SWEEP: usize = 1_024;

/// A bucket that is full says nothing, so the table keeps only the others.
#[derive(Debug)]
pub(crate) struct BucketTable<K> {
    buckets: HashMap<K, Bucket>,
    sweep_at: usize,
}

impl<K: Clone + Eq + Hash> BucketTable<K> {
    pub(crate) fn new() -> Self {
        Self { buckets: HashMap::new(), sweep_at: MIN_SWEEP }
    }

    /// [`Bucket::take`] on the bucket of `key`.
    pub(crate) fn take(
        &mut self,
        key: &K,
        rate: Rate,
        period: RangeInclusive<Duration>,
    ) -> Result<Duration, Duration> {
        if let Some(bucket) = self.buckets.get_mut(key) {
            return bucket.take(rate, period);
        }
        if self.buckets.len() >= self.sweep_at {
            self.sweep(*period.start());
        }
        self.buckets.entry(key.clone()).or_default().take(rate, period)
    }

    /// Forgets the full buckets, and then the fullest, so that whoever has taken most is remembered.
    fn sweep(&mut self, now: Duration) {
        let full_at = |bucket: &Bucket| Duration::from(bucket.full_at);
        self.buckets.retain(|_, bucket| full_at(bucket) > now);
        if self.buckets.len() > MAX_KEYS / 2 {
            let mut times: Vec<_> = self.buckets.values().map(full_at).collect();
            let surplus = times.len() - MAX_KEYS / 2;
            let (_, &mut cut, _) = times.select_nth_unstable(surplus);
            self.buckets.retain(|_, bucket| full_at(bucket) > cut);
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
        let mut take = |key: usize| table.take(&key, rate, Duration::ZERO..=Duration::ZERO).is_ok();
        assert_eq!([take(0), take(0), take(0)], [true, true, false]);
        assert!((1..3 * MAX_KEYS).all(&mut take));
        assert!(!take(0));
        assert!(table.buckets.len() <= MAX_KEYS);
    }
}
