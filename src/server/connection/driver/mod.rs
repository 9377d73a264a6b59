//! Moves a connection's bytes and keeps its deadlines, whether or not the handler is busy.
//!
//! Nothing here awaits the socket, so no client can hold up a deadline or an order to close.

mod call;
mod closing;
mod deadlines;
mod dispatch;
mod holding;
mod receive;
mod transmit;

pub(super) use call::AtShutdown;

use super::parts::{
    Backpressure, Call, CurrentLogin, Intake, Lifecycle, MemoryClaim, Outflow, ReadAhead, Timer,
    Turn,
};
use crate::{
    config::Config,
    hub::{Hub, shared::SharedConnection},
    net::transport::{Limits, Role, Transport, Upgraded},
    protocol::{PEEK_BYTES, Protocol, UserLimiter},
    runtime::{context::ServerContext, time::ClockReader},
    wire::{
        error::Error,
        ids::Session,
        message::{Checked, Request},
    },
};
use std::{
    future::poll_fn,
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
};
use tokio::task::{coop::unconstrained, yield_now};

/// It joins the parts, and keeps no state of its own.
#[derive(Debug)]
pub(super) struct Driver {
    shared: Arc<SharedConnection>,
    /// Where a flood is reported. `None` for a client that is only being refused.
    hub: Option<Hub>,
    transport: Transport,
    protocol: Protocol,
    user_limiter: UserLimiter,
    login: CurrentLogin,
    lifecycle: Lifecycle,
    read_ahead: ReadAhead,
    call: Call,
    backpressure: Backpressure,
    claim: MemoryClaim,
    clock: ClockReader,
    timer: Timer,
    turn: Turn,
}

impl Driver {
    pub(super) fn new(
        stream: Upgraded,
        shared: Arc<SharedConnection>,
        hub: Option<Hub>,
        reader: ClockReader,
    ) -> Self {
        let (clock, config) = (&shared.context().clock, shared.config());
        let timer = Timer::new(clock);
        let limits = Limits {
            role: Role::Server,
            message_bytes: config.max_envelope_bytes,
            discard_bytes: config.max_discarded_message_bytes,
            head_bytes: PEEK_BYTES,
        };
        Self {
            protocol: Protocol::new(config.clone(), clock.now()),
            user_limiter: UserLimiter::default(),
            hub,
            shared,
            transport: Transport::from_upgraded(stream, limits),
            login: CurrentLogin::default(),
            lifecycle: Lifecycle::OPEN,
            read_ahead: ReadAhead::default(),
            call: Call::default(),
            backpressure: Backpressure::default(),
            claim: MemoryClaim::default(),
            clock: reader,
            timer,
            turn: Turn::default(),
        }
    }

    #[inline]
    pub(super) fn session(&self) -> Option<&Arc<Session>> {
        self.login.session()
    }

    /// Applies the rules that depend on the requests before this one having been handled.
    #[inline]
    pub(super) fn check(&self, request: &Request) -> Result<Checked, Error> {
        self.protocol.check_in_place(request)
    }

    /// Runs the connection for a free handler, until there is a request or will be no more.
    pub(super) fn poll_request(&mut self, cx: &mut Context<'_>) -> Poll<Option<Request>> {
        if self.turn.is_parked() && self.waits_only_for_input() && !self.shared.needs_actor() {
            // The clock is read after the socket.
            self.read(cx);
        }
        self.resume();
        loop {
            if let Some(request) = self.next_request() {
                return Poll::Ready(Some(request));
            }
            if self.has_finished_work() {
                return Poll::Ready(None);
            }
            if !self.advance(cx) {
                return Poll::Pending;
            }
        }
    }

    /// Runs the connection until its socket is closed.
    pub(super) fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.resume();
        self.run_in_background(cx);
        if self.lifecycle.outflow() == Outflow::Ended { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Does all that can be done while the handler takes no request.
    fn run_in_background(&mut self, cx: &mut Context<'_>) {
        loop {
            self.fill_read_ahead();
            if !self.advance(cx) {
                return;
            }
        }
    }

    /// One round of input and output. Returns false when the task is to wait for its next wake-up.
    fn advance(&mut self, cx: &mut Context<'_>) -> bool {
        // The handler may have spent tokio's budget for the task. The turn is what keeps this fair.
        let round = poll_fn(|cx| {
            let held_calls = !self.read_ahead.is_empty() && !self.takes_calls();
            let mut keep_going = self.take_from_queue(cx);
            keep_going |= self.transmit(cx);
            keep_going |= self.receive(cx);
            keep_going |= self.enforce_deadlines(cx);
            Poll::Ready(keep_going || (held_calls && self.takes_calls()))
        });
        let mut keep_going = pin!(unconstrained(round)).poll(cx) == Poll::Ready(true);
        if self.turn.is_over() {
            // The socket stays unread for as long as the others' turns take.
            self.protocol.lateness.fall_behind(self.clock.now());
            // Unlike waking itself, this lets the runtime look for other ready sockets first.
            keep_going = pin!(yield_now()).poll(cx).is_ready();
        }
        if !keep_going {
            self.transport.release_buffers();
            self.report_holding();
            self.turn.parked();
        }
        keep_going
    }

    /// True for an open connection that has dealt with all that it has read.
    #[inline(always)]
    fn waits_only_for_input(&self) -> bool {
        let holds_nothing = self.claim.is_empty()
            && self.read_ahead.is_empty()
            && self.backpressure.unread_answers() == 0;
        holds_nothing && self.lifecycle.intake() == Intake::Open && self.transport.needs_input()
    }

    #[inline]
    fn config(&self) -> &Config {
        self.shared.config()
    }

    #[inline]
    fn context(&self) -> &ServerContext {
        self.shared.context()
    }
}
