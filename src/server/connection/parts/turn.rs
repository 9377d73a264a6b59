//! The actor's time on its thread, from a wake-up until it waits again.

use std::mem;

/// The work after which other connections get their turn. It takes some tens of microseconds.
const TURN: u32 = 64;
/// A frame and an answer are one unit of work each, and so are this many bytes.
const BYTES_PER_UNIT: usize = 1024;

#[derive(Debug, Default)]
pub(crate) struct Turn {
    is_running: bool,
    work_done: u32,
    /// Data messages that the metrics have yet to count.
    messages: u32,
}

impl Turn {
    #[inline]
    pub(crate) fn is_parked(&self) -> bool {
        !self.is_running
    }

    #[inline]
    pub(crate) fn is_over(&self) -> bool {
        self.work_done >= TURN
    }

    /// Returns whether the actor has been waiting.
    #[inline]
    pub(crate) fn resumed(&mut self) -> bool {
        !mem::replace(&mut self.is_running, true)
    }

    #[inline]
    pub(crate) fn parked(&mut self) {
        (self.is_running, self.work_done) = (false, 0);
    }

    #[inline]
    pub(crate) fn worked(&mut self, frames: usize, bytes: usize) {
        self.work_done += (frames + bytes / BYTES_PER_UNIT) as u32;
    }

    /// Even a short write counts, so that a long queue gives way to others.
    pub(crate) fn wrote(&mut self, bytes: usize) {
        self.worked(0, bytes.next_multiple_of(BYTES_PER_UNIT));
    }

    /// Ends it early.
    pub(crate) fn give_way(&mut self) {
        self.work_done = TURN;
    }

    #[inline]
    pub(crate) fn message_received(&mut self) {
        self.messages += 1;
    }

    #[inline]
    pub(crate) fn take_messages(&mut self) -> u32 {
        mem::take(&mut self.messages)
    }
}
