//! The way out: from the send queue to the socket.

use super::{Call, Driver};
use crate::{
    connection::state::{Event, Stage, State},
    error::{CloseCode, DisconnectReason},
    protocol::Verdict,
    queue::CloseOrder,
};
use std::{
    io, mem,
    task::{Context, Poll, ready},
};

impl Driver {
    /// Takes envelopes and news from the send queue. Returns whether requests were waiting for that.
    pub(super) fn take_from_queue(&mut self, cx: &mut Context<'_>) -> bool {
        let was_needed = self.queue.needs_actor();
        let was_backed_up = self.replies_are_backed_up();
        let update = self.queue.take(cx.waker(), &mut self.transport.output);
        self.backlog_bytes = update.backlog_bytes;
        self.context.telemetry.metrics.messages(mem::take(&mut self.messages_in), update.messages);

        if let Some(login) = update.login {
            self.protocol.logged_in(login.expiry);
            self.user = Some(login.session.user.clone());
            self.new_session = Some(login.session);
        }
        if update.made_room_for_handler && matches!(self.call, Call::Pending { .. }) {
            self.start_call_deadline();
        }
        let mut changed = false;
        if update.offences > 0 {
            let now = self.tick();
            if let Some(closing) = self.protocol.rate_limited(update.offences, now) {
                self.carry_out(Verdict::Close(closing));
            }
            changed = true;
        }
        if let Some(order) = update.close {
            if self.state.order() != Some(order) {
                self.transition(Event::Ordered(order));
                changed = true;
            }
            if self.state.stage() == Some(Stage::Draining) && update.backlog_bytes == 0 {
                self.queue_close_frame(order);
                self.transition(Event::Drained);
            }
        }
        was_needed || changed || (was_backed_up && !self.replies_are_backed_up())
    }

    /// Writes what the socket takes. Returns whether that has made way for more.
    pub(super) fn transmit(&mut self, cx: &mut Context<'_>) -> bool {
        if matches!(self.state, State::Closed(_) | State::Closing { stage: Stage::Lingering, .. }) {
            return false;
        }
        let (before, was_blocked) = (self.transport.output.len(), self.blocked_since.is_some());
        let outcome = self.poll_write(cx);
        let written = before - self.transport.output.len();
        if written > 0 {
            self.context.telemetry.metrics.bytes_out(written);
            self.stall.add_progress(written);
        }
        match outcome {
            Poll::Ready(Ok(())) => self.blocked_since = None,
            Poll::Ready(Err(_)) => {
                self.lose_socket(cx);
                return true;
            }
            Poll::Pending if written > 0 || self.blocked_since.is_none() => {
                self.blocked_since = Some(self.tick());
            }
            Poll::Pending => {}
        }
        self.queue.set_socket_blocked(self.blocked_since.is_some());
        if self.backlog_bytes > 0 {
            self.work_done += written.div_ceil(1024);
        }
        (written > 0 && self.backlog_bytes > 0) || (was_blocked && self.blocked_since.is_none())
    }

    /// Gives up on a socket that has failed.
    pub(super) fn lose_socket(&mut self, cx: &mut Context<'_>) {
        self.close(DisconnectReason::ConnectionLost);
        self.take_from_queue(cx);
        self.transition(Event::GaveUp);
    }

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.transport.poll_flush(cx))?;
        if self.state.stage() == Some(Stage::Flushing) {
            ready!(self.transport.poll_half_close(cx))?;
            self.transition(Event::Flushed);
        }
        Poll::Ready(Ok(()))
    }

    fn queue_close_frame(&mut self, order: CloseOrder) {
        let text = match (order.reason, order.code.and_then(CloseCode::entry)) {
            (DisconnectReason::ConnectionLost, _) => return,
            (DisconnectReason::ClientClosed(_), _) | (_, None) => "",
            (_, Some(entry)) => entry.description,
        };
        self.transport.queue_close(order.code, text);
    }
}
