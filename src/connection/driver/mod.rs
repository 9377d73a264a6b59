//! Moves a connection's bytes and keeps its deadlines, whether or not the handler is busy.
//!
//! Nothing here awaits the socket, so no client can hold up a deadline or an order to close.

mod backpressure;
mod call;
mod deadlines;
mod receive;
mod transmit;
mod user_rate;

pub(super) use call::AtShutdown;

use super::{
    read_ahead::ReadAhead,
    stall::Stall,
    state::{Event, State},
    timer::Timer,
};
use crate::{
    context::ServerContext,
    error::{CloseCode, DisconnectReason},
    hub::{Hub, Registration},
    ids::{Session, UserId},
    message::{Closing, Request},
    protocol::{PEEK_BYTES, Protocol},
    queue::{Holding, SendQueue, Severity},
    transport::{Limits, Transport, Upgraded},
};
use call::Call;
use std::{
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

/// The work after which other connections get their turn. A frame is one unit, and so is each KiB.
const TURN: usize = 64;

#[derive(Debug)]
pub(super) struct Driver {
    pub protocol: Protocol,
    /// A login that the handler's `Connection` may not know of, because a `Forwarder` made it.
    pub new_session: Option<Arc<Session>>,
    context: Arc<ServerContext>,
    /// Where a flood is reported. `None` for a client that is only being refused.
    hub: Option<Hub>,
    user: Option<UserId>,
    state: State,
    transport: Transport,
    queue: Arc<SendQueue>,
    read_ahead: ReadAhead,
    call: Call,
    timer: Timer,
    /// Since when the socket has taken none of the output that waits for it.
    blocked_since: Option<Duration>,
    /// What was left in the send queue when it was last emptied into the transport.
    backlog_bytes: usize,
    stall: Stall,
    /// What the send queue was last told that the actor holds.
    holding: Holding,
    /// The size of the handler's latest request.
    request_bytes: usize,
    /// Data messages that the metrics have yet to count.
    messages_in: usize,
    work_done: usize,
}

impl Driver {
    pub(super) fn new(
        stream: Upgraded,
        queue: Arc<SendQueue>,
        registration: Option<&Registration>,
    ) -> Self {
        let context = queue.context.clone();
        let paused = match registration {
            Some(registration) => registration.paused_at_admission,
            None => context.clock.paused(context.clock.now()),
        };
        let timer = Timer::start(&context.clock, paused);
        let limits = Limits {
            message_bytes: context.config.max_envelope_bytes,
            discard_bytes: context.config.max_discarded_message_bytes,
            head_bytes: PEEK_BYTES,
        };
        Self {
            protocol: Protocol::new(context.config.clone(), timer.now),
            context,
            hub: registration.map(|registration| registration.hub.clone()),
            user: None,
            new_session: None,
            state: State::Open,
            transport: Transport::from_upgraded(stream, limits),
            queue,
            read_ahead: ReadAhead::default(),
            call: Call::None,
            timer,
            blocked_since: None,
            backlog_bytes: 0,
            stall: Stall::default(),
            holding: Holding::default(),
            request_bytes: 0,
            messages_in: 0,
            work_done: 0,
        }
    }

    /// Runs the connection for a free handler, until there is a request or will be no more.
    pub(super) fn poll_request(&mut self, cx: &mut Context<'_>) -> Poll<Option<Request>> {
        loop {
            if let Some(request) = self.next_request() {
                return Poll::Ready(Some(request));
            }
            if self.state != State::Open && self.read_ahead.is_empty() {
                return Poll::Ready(None);
            }
            if !self.advance(cx) {
                return Poll::Pending;
            }
        }
    }

    /// Runs the connection until its socket is closed.
    pub(super) fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.run_in_background(cx);
        if matches!(self.state, State::Closed(_)) { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Why the connection ends, once that is decided.
    pub(super) fn disconnect_reason(&self) -> Option<DisconnectReason> {
        self.state.order().map(|order| order.reason)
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
        let mut keep_going = self.take_from_queue(cx);
        keep_going |= self.transmit(cx);
        keep_going |= self.receive(cx);
        keep_going |= self.enforce_deadlines(cx);
        if self.turn_is_over() {
            // Unlike waking itself, this lets the runtime look for other ready sockets first.
            keep_going = pin!(tokio::task::yield_now()).poll(cx).is_ready();
        }
        if !keep_going {
            self.park();
        }
        keep_going
    }

    fn turn_is_over(&self) -> bool {
        self.work_done >= TURN
    }

    fn park(&mut self) {
        self.work_done = 0;
        self.transport.release_buffers();
        self.report_holding();
        self.timer.park();
    }

    /// Decides to close. The decision goes through the send queue, where the first one wins.
    fn close(&self, reason: DisconnectReason) {
        self.queue.close(Closing::silent(reason));
    }

    /// Moves to the next state, and does what entering it takes.
    fn transition(&mut self, event: Event) {
        let now = self.tick();
        let before = self.state;
        self.state = before.after(event, now, &self.context.config);
        if let (State::Open, Some(order)) = (before, self.state.order()) {
            self.context.telemetry.closed(|| self.queue.origin(), order.reason, order.code);
            // These get the linger to start reading again, however long they have not.
            if order.code == Some(CloseCode::SLOW_READER) && self.blocked_since.is_some() {
                self.blocked_since = Some(now);
            }
        }
        if self.state.has_reached(Severity::DropRequests) {
            self.read_ahead = ReadAhead::default();
        }
        if let State::Closed(_) = self.state {
            self.queue.discard_envelopes();
            self.transport.drop_socket();
            self.blocked_since = None;
        }
    }
}
