//! How far one connection has come through its user's log, and how far it is known to have read.

use super::{
    log::{Entry, Seq},
    push::Key,
};
use std::{
    collections::{HashSet, VecDeque},
    mem,
    ops::Range,
    task::Waker,
};

/// The confirmations that are remembered. Their acks only spare a ping's round trip.
const MAX_CONFIRMATIONS: usize = 16;

/// Names a connection, and so the upstream socket that belongs to it.
pub type Serial = u64;

#[derive(Debug)]
pub(super) struct Cursor {
    pub connection: Serial,
    state: State,
    /// Everything before this has been queued or passed over.
    next: Seq,
    /// What arrives from this number on goes to the connection even if another has acknowledged it.
    live_from: Seq,
    /// The queued messages without an ack of their own lie in this range, until they are known to be read.
    unproven: Range<Seq>,
    /// What the client will name when it has read all before that position.
    ping: Option<(Key, Seq)>,
    confirmations: VecDeque<(Key, Seq)>,
    /// The keys of the messages that it has had and that have left the log: the newer and the older.
    had: [HashSet<Key>; 2],
    waker: Waker,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Open,
    /// It has kept too much waiting that another connection has acknowledged.
    Evicted,
    /// It takes nothing more, but its acks may still come.
    Closed,
}

impl Cursor {
    pub(super) fn new(connection: Serial, live_from: Seq, waker: Waker) -> Self {
        let (next, unproven, ping, confirmations, had) = Default::default();
        Self {
            connection,
            state: State::Open,
            next,
            live_from,
            unproven,
            ping,
            confirmations,
            had,
            waker,
        }
    }

    pub(super) fn state(&self) -> State {
        self.state
    }

    pub(super) fn next(&self) -> Seq {
        self.next
    }

    /// The first message that it must get whoever acknowledges it. `None` if it takes no more.
    pub(super) fn owed_from(&self) -> Option<Seq> {
        (self.state == State::Open).then_some(self.next.max(self.live_from))
    }

    /// Whether `entry` is still to be sent, given whether it has been acknowledged.
    pub(super) fn wants(&self, entry: Entry, is_acked: bool) -> bool {
        (!is_acked || entry.seq >= self.live_from) && !self.has_had(entry.key)
    }

    pub(super) fn has_had(&self, key: Key) -> bool {
        self.had.iter().any(|keys| keys.contains(&key))
    }

    pub(super) fn wake(&self) {
        self.waker.wake_by_ref();
    }

    /// Its user has logged in on it again.
    pub(super) fn reopened(&mut self, live_from: Seq) {
        if self.state == State::Closed {
            (self.state, self.live_from) = (State::Open, live_from);
        }
    }

    pub(super) fn closed(&mut self) {
        self.state = State::Closed;
    }

    pub(super) fn evicted(&mut self) {
        self.state = State::Evicted;
        self.wake();
    }

    pub(super) fn passed(&mut self, entry: Entry) {
        self.next = entry.seq + 1;
    }

    pub(super) fn queued(&mut self, entry: Entry) {
        self.passed(entry);
        if !entry.key.has_ack() {
            let start = if self.unproven.is_empty() { entry.seq } else { self.unproven.start };
            self.unproven = start..self.next;
        }
    }

    /// `entry` has left the log. At least `remembered` such keys are kept, for a copy that may still come.
    pub(super) fn entry_left(&mut self, entry: Entry, remembered: usize) {
        if entry.seq < self.next {
            if self.had[0].len() >= remembered {
                self.age();
            }
            self.had[0].insert(entry.key);
        }
    }

    /// Forgets the older keys.
    pub(super) fn age(&mut self) {
        self.had[1] = mem::take(&mut self.had[0]);
    }

    /// Has `ping` send one, if something needs the proof and none is under way.
    pub(super) fn ping_if_needed(&mut self, ping: impl FnOnce() -> Key) {
        if self.ping.is_none() && !self.unproven.is_empty() {
            self.ping = Some((ping(), self.next));
        }
    }

    /// The client has been sent the confirmation of a message of its own, which it will acknowledge.
    pub(super) fn confirmation_queued(&mut self, key: impl FnOnce() -> Option<Key>) {
        if !self.unproven.is_empty()
            && self.confirmations.len() < MAX_CONFIRMATIONS
            && let Some(key) = key()
        {
            self.confirmations.push_back((key, self.next));
        }
    }

    /// The position of the ping that `key` answers.
    pub(super) fn take_ping(&mut self, key: Key) -> Option<Seq> {
        let (_, position) = self.ping.take_if(|(sent, _)| *sent == key)?;
        self.wake();
        Some(position)
    }

    pub(super) fn position_of_confirmation(&self, key: Key) -> Option<Seq> {
        self.confirmations.iter().find(|(sent, _)| *sent == key).map(|(_, position)| *position)
    }

    /// The client has read all before `position`. Returns the range that this proves for the first time.
    pub(super) fn has_read_to(&mut self, position: Seq) -> Range<Seq> {
        self.confirmations.retain(|(_, later)| *later > position);
        let end = position.clamp(self.unproven.start, self.unproven.end);
        mem::replace(&mut self.unproven.start, end)..end
    }
}
