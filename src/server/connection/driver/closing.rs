//! A connection's end. Its two directions come to theirs separately; `docs/architecture.md` has the drawing.

use super::Driver;
use crate::{
    hub::shared::{CloseOrder, Task},
    net::transport::{Event, Output},
    protocol::PEEK_BYTES,
    runtime::time::ServedTime,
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
const SKIMMED_FRAMES: u32 = 100_000;

/// The way in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Intake {
    Open,
    /// What had arrived by the order to close is still read, until the socket is found empty twice
    /// in a row: between the two, the runtime learns of what the kernel has received.
    Finishing {
        since: ServedTime,
        bytes: u32,
        was_empty: bool,
    },
    /// No message is taken, but so many more frames are looked through for receipts.
    Skimming {
        frames_left: u32,
    },
    /// Input is thrown away, so that a client that is stuck in a write gets on to reading.
    Discarding,
    /// The client has ended its output.
    Ended,
}

/// The way out. At a stage's deadline, the server stops waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outflow {
    Open,
    /// The handler is done, but a `Responder` has yet to answer.
    Owing {
        deadline: ServedTime,
    },
    /// Writing what is queued.
    Draining {
        deadline: ServedTime,
    },
    /// Writing the Close frame, and then ending the output.
    Flushing {
        deadline: ServedTime,
    },
    /// Waiting for the client to hang up. Closing first could reset what it has not read yet.
    Lingering {
        deadline: ServedTime,
    },
    Ended,
}

impl Intake {
    pub(super) fn takes_messages(self) -> bool {
        matches!(self, Self::Open | Self::Finishing { .. })
    }
}

impl Outflow {
    pub(super) fn takes_frames(self) -> bool {
        matches!(self, Self::Open | Self::Owing { .. })
    }

    pub(super) fn deadline(self) -> Option<ServedTime> {
        match self {
            Self::Owing { deadline }
            | Self::Draining { deadline }
            | Self::Flushing { deadline }
            | Self::Lingering { deadline } => Some(deadline),
            Self::Open | Self::Ended => None,
        }
    }
}

impl Driver {
    /// Why the connection ends, once that is decided.
    pub(in crate::server::connection) fn disconnect_reason(&self) -> Option<DisconnectReason> {
        self.order.map(|order| order.reason)
    }

    /// Call it when the handler's last hook has returned.
    pub(in crate::server::connection) fn await_responders(&mut self) {
        if self.outflow == Outflow::Open {
            self.outflow = Outflow::Owing {
                deadline: self.served_time() + self.shared.config().handler_timeout,
            };
        }
    }

    /// True when everything that was accepted has been handled, or is to be discarded.
    pub(super) fn has_finished_work(&self) -> bool {
        if self.intake.takes_messages() || self.order.is_none() {
            return false;
        }
        let is_idle = self.read_ahead.is_empty() && self.shared.running(Task::Request) == 0;
        is_idle || self.order.is_some_and(CloseOrder::discards_input)
    }

    /// Decides to close. The decision goes through the send queue, and comes back as an order.
    pub(super) fn close(&self, reason: DisconnectReason) {
        self.shared.close(Closing::silent(reason));
    }

    /// Sends nothing more. What has arrived is still read.
    pub(super) fn give_up_output(&self) {
        self.shared.output_lost();
    }

    /// Takes the steps that `order` and the connection's progress allow. Returns whether there was one.
    #[cold]
    pub(super) fn follow(&mut self, order: CloseOrder) -> bool {
        let before = (self.order.replace(order), self.intake, self.outflow);
        if order.discards_input() {
            self.discard_requests();
        } else if self.intake == Intake::Open {
            self.intake =
                Intake::Finishing { since: self.served_time(), bytes: 0, was_empty: false };
        }
        if !order.takes_replies() && self.outflow.takes_frames() {
            self.start_draining(order);
        }
        let is_aborted = order.is_abort();
        match self.outflow {
            Outflow::Ended => {}
            _ if order.sends_nothing() => self.end_output(),
            Outflow::Owing { .. } if self.shared.running(Task::Responder) == 0 => {
                self.shared.replies_ended();
                return true;
            }
            Outflow::Draining { deadline } if !self.has_more_output => {
                self.queue_close_frame(order);
                self.outflow = Outflow::Flushing { deadline };
            }
            Outflow::Lingering { .. } if self.intake == Intake::Ended || is_aborted => {
                self.end_output()
            }
            _ if is_aborted => self.hurry_output(),
            _ => {}
        }
        if self.outflow == Outflow::Ended && !self.intake.takes_messages() {
            self.transport.drop_socket();
            self.intake = Intake::Ended;
        }
        before != (self.order, self.intake, self.outflow)
    }

    /// Reads no further message. An incomplete one is dropped.
    pub(super) fn end_intake(&mut self, intake: Intake) {
        self.intake = intake;
        self.transport.forget_input();
        self.end_reservation();
    }

    /// Like `end_intake`, but the acks for what the client has yet to read are still of use to whoever wants receipts.
    pub(super) fn stop_taking_messages(&mut self) {
        if self.shared.receipts().is_none() {
            return self.end_intake(Intake::Discarding);
        }
        self.intake = Intake::Skimming { frames_left: SKIMMED_FRAMES };
        self.transport.keep_at_most(PEEK_BYTES);
        self.end_reservation();
    }

    /// Goes through what has been read, and returns how many messages it held.
    pub(super) fn skim(&mut self) -> usize {
        let (receipts, mut messages) = (self.shared.receipts().cloned(), 0);
        while let Intake::Skimming { frames_left } = &mut self.intake
            && let Some(arrival) = self.transport.next_arrival()
        {
            *frames_left -= 1;
            match arrival.event {
                _ if *frames_left == 0 => self.end_intake(Intake::Discarding),
                Some(Event::Close(..) | Event::Fault(_)) => self.end_intake(Intake::Discarding),
                Some(Event::Pong(payload)) => _ = receipts.as_ref().map(|it| it.pong(&payload)),
                Some(Event::Binary(envelope)) => {
                    messages += 1;
                    if let (Some(receipts), Some(request)) = (&receipts, Request::parse(envelope)) {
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
        self.shared.config().write_timeout * CLOSING_WRITE_TIMEOUTS
    }

    fn start_draining(&mut self, order: CloseOrder) {
        self.context().telemetry.closed(|| self.shared.origin(), order.reason, order.code);
        self.unread_answers = 0;
        let (now, mut time) = (self.served_time(), self.closing_time());
        // It has had its time to read, and gets only the linger to start again.
        if matches!(order.reason, DisconnectReason::SlowReader | DisconnectReason::Evicted) {
            time = self.shared.config().linger_timeout;
            self.blocked_since = self.blocked_since.map(|_| now);
        }
        self.outflow = Outflow::Draining { deadline: now + time };
    }

    /// A client that reads may have a full socket just now, so it gets a moment for the last words.
    fn hurry_output(&mut self) {
        let (Some(since), now) = (self.blocked_since, self.served_time()) else { return };
        match &mut self.outflow {
            Outflow::Draining { deadline } | Outflow::Flushing { deadline }
                if now < since + LAST_TRY =>
            {
                *deadline = (now + LAST_TRY).min(*deadline);
            }
            _ if now < since + LAST_TRY => {}
            _ => self.end_output(),
        }
    }

    fn end_output(&mut self) {
        self.shared.output_lost();
        self.transport.output = Output::default();
        (self.outflow, self.blocked_since) = (Outflow::Ended, None);
    }

    fn discard_requests(&mut self) {
        let mut count = mem::take(&mut self.read_ahead).request_count();
        if self.intake.takes_messages() {
            self.intake = Intake::Skimming { frames_left: SKIMMED_FRAMES };
            count += self.skim();
            if self.intake != Intake::Discarding {
                self.stop_taking_messages();
            }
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
