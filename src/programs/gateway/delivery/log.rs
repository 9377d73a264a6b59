//! One user's messages in the order of their arrival, without their bodies.

use super::{push::Key, sorted::SortedSet};
use std::collections::VecDeque;

/// Numbers the messages of all users in the order of their arrival, from 1.
pub type Seq = u64;

/// The index packs a sequence number into so many bits, and the start of a key into the rest.
pub const SEQ_BITS: u32 = 44;
const SEQ_MASK: u64 = (1 << SEQ_BITS) - 1;
/// A full list grows by this fraction. Doubling would waste as much as a million entries take.
const GROWTH_SHARE: usize = 4;

/// It has 24 bytes, since a million are kept in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub seq: Seq,
    pub key: Key,
    /// The second of the store's time at which it expires.
    pub until: u32,
    /// The envelope's size. It is 0 in the gap that a removed entry leaves.
    pub bytes: u32,
}

#[derive(Debug, Default)]
pub(super) struct Log {
    entries: VecDeque<Entry>,
    /// Finds an entry by its key.
    index: SortedSet,
}

impl Entry {
    fn is_gap(&self) -> bool {
        self.bytes == 0
    }

    fn index_word(&self) -> u64 {
        (self.key.0 & !SEQ_MASK) + self.seq
    }
}

impl Log {
    pub(super) fn len(&self) -> usize {
        self.index.len()
    }

    /// Its number must be above all others.
    pub(super) fn append(&mut self, entry: Entry) {
        if self.entries.len() == self.entries.capacity() {
            self.entries.reserve_exact(1 + self.entries.len() / GROWTH_SHARE);
        }
        self.index.insert(entry.index_word());
        self.entries.push_back(entry);
    }

    pub(super) fn find(&self, key: Key) -> Option<Entry> {
        let start = key.0 & !SEQ_MASK;
        let alike = self.index.from(start).take_while(|word| word & !SEQ_MASK == start);
        alike.filter_map(|word| self.from(word & SEQ_MASK).next()).find(|entry| entry.key == key)
    }

    /// The entries with this number or a higher one.
    pub(super) fn from(&self, seq: Seq) -> impl Iterator<Item = Entry> {
        self.entries.range(self.position(seq)..).filter(|entry| !entry.is_gap()).copied()
    }

    pub(super) fn remove(&mut self, seq: Seq) -> Option<Entry> {
        let position = self.position(seq);
        let place = self.entries.get_mut(position).filter(|it| it.seq == seq && !it.is_gap())?;
        let entry = *place;
        place.bytes = 0;
        self.index.remove(entry.index_word());
        self.close_gaps();
        Some(entry)
    }

    fn position(&self, seq: Seq) -> usize {
        self.entries.partition_point(|entry| entry.seq < seq)
    }

    /// Gaps and spare room each stay below a multiple of the entries, at a constant cost for each removal.
    fn close_gaps(&mut self) {
        while self.entries.pop_front_if(|entry| entry.is_gap()).is_some() {}
        if self.entries.len() > 2 * self.len() {
            self.entries.retain(|entry| !entry.is_gap());
        }
        if self.entries.capacity() > 4 * (1 + self.entries.len()) {
            self.entries.shrink_to_fit();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_are_found_in_any_order_of_removal_and_leave_no_memory_behind() {
        // Many keys share their start, which is all that the index has of them.
        let entry =
            |seq: Seq| Entry { seq, key: Key((seq % 7) << 60 | seq << 1), until: 0, bytes: 1 };
        let (mut log, mut seqs) = (Log::default(), Vec::from_iter(1..=1000));
        for seq in &seqs {
            log.append(entry(*seq));
            assert!(log.entries.capacity() <= 1 + log.len() * 5 / 4);
        }
        assert_eq!(log.entries.capacity(), 1109, "it grows by a quarter each time");
        fastrand::Rng::with_seed(1).shuffle(&mut seqs);
        let mut rebuilds = 0;
        for seq in seqs {
            let before = (log.entries.len(), log.entries.capacity(), log.entries[0].seq);
            assert_eq!(
                (log.find(entry(seq).key), log.remove(seq)),
                (Some(entry(seq)), Some(entry(seq)))
            );
            assert_eq!((log.find(entry(seq).key), log.remove(seq)), (None, None));
            assert_eq!(log.from(0).count(), log.len());
            rebuilds += usize::from(log.entries.len() < before.0 && seq != before.2)
                + usize::from(log.entries.capacity() < before.1);
            assert!(
                log.entries.len() <= 2 * log.len() && log.entries.capacity() <= 4 + 8 * log.len()
            );
        }
        assert_eq!(rebuilds, 12, "each comes only after a fixed share has been removed");
    }
}
