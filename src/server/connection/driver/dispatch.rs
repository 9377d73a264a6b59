//! Which request goes to the handler next, and when.

use super::Driver;
use crate::{
    hub::shared::{Caller, CloseOrder, Task},
    protocol::{Incoming, Token, Verdict},
    runtime::time::Time,
    server::connection::parts::{Ticket, answer_cost},
    wire::{
        error::{DisconnectReason, Error, ErrorCode},
        message::Request,
    },
};
use std::hint::cold_path;

impl Driver {
    /// The next request for a free handler, if there is one without touching the socket.
    #[inline(always)]
    pub(crate) fn next_request(&mut self) -> Option<Request> {
        if (self.transport.needs_input() && self.read_ahead.is_empty()) || self.must_advance() {
            return None;
        }
        self.take_request()
    }

    #[inline(never)]
    fn take_request(&mut self) -> Option<Request> {
        // The usual message: nothing waits before it, it is whole, and it is for the handler.
        if self.read_ahead.is_empty()
            && !self.backpressure.is_blocked()
            && self.config().user_rate.is_none()
            && self.takes_calls()
            && let Some(envelope) = self.transport.next_message()
        {
            self.call.began(envelope.len());
            self.turn.worked(1, envelope.len());
            self.turn.message_received();
            match self.protocol.admit(Incoming::Binary(envelope), self.clock.now()) {
                Ok(request) => return Some(request),
                Err(unusual) => {
                    let verdict = self.protocol.receive_unusual(unusual, self.clock.now());
                    self.carry_out(verdict);
                }
            }
        }
        cold_path();
        self.next_unusual_request()
    }

    #[inline(never)]
    fn next_unusual_request(&mut self) -> Option<Request> {
        while !self.must_advance() {
            let now = self.due_by();
            let before_request = self.read_ahead.request_due().map_or(now, |due| due.min(now));
            let ticket = if !self.takes_calls() {
                break;
            } else if let Some(verdict) = self.read_ahead.pop_answer(before_request) {
                self.carry_out(verdict);
                continue;
            } else if let Some(ticket) = self.read_ahead.pop_request(now) {
                self.turn.worked(1, 0);
                ticket
            } else {
                match self.judge_next_frame()? {
                    Verdict::Handle(request) if self.read_ahead.is_empty() => {
                        self.ticket(request, self.clock.now())
                    }
                    verdict => {
                        self.carry_out(verdict);
                        continue;
                    }
                }
            };
            if let Some(request) = self.charge_user(ticket) {
                self.call.began(request.envelope().len());
                return Some(request);
            }
        }
        self.fill_read_ahead();
        None
    }

    /// Goes through the input while no request can be handled, so that what needs no handler is answered.
    pub(super) fn fill_read_ahead(&mut self) {
        while !self.must_advance() {
            let answer = self.read_ahead.pop_answer(self.due_by());
            let Some(verdict) = answer.or_else(|| self.judge_next_frame()) else { return };
            self.carry_out(verdict);
        }
    }

    /// False while the next request has to wait for the client to read, or for a slot of `spawn`'s.
    #[inline]
    pub(super) fn takes_calls(&self) -> bool {
        let config = self.config();
        let lacks_slot = config.pace.is_some()
            && self.shared.running(Task::Request) >= config.max_spawned_requests;
        !lacks_slot && !self.backpressure.holds_requests(|| self.context().memory.is_short())
    }

    /// A reply that finds no room closes the connection, so its failure needs no handling here.
    pub(super) fn carry_out(&mut self, verdict: Verdict) {
        self.turn.worked(1, 0);
        let is_answer = matches!(verdict, Verdict::Pong(..) | Verdict::Reject(..));
        if is_answer && self.lifecycle.takes_frames() {
            self.backpressure.answered(answer_cost(&verdict));
        }
        match verdict {
            Verdict::Ignore => {}
            Verdict::Handle(request) => self.line_up(request, self.clock.now()),
            Verdict::Later(due, verdict) => match *verdict {
                Verdict::Handle(request) => self.line_up(request, due),
                answer => self.read_ahead.push_answer(due, answer),
            },
            Verdict::Pong(id, pong) => _ = self.shared.pong(pong, &id),
            Verdict::Reject(request, error) => {
                _ = self.shared.fail(error, request, Caller::Actor);
                // Offences are counted by their time, so each gets its own.
                self.tick();
            }
            Verdict::Close(closing) => {
                let reason = closing.reason;
                self.shared.close(closing);
                self.end_intake_at_frame();
                if let (DisconnectReason::MessageFlood, Some(hub)) = (reason, &self.hub) {
                    hub.ban_flooder(self.shared.id());
                }
            }
        }
    }

    /// True if output, news from the shared connection or other connections come before the next message.
    #[inline]
    fn must_advance(&self) -> bool {
        self.shared.needs_actor() || self.turn.is_over()
    }

    /// Tokens up to this time have come.
    fn due_by(&self) -> Time {
        if self.lifecycle.order().is_some_and(CloseOrder::waives_pace) {
            Time::MAX
        } else {
            self.clock.now()
        }
    }

    fn ticket(&mut self, request: Request, due: Time) -> Ticket {
        Ticket { request, due, sent: Some(self.protocol.lateness.earliest(self.clock.now())) }
    }

    fn line_up(&mut self, request: Request, due: Time) {
        if let Some(receipts) = self.shared.receipts() {
            receipts.read(&request);
        }
        let ticket = self.ticket(request, due);
        self.read_ahead.push_request(ticket);
    }

    /// Returns the request if its user's bucket lets it go on now. Otherwise it waits, or is refused.
    ///
    /// This happens at the request's turn, because the one before it may be the login.
    fn charge_user(&mut self, ticket: Ticket) -> Option<Request> {
        let (Ticket { request, due, sent }, config) = (ticket, self.shared.config());
        let (Some(rate), Some(session), Some(sent)) =
            (config.user_rate, self.login.session(), sent)
        else {
            return Some(request);
        };
        if config.own_rate(request.type_number, request.envelope().len()).is_some() {
            return Some(request);
        }
        let now = self.clock.now();
        let mut buckets = self.shared.context().user_buckets.lock();
        let token =
            self.user_limiter.take(buckets.get(&session.user, now), rate, config, sent, due, now);
        drop(buckets);
        match token {
            Token::Now => return Some(request),
            Token::At(due) => self.read_ahead.put_back(Ticket { request, due, sent: None }),
            Token::Refused { wait, .. } => {
                let error = Error::new(ErrorCode::RATE_LIMITED).with_retry_after(wait);
                self.carry_out(Verdict::Reject(request.reject_to(), error));
            }
        }
        None
    }
}
