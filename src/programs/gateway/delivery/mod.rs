//! Redelivery: a log for each user, and a cursor for each connection. It has no socket, disk or clock.
//!
//! **Each of a user's messages reaches that user and nobody else, in the order of its arrival, at once
//! if they are connected, and never twice on one connection.** It leaves the log only when its user is
//! known to have it, or as a [`Loss`].

mod cursor;
mod journal;
mod log;
mod mailbox;
#[cfg(any(test, feature = "internals"))]
pub mod model;
mod push;
mod sorted;
#[cfg(test)]
mod tests;
mod usage;

pub use cursor::Serial;
pub(super) use journal::COMMIT_BYTES;
pub use journal::{Changes, Millis, Row};
pub(super) use log::SEQ_BITS;
pub use log::Seq;
pub use push::{Key, Push};
pub(super) use push::{hash, message_id};
pub(super) use usage::PAGE_BYTES;
pub use usage::Usage;

use crate::wire::{ids::UserId, message::SendError};
use bytes::Bytes;
use cursor::{Cursor, State};
use log::Entry;
use mailbox::{Common, Mailbox};
use std::{
    collections::{BTreeMap, BinaryHeap, HashMap},
    mem,
    task::Waker,
};
use usage::{Limit, Resource};

/// How much is read from the disk for a connection at once. It is about what its send queue takes.
const LOAD_BYTES: usize = 32 * 1024;
/// When all are over a bound, the heaviest pays at least this fraction of the excess at a time.
const LEAST_SHARE: u64 = 8;

/// All that is kept.
#[derive(Debug)]
pub struct Ledger {
    mailboxes: HashMap<UserId, Mailbox>,
    common: Common,
    limits: Usage,
    next_seq: Seq,
    /// Since they were last taken.
    losses: BTreeMap<(UserId, Loss), usize>,
}

/// Why a message was given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    /// Its time was up.
    Expired,
    /// It was beyond a bound.
    Full,
    /// The disk did not give it back as it was.
    Damaged,
    /// The operator discarded it.
    Discarded,
}

impl Loss {
    /// Its word in the log, the metrics and the admin API.
    pub fn name(self) -> &'static str {
        match self {
            Self::Expired => "expired",
            Self::Full => "full",
            Self::Damaged => "damaged",
            Self::Discarded => "discarded",
        }
    }
}

/// Whether the relay may go on sending a user's messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// It may.
    Go,
    /// The user is at a bound, so the relay should hold the rest.
    Stop,
}

/// A connection's send queue.
pub trait Outlet {
    /// Queues a push if little waits.
    fn offer(&mut self, envelope: &Bytes) -> Result<(), SendError>;

    /// Sends a ping behind what is queued, and returns the key of its payload.
    fn ping(&mut self) -> Key;
}

/// Why a connection is fed no further.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stop {
    /// It has everything, or takes nothing more. Its waker is woken when that changes.
    AtEnd,
    /// Its queue is full.
    NeedsRoom,
    /// These bodies are on the disk.
    NeedsBodies(Vec<Seq>),
    /// It is too far behind another connection of its user's, and is to be closed.
    Evicted,
}

impl Ledger {
    /// An empty one. One user may have half of each limit.
    pub fn new(limits: Usage) -> Self {
        let (mailboxes, common, losses) = Default::default();
        Self { mailboxes, common, limits, next_seq: 1, losses }
    }

    /// How many messages there are, and what they take.
    pub fn totals(&self) -> (usize, Usage) {
        (self.common.messages, self.common.usage)
    }

    /// The same for one user.
    pub fn totals_of(&self, user: &UserId) -> (usize, Usage) {
        self.mailboxes
            .get(user)
            .map(|mailbox| (mailbox.log.len(), mailbox.usage()))
            .unwrap_or_default()
    }

    /// The numbers of the user's oldest messages.
    pub fn oldest_of(&self, user: &UserId, count: usize) -> Vec<Seq> {
        let Some(mailbox) = self.mailboxes.get(user) else { return Vec::new() };
        mailbox.log.from(0).take(count).map(|entry| entry.seq).collect()
    }

    /// The users who have a message here.
    pub fn users(&self) -> impl Iterator<Item = &UserId> {
        self.mailboxes.iter().filter(|(_, mailbox)| mailbox.log.len() > 0).map(|(user, _)| user)
    }

    /// True if a body is in memory only.
    pub fn has_unsaved(&self) -> bool {
        self.common.journal.first_unsaved().is_some()
    }

    /// A message that has not been saved.
    pub fn unsaved(&self, seq: Seq) -> Option<&Row> {
        self.common.journal.get(seq)
    }

    /// Adds a message that is on the disk. Call it in the order of their numbers, before any push.
    pub fn restore(&mut self, seq: Seq, user: UserId, key: Key, bytes: usize, until: Millis) {
        self.mailboxes
            .entry(user)
            .or_default()
            .append(entry(seq, key, bytes, until), &mut self.common);
        self.common.journal.found_on_disk(seq);
        self.next_seq = seq + 1;
    }

    /// Keeps a push that has come on the upstream socket of `connection`, and wakes the user's other connections.
    pub fn push(&mut self, connection: Serial, row: Row) -> Flow {
        let (user, common) = (row.user.clone(), &mut self.common);
        let mailbox = self.mailboxes.entry(user.clone()).or_default();
        if mailbox.knows(row.push.key, connection) {
            return Flow::Go;
        }
        let (seq, bytes) = (self.next_seq, row.push.envelope.len());
        self.next_seq += 1;
        mailbox.append(entry(seq, row.push.key, bytes, row.until), common);
        mailbox.charge(Usage::in_memory(bytes), common);
        common.journal.added(seq, row);
        for cursor in mailbox.cursors.iter().filter(|cursor| cursor.connection != connection) {
            cursor.wake();
        }
        let is_at_bound = |mailbox: &Mailbox, total: Usage| {
            Resource::ALL
                .into_iter()
                .any(|it| Limit(self.limits.of(it)).stops(mailbox.usage().of(it), total.of(it)))
        };
        if is_at_bound(mailbox, common.usage) {
            mailbox.evict_laggards(common);
        }
        let flow = if is_at_bound(mailbox, common.usage) { Flow::Stop } else { Flow::Go };
        for resource in Resource::ALL {
            if flow == Flow::Stop {
                let excess = Limit(self.limits.of(resource))
                    .half()
                    .excess(self.totals_of(&user).1.of(resource));
                self.drop_oldest(&user, resource, excess);
            }
            self.keep_within_limit(resource);
        }
        flow
    }

    /// Gives `connection` a cursor at the start of the user's log, unless it has had one.
    pub fn log_in(&mut self, user: &UserId, connection: Serial, waker: Waker) {
        let mailbox = self.mailboxes.entry(user.clone()).or_default();
        if let Some(cursor) = mailbox.cursor(connection) {
            return cursor.reopened(self.next_seq);
        }
        mailbox.cursors.reserve_exact(1);
        mailbox.cursors.push(Cursor::new(connection, self.next_seq, waker));
        self.common.cursors += 1;
    }

    /// The connection takes no more of this user's messages, though its acks may still come.
    pub fn log_out(&mut self, user: &UserId, connection: Serial) {
        let Some(mailbox) = self.mailboxes.get_mut(user) else { return };
        if let Some(cursor) = mailbox.cursor(connection) {
            cursor.closed();
            mailbox.release_acked(&mut self.common);
        }
    }

    /// The connection has gone.
    pub fn forget(&mut self, user: &UserId, connection: Serial) {
        let Some(mailbox) = self.mailboxes.get_mut(user) else { return };
        self.common.cursors -=
            mailbox.cursors.extract_if(.., |cursor| cursor.connection == connection).count();
        mailbox.release_acked(&mut self.common);
    }

    /// Moves the connection's cursor on for as long as `outlet` takes its messages. `loaded` has bodies from the disk.
    pub fn feed(
        &mut self,
        user: &UserId,
        connection: Serial,
        now: Millis,
        loaded: &[(Seq, Bytes)],
        outlet: &mut impl Outlet,
    ) -> Stop {
        let Some(mailbox) = self.mailboxes.get_mut(user) else { return Stop::AtEnd };
        let Some(index) = mailbox.cursors.iter().position(|it| it.connection == connection) else {
            return Stop::AtEnd;
        };
        let (journal, mut loaded) = (&self.common.journal, loaded.iter().peekable());
        let stop = loop {
            let next = mailbox.log.from(mailbox.cursors[index].next()).next();
            let is_acked = next.is_some_and(|entry| mailbox.is_acked(entry.seq));
            let cursor = &mut mailbox.cursors[index];
            let entry = match (cursor.state(), next) {
                (State::Open, Some(entry)) => entry,
                (State::Open | State::Closed, _) => break Stop::AtEnd,
                (State::Evicted, _) => break Stop::Evicted,
            };
            if entry.until <= second(now) || !cursor.wants(entry, is_acked) {
                cursor.passed(entry);
                continue;
            }
            while loaded.next_if(|(seq, _)| *seq < entry.seq).is_some() {}
            let body = match (journal.get(entry.seq), loaded.next_if(|(seq, _)| *seq == entry.seq))
            {
                (Some(row), _) => &row.push.envelope,
                (None, Some((_, body))) => body,
                (None, None) => {
                    break Stop::NeedsBodies(next_to_load(
                        mailbox,
                        entry.seq,
                        journal.first_unsaved(),
                    ));
                }
            };
            match outlet.offer(body) {
                Ok(()) => cursor.queued(entry),
                Err(SendError::Full) => break Stop::NeedsRoom,
                Err(_) => cursor.closed(),
            }
        };
        mailbox.cursors[index].ping_if_needed(|| outlet.ping());
        mailbox.release_acked(&mut self.common);
        stop
    }

    /// The connection has been sent the confirmation of its own message, whose ack will show how far it has read.
    pub fn confirmation_queued(
        &mut self,
        user: &UserId,
        connection: Serial,
        key: impl FnOnce() -> Option<Key>,
    ) {
        if let Some(cursor) = self.mailboxes.get_mut(user).and_then(|it| it.cursor(connection)) {
            cursor.confirmation_queued(key);
        }
    }

    /// The client of `connection` has acknowledged the message with this key.
    pub fn acknowledge(&mut self, user: &UserId, connection: Serial, key: Key) {
        let Some(mailbox) = self.mailboxes.get_mut(user) else { return };
        let (entry, cursor) = (mailbox.log.find(key), mailbox.cursor(connection));
        // An ack for what this connection has not been sent is for an earlier one's copy.
        let position = cursor.and_then(|cursor| match entry {
            Some(entry) if entry.seq < cursor.next() => Some(entry.seq),
            _ => cursor.position_of_confirmation(key),
        });
        if let Some(entry) = entry {
            mailbox.acknowledge(entry.seq, &mut self.common);
        }
        if let Some(position) = position {
            mailbox.prove(connection, position, &mut self.common);
        }
    }

    /// Returns whether this is the answer to the connection's ping.
    pub fn pong(&mut self, user: &UserId, connection: Serial, key: Key) -> bool {
        let Some(mailbox) = self.mailboxes.get_mut(user) else { return false };
        let Some(position) = mailbox.cursor(connection).and_then(|it| it.take_ping(key)) else {
            return false;
        };
        mailbox.prove(connection, position, &mut self.common);
        true
    }

    /// Gives up these messages of the user's, and returns how many were still wanted.
    pub fn give_up(&mut self, user: &UserId, seqs: &[Seq], why: Loss) -> usize {
        let Some(mailbox) = self.mailboxes.get_mut(user) else { return 0 };
        let lost = seqs.iter().filter(|seq| mailbox.remove(**seq, &mut self.common)).count();
        count_loss(&mut self.losses, user, why, lost);
        lost
    }

    /// Drops at most `work` expired messages, and returns whether there may be more.
    pub fn expire(&mut self, now: Millis, mut work: usize) -> bool {
        for (user, mailbox) in &mut self.mailboxes {
            let lost = mailbox.drop_expired(second(now), &mut work, &mut self.common);
            count_loss(&mut self.losses, user, Loss::Expired, lost);
        }
        work == 0
    }

    /// Frees what nobody needs any more. A copy is recognised for between one and two intervals of this call.
    pub fn tidy(&mut self) {
        self.mailboxes.retain(|_, mailbox| {
            mailbox.cursors.iter_mut().for_each(Cursor::age);
            !mailbox.is_unused()
        });
    }

    /// How many messages each user has lost since the last call, and why.
    pub fn take_losses(&mut self) -> BTreeMap<(UserId, Loss), usize> {
        mem::take(&mut self.losses)
    }

    /// Counts a push whose user is not known yet, unless memory is short.
    pub fn try_hold(&mut self, push: &Push) -> bool {
        let mut usage = self.common.usage;
        usage += Usage::in_memory(push.envelope.len());
        let has_room = usage.memory <= self.limits.memory;
        if has_room {
            self.common.usage = usage;
        }
        has_room
    }

    /// Undoes [`try_hold`](Self::try_hold).
    pub fn release(&mut self, push: &Push) {
        self.common.usage -= Usage::in_memory(push.envelope.len());
    }

    /// What to commit next: rows within `bytes`, and at most `count` changes of each kind.
    pub fn changes(&mut self, bytes: usize, count: usize) -> Changes {
        self.common.journal.changes(bytes, count)
    }

    /// The latest [`changes`](Self::changes) have been committed.
    pub fn saved(&mut self, changes: &Changes) {
        for row in self.common.journal.saved(changes) {
            let mailbox = self.mailboxes.get_mut(&row.user).expect("it has a message");
            mailbox.refund(Usage::in_memory(row.push.envelope.len()), &mut self.common);
        }
    }

    /// Whoever holds most pays.
    fn keep_within_limit(&mut self, resource: Resource) {
        let excess = Limit(self.limits.of(resource)).excess(self.common.usage.of(resource));
        if excess == 0 {
            return;
        }
        let goal = self.common.usage.of(resource) - excess;
        let held = self.mailboxes.iter().map(|(user, it)| (it.usage().of(resource), user.clone()));
        let mut heaviest: BinaryHeap<_> = held.collect();
        while let excess @ 1.. = self.common.usage.of(resource).saturating_sub(goal)
            && let Some((held @ 1.., user)) = heaviest.pop()
        {
            let lead = held - heaviest.peek().map_or(0, |(next, _)| *next);
            self.drop_oldest(&user, resource, lead.clamp(excess.div_ceil(LEAST_SHARE), excess));
            heaviest.push((self.totals_of(&user).1.of(resource), user));
        }
    }

    fn drop_oldest(&mut self, user: &UserId, resource: Resource, bytes: u64) {
        if let Some(mailbox) = self.mailboxes.get_mut(user) {
            let lost = mailbox.drop_oldest(resource, bytes, &mut self.common);
            count_loss(&mut self.losses, user, Loss::Full, lost);
        }
    }
}

fn count_loss(
    losses: &mut BTreeMap<(UserId, Loss), usize>,
    user: &UserId,
    why: Loss,
    count: usize,
) {
    if count > 0 {
        *losses.entry((user.clone(), why)).or_default() += count;
    }
}

/// The saved messages from `first` on that fill one load.
fn next_to_load(mailbox: &Mailbox, first: Seq, first_unsaved: Option<Seq>) -> Vec<Seq> {
    let (mut seqs, mut bytes) = (Vec::new(), 0);
    for entry in mailbox.log.from(first) {
        if bytes >= LOAD_BYTES || first_unsaved.is_some_and(|unsaved| entry.seq >= unsaved) {
            break;
        }
        bytes += entry.bytes as usize;
        seqs.push(entry.seq);
    }
    seqs
}

/// Rounds `until` up, so that nothing expires early.
fn entry(seq: Seq, key: Key, bytes: usize, until: Millis) -> Entry {
    Entry { seq, key, until: second(until.saturating_add(999)), bytes: bytes as u32 }
}

fn second(time: Millis) -> u32 {
    (time / 1000).try_into().unwrap_or(u32::MAX)
}
