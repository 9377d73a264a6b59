//! Changes to bans and users that wait for their commit. A later change to a row replaces an earlier one.

use super::{database::Table, records::Edit};
use std::collections::BTreeMap;

/// More rows than the bans and the users have together. Only a disk that has long been full gets here.
const MAX_EDITS: usize = 300_000;

#[derive(Default)]
pub(super) struct Edits(BTreeMap<(Table, i64), Edit>);

impl Edits {
    pub(super) fn add(&mut self, edit: Edit) {
        let place = edit.place();
        if self.0.len() < MAX_EDITS || self.0.contains_key(&place) {
            self.0.insert(place, edit);
        }
    }

    pub(super) fn first(&self, count: usize) -> Vec<Edit> {
        self.0.values().take(count).cloned().collect()
    }

    /// One that has been replaced since stays.
    pub(super) fn saved(&mut self, edits: &[Edit]) {
        for edit in edits {
            let place = edit.place();
            if self.0.get(&place) == Some(edit) {
                self.0.remove(&place);
            }
        }
    }
}
