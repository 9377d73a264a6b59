//! Moves a connection's bytes and keeps its deadlines, whether or not the handler is busy.
//!
//! Nothing here awaits the socket, so no client can hold up a deadline or an order.

use super::{
    link::{Link, Overdue},
    read_ahead::ReadAhead,
    timer::Timer,
};
use crate::{
    error::DisconnectReason,
    hub::Hub,
    ids::ConnectionId,
    message::{Closing, Request},
    protocol::{Incoming, PEEK_BYTES, Protocol, Verdict},
    queue::{Caller, Orders, SendQueue},
    transport::{Arrival, Event, Fault, Limits, Socket, Transport},
};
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
    pub timer: Timer,
    pub orders: Orders,
    /// When the handler's running call is cancelled.
    pub call_deadline: Option<Duration>,
    pub hub: Hub,
    /// `None` for a client that is only being turned away.
    id: Option<ConnectionId>,
    queue: Arc<SendQueue>,
    /// `None` once the socket is closed.
    link: Option<Link>,
    read_ahead: ReadAhead,
    work_done: usize,
}

/// Whether the handler can take a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum HandlerIs {
    Free,
    Busy,
}

impl Driver {
    pub(super) fn new(
        socket: Box<dyn Socket>,
        hub: Hub,
        queue: Arc<SendQueue>,
        id: Option<ConnectionId>,
    ) -> Self {
        let config = &hub.context().config;
        let limits = Limits {
            message_bytes: config.max_envelope_bytes,
            discard_bytes: config.max_discarded_message_bytes,
            head_bytes: PEEK_BYTES,
        };
        Self {
            protocol: Protocol::new(config.clone()),
            timer: Timer::start(),
            orders: Orders::default(),
            call_deadline: None,
            id,
            link: Some(Link::new(Transport::new(socket, &[], limits))),
            read_ahead: ReadAhead::default(),
            work_done: 0,
            hub,
            queue,
        }
    }

    pub(super) fn socket_is_closed(&self) -> bool {
        self.link.is_none()
    }

    pub(super) fn call_is_overdue(&self) -> bool {
        self.call_deadline.is_some_and(|at| at <= self.timer.now)
    }

    /// Does what can be done now. For a free handler it is ready with the next request, or with
    /// `None` when there will be no more.
    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        handler: HandlerIs,
    ) -> Poll<Option<Request>> {
        let mut just_read = None;
        loop {
            self.enforce_deadlines();
            self.collect(cx);
            if handler == HandlerIs::Free && (self.orders.halted || just_read.is_some()) {
                return Poll::Ready(just_read.filter(|_| !self.orders.halted));
            }
            if self.work_done >= TURN {
                return self.yield_turn(cx);
            }
            let batch_is_full =
                self.link.as_ref().is_some_and(|link| !link.transport.output.has_room());
            let wrote = batch_is_full && self.write(cx);
            if handler == HandlerIs::Free {
                let request = self.read_ahead.pop();
                if request.is_some() || self.orders.ending.is_some() {
                    self.work_done += 1;
                    return Poll::Ready(request);
                }
            }
            if let Poll::Ready(request) = self.read(cx) {
                match (request, handler) {
                    (Some(request), HandlerIs::Busy) => self.read_ahead.push(request),
                    (request, _) => just_read = request,
                }
                continue;
            }
            // Input has run dry, so this is the moment for one write of everything gathered.
            let wrote = self.write(cx) | wrote;
            let lost_socket = self.link.is_none() && self.orders.ending.is_none();
            if (wrote && self.orders.backlog) || lost_socket {
                continue;
            }
            if self.call_is_overdue() || !self.deadline().is_some_and(|at| self.timer.rang(cx, at))
            {
                return self.rest();
            }
        }
    }

    /// Moves the queue into the transport, and follows its orders.
    fn collect(&mut self, cx: &mut Context<'_>) {
        let (config, telemetry) = (&self.hub.context().config, &self.hub.context().telemetry);
        let mut transport = self.link.as_mut().map(|link| &mut link.transport);
        let room = transport.as_ref().is_none_or(|transport| transport.output.has_room());
        let orders = self.queue.collect(cx.waker(), room, |envelope| {
            let Some(transport) = &mut transport else { return true };
            telemetry.metrics.message_out();
            self.work_done += 1 + envelope.len() / 1024;
            transport.output.push_binary(&envelope);
            transport.output.has_room()
        });
        if let Some(expiry) = orders.login {
            self.protocol.logged_in(expiry.map(|at| self.timer.time_of(at)));
        }
        if orders.handler_was_waiting && self.call_deadline.is_some() {
            self.call_deadline = Some(self.timer.tick() + config.handler_timeout);
        }
        if let Some((reason, code)) = orders.ending {
            if self.orders.ending.is_none() {
                telemetry.closed(reason, code);
                self.link
                    .iter_mut()
                    .for_each(|link| link.start_closing(reason, code, self.timer.tick(), config));
            }
            self.link.take_if(|_| orders.abandoned);
            self.link.iter_mut().filter(|_| !orders.backlog).for_each(Link::queue_drained);
        }
        self.orders = orders;
    }

    /// Ready if input was consumed, with the request that it completed.
    fn read(&mut self, cx: &mut Context<'_>) -> Poll<Option<Request>> {
        let Some(link) = &mut self.link else { return Poll::Pending };
        let config = &self.hub.context().config;
        if !link.is_open() {
            let discarded = link.discard(cx);
            self.link.take_if(|link| discarded.is_err() || link.is_finished());
            let Ok(bytes @ 1..) = discarded else { return Poll::Pending };
            self.work_done += 1 + bytes / 1024;
            return Poll::Ready(None);
        }
        let paused = self.read_ahead.bytes() >= config.max_read_ahead_bytes;
        self.protocol.set_paused(paused, self.timer.now);
        if paused {
            return Poll::Pending;
        }
        let verdict = match std::task::ready!(poll_arrival(&mut link.transport, cx)) {
            Ok(Some(arrival)) => {
                if let Some(Event::Ping(payload)) = &arrival.event {
                    link.transport.queue_pong(payload.clone());
                }
                self.work_done += 1 + arrival.wire_bytes / 1024;
                self.hub.context().telemetry.metrics.bytes_in(arrival.wire_bytes);
                // Pongs do not pass through the queue.
                if link.transport.output.len() > config.max_queued_bytes() {
                    Verdict::Close(Closing::silent(DisconnectReason::SlowReader))
                } else {
                    judge(
                        &mut self.protocol,
                        arrival,
                        link.transport.head(),
                        self.timer.tick(),
                        &self.hub,
                    )
                }
            }
            Ok(None) | Err(_) => Verdict::Close(Closing::silent(DisconnectReason::ConnectionLost)),
        };
        Poll::Ready(self.carry_out(verdict))
    }

    fn carry_out(&mut self, verdict: Verdict) -> Option<Request> {
        // A reply that finds no room closes the connection, so there is nothing more to do about it.
        let _queued = match verdict {
            Verdict::Handle(request) => return Some(request),
            Verdict::Ignore => Ok(()),
            Verdict::Reject(id, error) => self.queue.fail(error, id.into(), Caller::Actor),
            Verdict::Pong(id, pong) => self.queue.reply(&pong.into(), &id, Caller::Actor),
            Verdict::Close(closing) => {
                let flooded = closing.reason == DisconnectReason::MessageFlood;
                self.queue.close(closing);
                if let Some(id) = self.id.filter(|_| flooded) {
                    self.hub.ban_flooder(id);
                }
                Ok(())
            }
        };
        None
    }

    /// Returns whether anything was written.
    fn write(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(link) = &mut self.link else { return false };
        let wrote = link.write(
            cx,
            &mut self.timer,
            &self.hub.context().config,
            &self.hub.context().telemetry.metrics,
        );
        if wrote.is_err() || link.is_finished() {
            self.link = None;
            self.queue.close(Closing::silent(DisconnectReason::ConnectionLost));
        }
        wrote.unwrap_or(false)
    }

    fn enforce_deadlines(&mut self) {
        let now = self.timer.now;
        if !self.orders.halted
            && let Some(closing) = self.protocol.expired(now)
        {
            self.queue.close(closing);
        }
        match self.link.as_ref().and_then(|link| link.overdue(now, &self.hub.context().config)) {
            Some(Overdue::Stalled) => {
                _ = self.queue.close(Closing::silent(DisconnectReason::SlowReader))
            }
            Some(Overdue::Closing) => self.link = None,
            None => {}
        }
    }

    fn deadline(&self) -> Option<Duration> {
        let of_protocol = self.protocol.deadline().filter(|_| !self.orders.halted);
        let of_link = self.link.as_ref().and_then(|link| link.deadline(&self.hub.context().config));
        [of_protocol, of_link, self.call_deadline].into_iter().flatten().min()
    }

    fn yield_turn<T>(&mut self, cx: &mut Context<'_>) -> Poll<T> {
        self.write(cx);
        self.timer.tick();
        // Unlike waking itself, this lets the runtime look for other ready sockets first.
        let _always_pending = pin!(tokio::task::yield_now()).poll(cx);
        self.rest()
    }

    fn rest<T>(&mut self) -> Poll<T> {
        self.work_done = 0;
        self.link.iter_mut().for_each(|link| link.transport.release_buffers());
        Poll::Pending
    }
}

/// Puts what the transport has read to the protocol.
fn judge(
    protocol: &mut Protocol,
    arrival: Arrival,
    head: &[u8],
    now: Duration,
    hub: &Hub,
) -> Verdict {
    let close = |reason| Verdict::Close(Closing::silent(reason));
    let abuse = match (&arrival.event, arrival.discarded) {
        (Some(Event::Close(_) | Event::Fault(_)), _) => None,
        (_, bytes @ 1..) => protocol.discarded(bytes, head, now),
        _ if arrival.filler => protocol.filler_frame(now),
        _ => None,
    };
    if let Some(closing) = abuse {
        return Verdict::Close(closing);
    }
    let incoming = match arrival.event {
        None | Some(Event::Ping(_)) => return Verdict::Ignore,
        Some(Event::Binary(envelope)) => Incoming::Binary(envelope),
        Some(Event::Text(_)) => Incoming::Text,
        Some(Event::Oversized) => Incoming::Oversized(head),
        Some(Event::Close(code)) => return close(DisconnectReason::ClientClosed(code)),
        Some(Event::Fault(Fault::Protocol)) => return close(DisconnectReason::ProtocolViolation),
        Some(Event::Fault(Fault::InvalidText)) => return close(DisconnectReason::InvalidText),
        Some(Event::Fault(Fault::TooBig)) => {
            return Verdict::Close(protocol.beyond_discarding(head));
        }
    };
    hub.context().telemetry.metrics.message_in();
    protocol.receive(incoming, now)
}

fn poll_arrival(
    transport: &mut Transport,
    cx: &mut Context<'_>,
) -> Poll<std::io::Result<Option<Arrival>>> {
    while transport.needs_input() {
        if std::task::ready!(transport.poll_fill(cx))? == 0 {
            return Poll::Ready(Ok(None));
        }
    }
    Poll::Ready(Ok(Some(transport.next_arrival().unwrap_or_default())))
}
