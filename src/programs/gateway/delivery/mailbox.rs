//! One user's log with the cursors on it. Every message leaves through [`Mailbox::remove`].

use super::{
    cursor::{Cursor, Serial},
    journal::Journal,
    log::{Entry, Log, Seq},
    push::Key,
    usage::{Resource, Usage},
};
use std::collections::BTreeSet;

/// A cursor remembers so many messages that it has had, as clients do,
const MOST_REMEMBERED: usize = 10_000;
/// but all cursors together only about so many, which take 20 MiB at worst.
const REMEMBERED_BY_ALL: usize = 500_000;

#[derive(Debug, Default)]
pub(super) struct Mailbox {
    pub log: Log,
    pub cursors: Vec<Cursor>,
    /// The messages that stay only because an open connection has yet to get them.
    acked: BTreeSet<Seq>,
    usage: Usage,
    /// No entry expires before this second.
    next_expiry: u32,
}

/// What all mailboxes share.
#[derive(Debug, Default)]
pub(super) struct Common {
    pub journal: Journal,
    pub usage: Usage,
    pub messages: usize,
    pub cursors: usize,
}

impl Mailbox {
    pub(super) fn usage(&self) -> Usage {
        self.usage
    }

    pub(super) fn is_unused(&self) -> bool {
        self.log.len() == 0 && self.cursors.is_empty()
    }

    pub(super) fn is_acked(&self, seq: Seq) -> bool {
        self.acked.contains(&seq)
    }

    pub(super) fn cursor(&mut self, connection: Serial) -> Option<&mut Cursor> {
        self.cursors.iter_mut().find(|cursor| cursor.connection == connection)
    }

    /// Whether what has come on the socket of `connection` is a copy of a message that is or was here.
    pub(super) fn knows(&self, key: Key, connection: Serial) -> bool {
        // A relay that sends it again on a new socket still waits for an ack, so that client gets it.
        let has_had = match self.cursors.iter().find(|cursor| cursor.connection == connection) {
            Some(cursor) => cursor.has_had(key),
            None => self.cursors.iter().any(|cursor| cursor.has_had(key)),
        };
        has_had || self.log.find(key).is_some()
    }

    pub(super) fn append(&mut self, entry: Entry, common: &mut Common) {
        self.log.append(entry);
        self.next_expiry = self.next_expiry.min(entry.until);
        common.messages += 1;
        self.charge(Usage::on_disk(entry.bytes as usize), common);
    }

    pub(super) fn charge(&mut self, usage: Usage, common: &mut Common) {
        self.usage += usage;
        common.usage += usage;
    }

    pub(super) fn refund(&mut self, usage: Usage, common: &mut Common) {
        self.usage -= usage;
        common.usage -= usage;
    }

    /// Returns whether the user loses it, because it was there and had no ack.
    pub(super) fn remove(&mut self, seq: Seq, common: &mut Common) -> bool {
        let Some(entry) = self.log.remove(seq) else { return false };
        common.messages -= 1;
        self.refund(Usage::on_disk(entry.bytes as usize), common);
        if common.journal.removed(seq) {
            self.refund(Usage::in_memory(entry.bytes as usize), common);
        }
        for cursor in &mut self.cursors {
            cursor.entry_left(entry, MOST_REMEMBERED.min(REMEMBERED_BY_ALL / common.cursors));
        }
        !self.acked.remove(&seq)
    }

    /// The user has it, so no later login gets it.
    pub(super) fn acknowledge(&mut self, seq: Seq, common: &mut Common) {
        if seq < self.owed_from() {
            self.remove(seq, common);
        } else if self.acked.insert(seq) {
            common.journal.acked(seq);
        }
    }

    /// The client of `connection` has read all before `position`, which proves the messages without an ack.
    pub(super) fn prove(&mut self, connection: Serial, position: Seq, common: &mut Common) {
        let Some(proven) = self.cursor(connection).map(|cursor| cursor.has_read_to(position))
        else {
            return;
        };
        let entries = self.log.from(proven.start).take_while(|entry| proven.contains(&entry.seq));
        for entry in entries.filter(|entry| !entry.key.has_ack()).collect::<Vec<_>>() {
            self.acknowledge(entry.seq, common);
        }
    }

    /// Call it when a cursor has moved or closed.
    pub(super) fn release_acked(&mut self, common: &mut Common) {
        while let Some(&seq) = self.acked.first().filter(|seq| **seq < self.owed_from()) {
            self.remove(seq, common);
        }
    }

    /// Gives up on the connections for whose sake acknowledged messages stay.
    pub(super) fn evict_laggards(&mut self, common: &mut Common) {
        let Some(&last) = self.acked.last() else { return };
        for cursor in &mut self.cursors {
            if cursor.owed_from().is_some_and(|owed| owed <= last) {
                cursor.evicted();
            }
        }
        self.release_acked(common);
    }

    /// Drops the oldest messages that take `resource`, until `bytes` of it are free. Returns how many are lost.
    pub(super) fn drop_oldest(
        &mut self,
        resource: Resource,
        bytes: u64,
        common: &mut Common,
    ) -> usize {
        let (goal, mut lost) = (self.usage.of(resource).saturating_sub(bytes), 0);
        let mut from = match resource {
            Resource::Disk => 0,
            Resource::Memory => common.journal.first_unsaved().unwrap_or_default(),
        };
        while self.usage.of(resource) > goal {
            from = self.log.from(from).next().expect("what is charged is there").seq;
            lost += usize::from(self.remove(from, common));
        }
        lost
    }

    /// Drops at most `work` messages that have expired by the second `now`. Returns how many are lost.
    pub(super) fn drop_expired(
        &mut self,
        now: u32,
        work: &mut usize,
        common: &mut Common,
    ) -> usize {
        if now < self.next_expiry {
            return 0;
        }
        let expired: Vec<_> =
            self.log.from(0).filter(|entry| entry.until <= now).take(*work).collect();
        *work -= expired.len();
        let lost = expired.iter().filter(|entry| self.remove(entry.seq, common)).count();
        self.next_expiry = match *work {
            0 => now,
            _ => self.log.from(0).map(|entry| entry.until).min().unwrap_or(u32::MAX),
        };
        lost
    }

    /// The first message that an open connection must still get, whoever acknowledges it.
    fn owed_from(&self) -> Seq {
        self.cursors.iter().filter_map(Cursor::owed_from).min().unwrap_or(Seq::MAX)
    }
}
