//! The way in: from the socket, through the protocol's rules, to the handler.

use super::Driver;
use crate::{
    connection::state::{self, State},
    error::DisconnectReason,
    message::{Closing, Request},
    protocol::{Incoming, Verdict},
    queue::Caller,
    transport::{Arrival, Event, Fault, ReadSize},
};
use std::{
    io,
    task::{Context, Poll},
    time::Duration,
};

impl Driver {
    /// The next request for a free handler, if there is one without touching the socket.
    #[inline]
    pub(in crate::connection) fn next_request(&mut self) -> Option<Request> {
        if self.must_advance() || (self.transport.needs_input() && self.read_ahead.is_empty()) {
            return None;
        }
        // The usual message: nothing waits before it, it is whole, and it is for the handler.
        if self.read_ahead.is_empty()
            && self.context.config.user_rate.is_none()
            && self.state == State::Open
            && self.may_read()
            && let Some(envelope) = self.transport.next_message()
        {
            self.request_bytes = envelope.len();
            self.work_done += 1 + envelope.len() / 1024;
            self.messages_in += 1;
            match self.protocol.receive(Incoming::Binary(envelope), self.timer.now) {
                Verdict::Handle(request) => return Some(request),
                unusual => _ = self.carry_out(unusual),
            }
        }
        self.next_unusual_request()
    }

    #[inline(never)]
    fn next_unusual_request(&mut self) -> Option<Request> {
        while !self.must_advance() && !self.replies_are_backed_up() {
            let request = match self.read_ahead.held_until() {
                Some(due) if due <= self.timer.now => self.read_ahead.take_held(),
                Some(_) => {
                    self.fill_read_ahead();
                    return None;
                }
                None => {
                    let (admitted, request) = self.next_in_line()?;
                    self.charge_user(admitted, request)
                }
            };
            if let Some(request) = request {
                self.request_bytes = request.envelope().len();
                return Some(request);
            }
        }
        None
    }

    /// Goes through the input while no request can be handled, so that what needs no handler is answered.
    pub(super) fn fill_read_ahead(&mut self) {
        while let Some(request) = self.next_admitted() {
            self.read_ahead.push(self.timer.now, request);
        }
    }

    /// The oldest request that has passed the connection's rules, and when it did.
    fn next_in_line(&mut self) -> Option<(Duration, Request)> {
        if let Some(waiting) = self.read_ahead.pop() {
            self.work_done += 1;
            return Some(waiting);
        }
        let request = self.next_admitted()?;
        Some((self.timer.now, request))
    }

    /// Carries out the verdicts on paced messages that are due, and then on the frames that have
    /// been read, until one is a request for the handler.
    fn next_admitted(&mut self) -> Option<Request> {
        while !self.must_advance() && !self.replies_are_backed_up() {
            let verdict = match self.read_ahead.pop_due(self.timer.now) {
                Some(verdict) => verdict,
                None => self.judge_next_frame()?,
            };
            self.work_done += 1;
            if let Some(request) = self.carry_out(verdict) {
                return Some(request);
            }
        }
        None
    }

    /// Reads from the socket. Returns whether there is something new to look at.
    pub(super) fn receive(&mut self, cx: &mut Context<'_>) -> bool {
        match self.state {
            _ if self.turn_is_over() => false,
            State::Open => self.read(cx),
            State::Closing { input_ended: false, .. } => self.discard(cx),
            State::Closing { .. } | State::Closed(_) => false,
        }
    }

    /// True if output, news from the send queue or other connections come before the next message.
    fn must_advance(&self) -> bool {
        self.queue.needs_actor() || self.turn_is_over()
    }

    fn read(&mut self, cx: &mut Context<'_>) -> bool {
        if !self.may_read() {
            return false;
        }
        if !self.transport.needs_input() {
            return true;
        }
        let size = if self.memory_is_short() { ReadSize::OneMessage } else { ReadSize::Full };
        match self.transport.poll_fill(cx, size) {
            Poll::Pending => return false,
            Poll::Ready(Ok(0) | Err(_)) => self.close(DisconnectReason::ConnectionLost),
            Poll::Ready(Ok(bytes)) => {
                self.tick();
                self.work_done += 1;
                self.context.telemetry.metrics.bytes_in(bytes);
                if self.blocked_since.is_none() {
                    self.stall.add_progress(bytes);
                }
            }
        }
        true
    }

    /// Throws input away, so that a client that is stuck in a write gets on to reading.
    fn discard(&mut self, cx: &mut Context<'_>) -> bool {
        match self.transport.poll_discard(cx) {
            Poll::Pending => return false,
            Poll::Ready(Ok(0)) => self.transition(state::Event::InputEnded),
            Poll::Ready(Ok(bytes)) => self.work_done += 1 + bytes / 1024,
            // TLS reports an end without its own goodbye this way; the output may still work.
            Poll::Ready(Err(end)) if end.kind() == io::ErrorKind::UnexpectedEof => {
                self.transition(state::Event::InputEnded);
            }
            Poll::Ready(Err(_)) => self.lose_socket(cx),
        }
        true
    }

    fn judge_next_frame(&mut self) -> Option<Verdict> {
        if self.transport.needs_input() || self.state != State::Open || !self.may_read() {
            return None;
        }
        let arrival = self.transport.next_arrival()?;
        self.work_done += arrival.wire_bytes / 1024;
        let verdict = self.judge(arrival);
        // A request that has its token, from another bucket perhaps, still keeps its place.
        if matches!(verdict, Verdict::Handle(_)) && self.read_ahead.next_due().is_some() {
            return Some(Verdict::Later(self.timer.now, Box::new(verdict)));
        }
        Some(verdict)
    }

    fn judge(&mut self, arrival: Arrival) -> Verdict {
        let close = |reason| Verdict::Close(Closing::silent(reason));
        if let Some(closing) = self.count_waste(&arrival) {
            return Verdict::Close(closing);
        }
        let incoming = match arrival.event {
            None => return Verdict::Ignore,
            Some(Event::Binary(envelope)) => Incoming::Binary(envelope),
            Some(Event::Text(_)) => Incoming::Text,
            Some(Event::Oversized) => Incoming::Oversized(self.transport.head()),
            Some(Event::Ping(payload)) => {
                self.queue.take_direct(&mut self.transport.output);
                self.transport.queue_pong(payload);
                return Verdict::Ignore;
            }
            Some(Event::Close(code)) => return close(DisconnectReason::ClientClosed(code)),
            Some(Event::Fault(Fault::Protocol)) => {
                return close(DisconnectReason::ProtocolViolation);
            }
            Some(Event::Fault(Fault::InvalidText)) => return close(DisconnectReason::InvalidText),
            Some(Event::Fault(Fault::TooBig)) => {
                return Verdict::Close(self.protocol.beyond_discarding(self.transport.head()));
            }
        };
        self.messages_in += 1;
        self.protocol.receive(incoming, self.timer.now)
    }

    /// Counts discarded bytes and frames that carry no data. `Some` if they have become abuse.
    fn count_waste(&mut self, arrival: &Arrival) -> Option<Closing> {
        if matches!(arrival.event, Some(Event::Close(_) | Event::Fault(_))) {
            None
        } else if arrival.discarded > 0 {
            let now = self.tick();
            self.protocol.discarded(arrival.discarded, self.transport.head(), now)
        } else if arrival.filler {
            let now = self.tick();
            self.protocol.filler_frame(now)
        } else {
            None
        }
    }

    /// A reply that finds no room closes the connection, so its failure needs no handling here.
    pub(super) fn carry_out(&mut self, verdict: Verdict) -> Option<Request> {
        match verdict {
            Verdict::Handle(request) => return Some(request),
            Verdict::Ignore => {}
            Verdict::Later(due, verdict) => self.read_ahead.push_paced(due, *verdict),
            Verdict::Pong(id, pong) => _ = self.queue.pong(pong, &id),
            Verdict::Reject(request, error) => {
                _ = self.queue.fail(error, request, Caller::Actor);
                // Offences are counted by their time, so each gets its own.
                self.tick();
            }
            Verdict::Close(closing) => {
                let flooded = closing.reason == DisconnectReason::MessageFlood;
                self.queue.close(closing);
                if flooded && let Some(hub) = &self.hub {
                    hub.ban_flooder(self.queue.id);
                }
            }
        }
        None
    }
}
