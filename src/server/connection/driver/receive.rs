//! The way in: from the socket to the protocol's verdict.

use super::{Driver, Intake};
use crate::{
    net::transport::{Arrival, Event, Fault, Waste},
    protocol::{Incoming, Verdict},
    wire::{error::DisconnectReason, message::Closing},
};
use std::{
    io,
    task::{Context, Poll},
};

/// So much is read after the order to close, however long that takes.
const LAST_BYTES: u32 = 512 * 1024;

impl Driver {
    /// Reads from the socket. Returns whether there is something new to look at.
    #[inline(always)]
    pub(super) fn receive(&mut self, cx: &mut Context<'_>) -> bool {
        // Most rounds come after the input has run dry.
        if self.waits_only_for_input() && self.transport.poll_readable(cx).is_pending() {
            self.protocol.set_reading(true, self.clock.now());
            self.protocol.lateness.catch_up(self.clock.now());
            return false;
        }
        self.read(cx)
    }

    pub(super) fn read(&mut self, cx: &mut Context<'_>) -> bool {
        let outcome = match self.lifecycle.intake() {
            _ if self.turn.is_over() => return false,
            Intake::Ended => return false,
            Intake::Discarding => self.transport.poll_discard(cx),
            Intake::ReceiptsOnly { .. } => self.transport.poll_fill(cx, usize::MAX),
            Intake::Open | Intake::Finishing { .. } => {
                let limit = match (self.has_room_to_read(), self.transport.needs_input()) {
                    (false, _) => Poll::Pending,
                    (true, false) => return true,
                    (true, true) => self.poll_read_limit(cx),
                };
                self.protocol.set_reading(limit.is_ready(), self.clock.now());
                let Poll::Ready(limit) = limit else { return false };
                self.transport.poll_fill(cx, limit)
            }
        };
        match outcome {
            Poll::Pending => return self.found_empty(),
            Poll::Ready(Ok(bytes @ 1..)) => self.count_input(bytes),
            Poll::Ready(end) => {
                self.stop_reading_frames();
                self.lifecycle.input_ended();
                // TLS reports an end without its own goodbye this way; the output may still work.
                if end.is_err_and(|failure| failure.kind() != io::ErrorKind::UnexpectedEof) {
                    self.shared.output_lost();
                } else {
                    self.close(DisconnectReason::ConnectionLost);
                }
            }
        }
        true
    }

    fn count_input(&mut self, bytes: usize) {
        // A message is judged by a time after its reading, since the process can be stopped anywhere.
        self.tick();
        self.turn.worked(1, 0);
        self.context().telemetry.metrics.bytes_in.increment(bytes as u64);
        self.shared.traffic().count_read(bytes);
        self.lifecycle.input_read(bytes);
        match self.lifecycle.intake() {
            Intake::ReceiptsOnly { .. } | Intake::Discarding => {
                let messages = self.read_receipts();
                self.turn.worked(messages, bytes);
            }
            Intake::Finishing { since, bytes, .. } => {
                // A client that is still there must not put off the end for ever by sending.
                let is_there = self.disconnect_reason() != Some(DisconnectReason::ConnectionLost);
                if is_there
                    && bytes > LAST_BYTES
                    && since + self.closing_time() <= self.served_time()
                {
                    self.shared.closing_timed_out();
                }
            }
            Intake::Open | Intake::Ended => {}
        }
    }

    /// Returns whether that has ended the intake.
    fn found_empty(&mut self) -> bool {
        self.resume();
        self.protocol.lateness.catch_up(self.clock.now());
        let Intake::Finishing { was_empty, .. } = self.lifecycle.intake() else { return false };
        if was_empty {
            self.stop_taking_messages();
        } else {
            self.lifecycle.input_found_empty();
            self.turn.give_way();
        }
        was_empty
    }

    /// After a frame that closes, nothing is a message any more. Abuse leaves the rest to be counted as discarded.
    pub(super) fn end_intake_at_frame(&mut self) {
        if self.shared.has_work() {
            self.stop_reading_frames();
        }
    }

    /// `None` if nothing more has been read, or may be.
    pub(super) fn judge_next_frame(&mut self) -> Option<Verdict> {
        if self.transport.needs_input()
            || !self.lifecycle.takes_messages()
            || !self.has_room_to_read()
        {
            return None;
        }
        let received =
            |driver: &Self| driver.transport.incomplete_message().map_or(0, |(bytes, _)| bytes);
        let (before, arrival) = (received(self), self.transport.next_arrival()?);
        self.turn.worked(1, arrival.wire_bytes);
        if !self.backpressure.is_blocked() {
            let bytes = received(self).saturating_sub(before);
            self.claim.progressed(bytes, self.clock.running_time());
        }
        if matches!(&arrival.event, Some(Event::Pong(payload)) if self.shared.receipts().is_some_and(|it| it.pong(payload)))
        {
            return Some(Verdict::Ignore);
        }
        Some(match self.count_waste(&arrival) {
            Some(abuse) => Verdict::Close(abuse),
            None => self.judge(arrival),
        })
    }

    fn judge(&mut self, arrival: Arrival) -> Verdict {
        let close = |reason| Verdict::Close(Closing::silent(reason));
        if matches!(arrival.event, Some(Event::Binary(_) | Event::Text(_) | Event::Oversized)) {
            self.turn.message_received();
            self.end_reservation();
        }
        let incoming = match arrival.event {
            None | Some(Event::Pong(_)) => return Verdict::Ignore,
            Some(Event::Binary(envelope)) => Incoming::Binary(envelope),
            Some(Event::Text(_)) => Incoming::Text,
            Some(Event::Oversized) => Incoming::Oversized(self.transport.head()),
            Some(Event::Ping(payload)) => {
                self.answer_ping(payload);
                return Verdict::Ignore;
            }
            Some(Event::Close(code, _)) => return close(DisconnectReason::ClientClosed(code)),
            Some(Event::Fault(Fault::Protocol)) => {
                return close(DisconnectReason::ProtocolViolation);
            }
            Some(Event::Fault(Fault::InvalidText)) => return close(DisconnectReason::InvalidText),
            Some(Event::Fault(Fault::TooBig)) => {
                return Verdict::Close(self.protocol.beyond_discarding(self.transport.head()));
            }
        };
        self.protocol.receive(incoming, self.clock.now())
    }

    /// Counts discarded bytes, and frames that carry little or nothing. `Some` if they have become abuse.
    fn count_waste(&mut self, arrival: &Arrival) -> Option<Closing> {
        let now = self.clock.now();
        let of_frame = match arrival.waste {
            Some(Waste::Filler) => self.protocol.filler_frame(now),
            Some(Waste::TinyFragment) => self.protocol.tiny_fragment(now),
            None => None,
        };
        match arrival.discarded {
            0 => of_frame,
            bytes => self.protocol.discarded(bytes, self.transport.head(), now).or(of_frame),
        }
    }
}
