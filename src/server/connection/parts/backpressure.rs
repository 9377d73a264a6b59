//! How far the client is behind with its reading.

use crate::{hub::shared::Backed, runtime::time::ServedTime};

#[derive(Debug, Default)]
pub(crate) struct Backpressure {
    /// Since when the socket has taken none of the output that waits for it.
    blocked_since: Option<ServedTime>,
    /// What the send queue said when it was last emptied into the transport.
    has_more_queued: bool,
    backed: Backed,
    /// About how many bytes the actor has answered by itself that the client has not read.
    unread_answers: u32,
}

impl Backpressure {
    #[inline]
    pub(crate) fn blocked_since(&self) -> Option<ServedTime> {
        self.blocked_since
    }

    #[inline]
    pub(crate) fn is_blocked(&self) -> bool {
        self.blocked_since.is_some()
    }

    #[inline]
    pub(crate) fn has_more_queued(&self) -> bool {
        self.has_more_queued
    }

    #[inline]
    pub(crate) fn unread_answers(&self) -> usize {
        self.unread_answers as usize
    }

    /// True if the reply to one more request might find no room.
    #[inline]
    pub(crate) fn holds_requests(&self, memory_is_short: impl FnOnce() -> bool) -> bool {
        match self.backed {
            Backed::NoReply => false,
            Backed::SomeReply => (self.is_blocked() || self.has_more_queued) && memory_is_short(),
            Backed::Up => true,
        }
    }

    /// Returns true if that shows the client to have read the actor's answers.
    #[inline]
    pub(crate) fn queue_taken(&mut self, has_more: bool, backed: Backed) -> bool {
        (self.has_more_queued, self.backed) = (has_more, backed);
        let has_caught_up =
            self.unread_answers > 0 && backed == Backed::NoReply && !self.is_blocked();
        if has_caught_up {
            self.unread_answers = 0;
        }
        has_caught_up
    }

    /// The actor has answered something by itself.
    pub(crate) fn answered(&mut self, bytes: usize) {
        if self.is_blocked() {
            self.unread_answers = self.unread_answers.saturating_add(bytes as u32);
        }
    }

    /// Nothing more is answered, so the answers need not hold input back.
    pub(crate) fn answers_ended(&mut self) {
        self.unread_answers = 0;
    }

    /// The socket is full, and the client's time to read starts `now`.
    pub(crate) fn blocked(&mut self, now: ServedTime) {
        self.blocked_since = Some(now);
    }

    /// Nothing waits for the socket.
    #[inline]
    pub(crate) fn unblocked(&mut self) {
        self.blocked_since = None;
    }
}
