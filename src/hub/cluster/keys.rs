//! The keys that a bucket should have. Their count tells when it has lost any.

use super::bucket::{Entry, State};
use crate::hub::sanctions::{Sanction, Subject, Timestamp};
use std::collections::HashMap;

#[derive(Default)]
pub(super) struct Keys(HashMap<Box<str>, Seen>);

struct Seen {
    /// 0 while it is in doubt.
    sequence: u64,
    record: Option<(Subject, Timestamp)>,
}

/// What an entry means beside those that were seen before.
pub(super) enum Novelty {
    Known,
    /// With the subject of the record that it takes the place of.
    New {
        replaces: Option<Subject>,
    },
}

/// What a bucket has lost.
#[derive(Default)]
pub(super) struct Loss {
    pub subjects: Vec<Subject>,
    /// Others are gone too, which only a full reading can name.
    pub has_more: bool,
}

impl Keys {
    /// Notes an entry, and the record that it holds.
    pub(super) fn see(&mut self, entry: &Entry, stored: Option<&Sanction>) -> Novelty {
        if self.0.get(&*entry.key).is_some_and(|seen| seen.sequence >= entry.sequence) {
            return Novelty::Known;
        }
        let record = stored.map(|stored| (stored.subject.clone(), stored.issued));
        let before =
            self.0.insert(entry.key.as_str().into(), Seen { sequence: entry.sequence, record });
        Novelty::New { replaces: before.and_then(|seen| seen.record).map(|(subject, _)| subject) }
    }

    /// The stamp of the record that was last seen under `key`.
    pub(super) fn last_seen(&self, key: &str) -> Option<Timestamp> {
        self.0.get(key)?.record.as_ref().map(|(_, issued)| *issued)
    }

    pub(super) fn doubt_all(&mut self) {
        for seen in self.0.values_mut() {
            seen.sequence = 0;
        }
    }

    /// Forgets the keys from before the bucket's start, and those still in doubt.
    pub(super) fn take_lost(&mut self, state: &State) -> Loss {
        if self.0.len() as u64 <= state.messages {
            return Loss::default();
        }
        let lost = self.0.extract_if(|_, seen| seen.sequence < state.first_seq.max(1));
        let subjects = lost.filter_map(|(_, seen)| Some(seen.record?.0)).collect();
        let expected = self.0.values().filter(|seen| seen.sequence <= state.last_seq).count();
        Loss { subjects, has_more: expected as u64 > state.messages }
    }
}
