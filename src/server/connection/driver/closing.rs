//! A connection's end. It does what the order to close demands at each stage of the `Lifecycle`.

use super::{Driver, Intake, Outflow};
use crate::{
    hub::shared::{CloseOrder, Task},
    net::transport::{Event, Output},
    protocol::PEEK_BYTES,
    wire::{
        error::{CloseCode, DisconnectReason},
        message::{Closing, Request},
    },
};
use std::{mem, time::Duration};

/// A closing client may take this many write timeouts over its queue, however steadily it reads.
const CLOSING_WRITE_TIMEOUTS: u32 = 6;
/// How long it has when the time for a shutdown is up.
const LAST_TRY: Duration = Duration::from_millis(50);

impl Driver {
    /// Why the connection ends, once that is decided.
    pub(crate) fn disconnect_reason(&self) -> Option<DisconnectReason> {
        self.lifecycle.order().map(|order| order.reason)
    }

    /// Call it when the handler's last hook has returned.
    pub(crate) fn await_responders(&mut self) {
        self.lifecycle.handler_finished(self.served_time() + self.config().handler_timeout);
    }

    /// True when everything that was accepted has been handled, or is to be discarded.
    pub(super) fn has_finished_work(&self) -> bool {
        if self.lifecycle.takes_messages() || self.lifecycle.order().is_none() {
            return false;
        }
        let is_idle = self.read_ahead.is_empty() && self.shared.running(Task::Request) == 0;
        is_idle || self.lifecycle.order().is_some_and(CloseOrder::discards_input)
    }

    /// Decides to close. The decision goes through the shared connection, and comes back as an order.
    pub(super) fn close(&self, reason: DisconnectReason) {
        self.shared.close(Closing::silent(reason));
    }

    /// Takes the steps that `order` and the connection's progress allow. Returns whether there was one.
    #[cold]
    pub(super) fn follow(&mut self, order: CloseOrder) -> bool {
        let before = self.lifecycle.stages();
        self.lifecycle.ordered(order, self.served_time());
        if order.discards_input() {
            self.discard_requests();
        }
        if !order.takes_replies() && self.lifecycle.takes_frames() {
            self.start_draining(order);
        }
        match self.lifecycle.outflow() {
            Outflow::Ended => {}
            _ if order.sends_nothing() => self.end_output(),
            Outflow::Owing { .. } if self.shared.running(Task::Responder) == 0 => {
                self.shared.replies_ended();
                return true;
            }
            Outflow::Draining { .. } if !self.backpressure.has_more_queued() => {
                self.queue_close_frame(order);
                self.lifecycle.close_frame_queued();
            }
            Outflow::Lingering { .. }
                if self.lifecycle.intake() == Intake::Ended || order.is_abort() =>
            {
                self.end_output()
            }
            _ if order.is_abort() => self.hurry_output(),
            _ => {}
        }
        if self.lifecycle.outflow() == Outflow::Ended && !self.lifecycle.takes_messages() {
            self.transport.drop_socket();
            self.lifecycle.input_ended();
        }
        before != self.lifecycle.stages()
    }

    /// Reads no further frame. An incomplete message is dropped.
    pub(super) fn stop_reading_frames(&mut self) {
        self.lifecycle.frames_ended();
        self.transport.forget_input();
        self.end_reservation();
    }

    /// The acks for what the client has yet to read are still of use to whoever wants receipts.
    pub(super) fn stop_taking_messages(&mut self) {
        if self.shared.receipts().is_none() {
            return self.stop_reading_frames();
        }
        self.lifecycle.messages_ended();
        self.transport.keep_at_most(PEEK_BYTES);
        self.end_reservation();
    }

    /// Looks through what has been read for receipts, and returns how many messages it held.
    pub(super) fn read_receipts(&mut self) -> usize {
        let (receipts, mut messages) = (self.shared.receipts().cloned(), 0);
        while let Intake::ReceiptsOnly { .. } = self.lifecycle.intake()
            && let Some(arrival) = self.transport.next_arrival()
        {
            let may_go_on = self.lifecycle.receipt_frame_read();
            messages += usize::from(matches!(arrival.event, Some(Event::Binary(_))));
            match (arrival.event, &receipts) {
                _ if !may_go_on => self.stop_reading_frames(),
                (Some(Event::Close(..) | Event::Fault(_)), _) => self.stop_reading_frames(),
                (Some(Event::Pong(payload)), Some(receipts)) => _ = receipts.pong(&payload),
                (Some(Event::Binary(envelope)), Some(receipts)) => {
                    if let Some(request) = Request::parse(envelope) {
                        receipts.read(&request);
                    }
                }
                _ => {}
            }
        }
        messages
    }

    /// How long a closing client may go on being read from or written to.
    pub(super) fn closing_time(&self) -> Duration {
        self.config().write_timeout * CLOSING_WRITE_TIMEOUTS
    }

    fn start_draining(&mut self, order: CloseOrder) {
        self.context().telemetry.closed(|| self.shared.origin(), order.reason, order.code);
        self.backpressure.answers_ended();
        let (now, mut time) = (self.served_time(), self.closing_time());
        // It has had its time to read, and gets only the linger to start again.
        if matches!(order.reason, DisconnectReason::SlowReader | DisconnectReason::Evicted) {
            time = self.config().linger_timeout;
            if self.backpressure.is_blocked() {
                self.backpressure.blocked(now);
            }
        }
        self.lifecycle.replies_ended(now + time);
    }

    /// A client that reads may have a full socket just now, so it gets a moment for the last words.
    fn hurry_output(&mut self) {
        let now = self.served_time();
        match self.backpressure.blocked_since() {
            None => {}
            Some(since) if now < since + LAST_TRY => self.lifecycle.hurried(now + LAST_TRY),
            Some(_) => self.end_output(),
        }
    }

    fn end_output(&mut self) {
        self.shared.output_lost();
        self.transport.output = Output::default();
        self.lifecycle.output_ended();
        self.backpressure.unblocked();
    }

    fn discard_requests(&mut self) {
        let mut count = mem::take(&mut self.read_ahead).request_count();
        if self.lifecycle.takes_messages() {
            self.lifecycle.messages_ended();
            count += self.read_receipts();
            self.stop_taking_messages();
        }
        if count > 0 {
            self.context().telemetry.discarded(|| self.shared.origin(), count);
        }
    }

    fn queue_close_frame(&mut self, order: CloseOrder) {
        let text = match (order.reason, order.code.and_then(CloseCode::entry)) {
            (DisconnectReason::ConnectionLost, _) => return,
            (DisconnectReason::ClientClosed(_), _) | (_, None) => "",
            (_, Some(entry)) => entry.description,
        };
        self.transport
            .queue_close(order.code, self.shared.take_close_text().as_deref().unwrap_or(text));
    }
}
