//! What the actor asks of the memory budget and tells it. The policy is in `crate::memory`.

use super::{Call, Driver};
use crate::{
    hub::shared::Backed,
    net::transport::memory_behind,
    runtime::memory::{ALLOWANCE, Grant, Progress, SMALL_BYTES, Waits},
};
use std::{
    pin::Pin,
    task::{Context, Poll},
};
use tokio::sync::oneshot;

/// Enough for a frame's header, so that a read always gets somewhere.
const LEAST_READ: usize = 16;

#[derive(Debug, Default)]
pub(super) struct Holding {
    reservation: Reservation,
    /// Exists while the connection waits for its client.
    progress: Option<Progress>,
}

/// The memory for the message that is arriving.
#[derive(Debug, Default)]
enum Reservation {
    #[default]
    None,
    Waiting(oneshot::Receiver<Grant>),
    Granted(usize),
}

impl Driver {
    /// True if the reply to one more request might find no room.
    #[inline]
    pub(super) fn replies_are_backed_up(&self) -> bool {
        match self.backed {
            Backed::NoReply => false,
            Backed::SomeReply => {
                (self.blocked_since.is_some() || self.has_more_output)
                    && self.context().memory.is_short()
            }
            Backed::Up => true,
        }
    }

    /// False if enough waits already, for the handler or for the client to read it.
    #[inline]
    pub(super) fn has_room_to_read(&self) -> bool {
        let waiting = self.read_ahead.bytes() + self.unread_answers as usize;
        waiting < self.shared.config().max_read_ahead_bytes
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

    /// Call it when a message is whole or dropped. Its memory stays charged until the next report.
    pub(super) fn end_reservation(&mut self) {
        if let Some(holding) = &mut self.holding {
            holding.reservation = Reservation::None;
            holding.progress.take_if(|_| self.blocked_since.is_none());
        }
    }

    /// Counts bytes that have moved in the direction that the connection waits for.
    pub(super) fn add_progress(&mut self, bytes: usize) {
        if let Some(Holding { progress: Some(progress), .. }) = self.holding.as_deref_mut() {
            progress.add(bytes, self.clock.running_time());
        }
    }

    /// Call it when the buffers are released. An idle connection has nothing to report.
    #[inline]
    pub(super) fn report_holding(&mut self) {
        let (bytes, reserved) = (self.held_bytes(), self.reserved_bytes());
        let waits_for_client =
            self.blocked_since.is_some() || (reserved > 0 && self.has_room_to_read());
        if self.holding.is_none() && bytes <= ALLOWANCE && !waits_for_client {
            return;
        }
        let holding = self.holding.get_or_insert_default();
        let waits = if waits_for_client {
            holding.progress.get_or_insert(Progress::new(self.clock.running_time())).waits()
        } else {
            holding.progress = None;
            Waits::ForServer
        };
        if bytes <= ALLOWANCE
            && !waits_for_client
            && matches!(holding.reservation, Reservation::None)
        {
            self.holding = None;
            return self.shared.set_holding(0, waits);
        }
        self.shared.set_holding(bytes, waits);
    }

    fn held_bytes(&self) -> usize {
        // A running call has its request, and most likely a decoded copy.
        let request = self.request_bytes as usize;
        let in_call = match self.call {
            Call::None => 0,
            _ => memory_behind(request) + request,
        };
        self.transport.held_bytes(self.reserved_bytes()) + self.read_ahead.bytes() + in_call
    }

    fn reserved_bytes(&self) -> usize {
        match self.holding.as_deref() {
            // One that has become oversized is no longer kept.
            Some(Holding { reservation: Reservation::Granted(bytes), .. })
                if self.transport.incomplete_message().is_some() =>
            {
                *bytes
            }
            _ => 0,
        }
    }

    /// Returns true once `bytes` are reserved. While memory is short it asks only for a message
    /// that can go straight to the handler, because nothing can take back one that waits.
    #[inline(never)]
    fn reserve(&mut self, cx: &mut Context<'_>, bytes: usize, is_short: bool) -> bool {
        let may_ask = !is_short
            || (self.call == Call::None && self.read_ahead.is_empty() && self.takes_calls());
        let reservation = &mut self.holding.get_or_insert_default().reservation;
        if matches!(reservation, Reservation::None) && may_ask {
            *reservation = Reservation::Waiting(
                self.shared.context().memory.reserve(bytes, self.clock.running_time()),
            );
        }
        if let Reservation::Waiting(waiting) = reservation
            && let Poll::Ready(grant) = Pin::new(waiting).poll(cx)
        {
            *reservation = Reservation::Granted(bytes);
            self.shared.set_holding(self.transport.held_bytes(bytes), Waits::ForServer);
            drop(grant);
        }
        self.reserved_bytes() > 0
    }
}
