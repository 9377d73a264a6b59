//! What the disk has yet to learn. A body stays here until it has been saved.

use super::{log::Seq, push::Push};
use crate::wire::ids::UserId;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// A commit takes no further row beyond this, so that reads do not wait long behind it.
pub const COMMIT_BYTES: usize = 1 << 20;

/// The store's time, in milliseconds. It runs with the gateway, and never jumps with the calendar.
pub type Millis = u64;

/// A message with all that is saved of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    /// Whose it is.
    pub user: UserId,
    /// The message.
    pub push: Push,
    /// When it arrived.
    pub kept_at: Millis,
    /// When it expires.
    pub until: Millis,
}

/// What one commit is to do.
#[derive(Debug, Default)]
pub struct Changes {
    /// To be added.
    pub rows: Vec<(Seq, Row)>,
    /// To be marked, because they stay only for a connection that is open now.
    pub acked: Vec<Seq>,
    /// To be deleted with their marks. They need not be there.
    pub removed: Vec<Seq>,
}

#[derive(Debug, Default)]
pub(super) struct Journal {
    unsaved: BTreeMap<Seq, Row>,
    /// No row beyond this number has been given to the disk.
    offered_through: Seq,
    acked: BTreeSet<Seq>,
    removed: VecDeque<Seq>,
}

impl Changes {
    /// True if there is nothing to commit.
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.acked.is_empty() && self.removed.is_empty()
    }
}

impl Journal {
    pub(super) fn get(&self, seq: Seq) -> Option<&Row> {
        self.unsaved.get(&seq)
    }

    /// Rows are saved in order, so every message from this one on is in memory.
    pub(super) fn first_unsaved(&self) -> Option<Seq> {
        self.unsaved.first_key_value().map(|(seq, _)| *seq)
    }

    pub(super) fn found_on_disk(&mut self, seq: Seq) {
        self.offered_through = seq;
    }

    pub(super) fn added(&mut self, seq: Seq, row: Row) {
        self.unsaved.insert(seq, row);
    }

    pub(super) fn acked(&mut self, seq: Seq) {
        self.acked.insert(seq);
    }

    /// Returns whether the body was in memory. One that the disk has never been given leaves no trace.
    pub(super) fn removed(&mut self, seq: Seq) -> bool {
        self.acked.remove(&seq);
        if seq <= self.offered_through {
            self.removed.push_back(seq);
        }
        self.unsaved.remove(&seq).is_some()
    }

    /// The oldest changes: rows within `bytes`, and at most `count` of each kind. They stay until they are `saved`.
    pub(super) fn changes(&mut self, bytes: usize, count: usize) -> Changes {
        let (mut changes, mut taken) = (Changes::default(), 0);
        for (seq, row) in self.unsaved.iter().take(count) {
            if taken >= COMMIT_BYTES || taken + row.push.envelope.len() > bytes {
                break;
            }
            taken += row.push.envelope.len();
            self.offered_through = self.offered_through.max(*seq);
            changes.rows.push((*seq, row.clone()));
        }
        changes.acked.extend(self.acked.range(..=self.offered_through).take(count));
        changes.removed.extend(self.removed.iter().take(count));
        changes
    }

    /// Returns the rows whose bodies so leave memory.
    pub(super) fn saved(&mut self, changes: &Changes) -> Vec<Row> {
        for seq in &changes.acked {
            self.acked.remove(seq);
        }
        self.removed.drain(..changes.removed.len());
        if self.removed.is_empty() {
            self.removed.shrink_to_fit();
        }
        changes.rows.iter().filter_map(|(seq, _)| self.unsaved.remove(seq)).collect()
    }
}
