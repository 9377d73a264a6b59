//! What the actor asks of the memory budget and tells it.

use super::Driver;
use crate::runtime::memory::{SMALL_BYTES, Waits};
use std::task::{Context, Poll};

/// Enough for a frame's header, so that a read always gets somewhere.
const LEAST_READ: usize = 16;

impl Driver {
    /// False if enough waits already, for the handler or for the client to read it.
    #[inline]
    pub(super) fn has_room_to_read(&self) -> bool {
        let waiting = self.read_ahead.bytes() + self.backpressure.unread_answers();
        waiting < self.config().max_read_ahead_bytes
            && (waiting < SMALL_BYTES || !self.context().memory.is_short())
    }

    /// How much the next read may take. It is pending while a large message waits for its memory.
    #[inline]
    pub(super) fn poll_read_limit(&mut self, cx: &mut Context<'_>) -> Poll<usize> {
        let is_short = self.context().memory.is_short();
        let small_read = match self.transport.incomplete_message() {
            None if !is_short => return Poll::Ready(usize::MAX),
            Some((received, _)) if received <= SMALL_BYTES && self.reserved_bytes() == 0 => {
                SMALL_BYTES - received + LEAST_READ
            }
            Some((_, most)) if !self.reserve(cx, most, is_short) => return Poll::Pending,
            _ => self.transport.missing_from_frame().saturating_add(SMALL_BYTES + LEAST_READ),
        };
        Poll::Ready(if is_short { small_read } else { usize::MAX })
    }

    /// Call it when a message is whole or dropped.
    pub(super) fn end_reservation(&mut self) {
        self.claim.message_ended(self.backpressure.is_blocked());
    }

    /// Call it when the buffers are released.
    #[inline]
    pub(super) fn report_holding(&mut self) {
        let reserved = self.reserved_bytes();
        let bytes =
            self.transport.held_bytes(reserved) + self.read_ahead.bytes() + self.call.held_bytes();
        let waits_for_client =
            self.backpressure.is_blocked() || (reserved > 0 && self.has_room_to_read());
        if let Some((bytes, waits)) =
            self.claim.report(bytes, waits_for_client, self.clock.running_time())
        {
            self.shared.set_holding(bytes, waits);
        }
    }

    #[inline]
    fn reserved_bytes(&self) -> usize {
        match self.claim.granted_bytes() {
            // A message that has become oversized is no longer kept.
            bytes @ 1.. if self.transport.incomplete_message().is_some() => bytes,
            _ => 0,
        }
    }

    /// Returns true once `bytes` are reserved. While memory is short it asks only for a message
    /// that can go straight to the handler, because nothing can take back one that waits.
    #[inline(never)]
    fn reserve(&mut self, cx: &mut Context<'_>, bytes: usize, is_short: bool) -> bool {
        if !is_short
            || (!self.call.has_waited() && self.read_ahead.is_empty() && self.takes_calls())
        {
            self.claim
                .reserve(|| self.shared.context().memory.reserve(bytes, self.clock.running_time()));
        }
        if let Some(grant) = self.claim.poll_grant(cx, bytes) {
            self.shared.set_holding(self.transport.held_bytes(bytes), Waits::ForServer);
            drop(grant);
        }
        self.reserved_bytes() > 0
    }
}
