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

use super::{read_ahead::ReadAhead, timer::Timer};
use crate::{
    hub::{
        Hub, Registration,
        shared::{Backed, CloseOrder, SharedConnection},
    },
    net::transport::{Limits, Role, Transport, Upgraded},
    protocol::{PEEK_BYTES, Protocol, UserLimiter},
    runtime::{
        context::ServerContext,
        time::{CalendarTime, ClockReader, ServedTime},
    },
    wire::{ids::Session, message::Request},
};
use call::Call;
use closing::{Intake, Outflow};
use holding::Holding;
use std::{
    future::poll_fn,
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
};
use tokio::task::{coop::unconstrained, yield_now};

/// The work after which other connections get their turn. A frame, an answer and a KiB are one unit each.
const TURN: u32 = 64;

#[derive(Debug)]
pub(super) struct Driver {
    pub protocol: Protocol,
    /// The latest login, which a `Forwarder` may have made without the handler's `Connection`.
    pub session: Option<Arc<Session>>,
    session_ends: Option<CalendarTime>,
    user_limiter: UserLimiter,
    /// Where a flood is reported. `None` for a client that is only being refused.
    hub: Option<Hub>,
    shared: Arc<SharedConnection>,
    transport: Transport,
    order: Option<CloseOrder>,
    intake: Intake,
    outflow: Outflow,
    read_ahead: ReadAhead,
    call: Call,
    clock: ClockReader,
    timer: Timer,
    is_parked: bool,
    /// Since when the socket has taken none of the output that waits for it.
    blocked_since: Option<ServedTime>,
    /// What the send queue said when it was last emptied into the transport.
    has_more_output: bool,
    backed: Backed,
    /// About how much the actor has answered by itself that the client has not read.
    unread_answers: u32,
    /// Exists only while the memory budget has to know of this connection.
    holding: Option<Box<Holding>>,
    /// The size of the handler's latest request.
    request_bytes: u32,
    /// Data messages that the metrics have yet to count.
    messages_in: u32,
    work_done: u32,
}

impl Driver {
    pub(super) fn new(
        stream: Upgraded,
        shared: Arc<SharedConnection>,
        registration: Option<&Registration>,
    ) -> Self {
        let (clock, config) = (&shared.context().clock, shared.config());
        let reader = registration.map_or_else(|| ClockReader::new(clock), |it| it.clock);
        let timer = Timer::new(clock);
        let limits = Limits {
            role: Role::Server,
            message_bytes: config.max_envelope_bytes,
            discard_bytes: config.max_discarded_message_bytes,
            head_bytes: PEEK_BYTES,
        };
        Self {
            protocol: Protocol::new(config.clone(), clock.now()),
            session: None,
            session_ends: None,
            user_limiter: UserLimiter::default(),
            hub: registration.map(|registration| registration.hub.clone()),
            shared,
            transport: Transport::from_upgraded(stream, limits),
            order: None,
            intake: Intake::Open,
            outflow: Outflow::Open,
            read_ahead: ReadAhead::default(),
            call: Call::None,
            clock: reader,
            timer,
            is_parked: true,
            blocked_since: None,
            has_more_output: false,
            backed: Backed::NoReply,
            unread_answers: 0,
            holding: None,
            request_bytes: 0,
            messages_in: 0,
            work_done: 0,
        }
    }

    /// Runs the connection for a free handler, until there is a request or will be no more.
    pub(super) fn poll_request(&mut self, cx: &mut Context<'_>) -> Poll<Option<Request>> {
        if self.is_parked && self.waits_only_for_input() && !self.shared.needs_actor() {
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
        if self.outflow == Outflow::Ended { Poll::Ready(()) } else { Poll::Pending }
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
        if self.turn_is_over() {
            // The socket stays unread for as long as the others' turns take.
            self.protocol.lateness.fall_behind(self.clock.now());
            // Unlike waking itself, this lets the runtime look for other ready sockets first.
            keep_going = pin!(yield_now()).poll(cx).is_ready();
        }
        if !keep_going {
            self.work_done = 0;
            self.transport.release_buffers();
            self.report_holding();
            self.is_parked = true;
        }
        keep_going
    }

    /// True for an open connection that has dealt with all that it has read.
    #[inline(always)]
    fn waits_only_for_input(&self) -> bool {
        let holds_nothing =
            self.holding.is_none() && self.read_ahead.is_empty() && self.unread_answers == 0;
        holds_nothing && self.intake == Intake::Open && self.transport.needs_input()
    }

    #[inline]
    fn add_work(&mut self, frames: usize, bytes: usize) {
        self.work_done += (frames + bytes / 1024) as u32;
    }

    fn turn_is_over(&self) -> bool {
        self.work_done >= TURN
    }

    fn context(&self) -> &ServerContext {
        &self.shared.context()
    }
}
