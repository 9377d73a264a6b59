//! The way out: from the send queue to the socket.

use super::{Call, Driver, Outflow};
use crate::{
    hub::shared::{Backed, News},
    protocol::Verdict,
};
use bytes::Bytes;
use std::{
    io, mem,
    task::{Context, Poll, ready},
};

impl Driver {
    /// Takes envelopes and news from the send queue. Returns whether requests may have been waiting for that.
    pub(super) fn take_from_queue(&mut self, cx: &mut Context<'_>) -> bool {
        let mut has_news =
            self.shared.needs_actor() && (!self.read_ahead.is_empty() || self.order.is_some());
        let update = self.shared.take(cx.waker(), &mut self.transport.output);
        (self.has_more_output, self.backed) = (update.has_more, update.backed);
        if self.unread_answers > 0 && self.backed == Backed::NoReply && self.blocked_since.is_none()
        {
            (self.unread_answers, has_news) = (0, true);
        }
        let messages_in = mem::take(&mut self.messages_in);
        let metrics = &self.context().telemetry.metrics;
        if messages_in > 0 {
            metrics.messages_in.increment(messages_in.into());
        }
        if update.messages > 0 {
            metrics.messages_out.increment(update.messages as u64);
        }
        match update.news {
            Some(news) => self.learn(news) || has_news,
            None => has_news,
        }
    }

    /// Returns whether the connection has taken a step towards its end.
    #[inline(never)]
    fn learn(&mut self, news: News) -> bool {
        let mut has_stepped = false;
        if let Some(login) = news.login {
            self.protocol.logged_in();
            (self.session, self.session_ends) = (Some(login.session), login.expiry);
        }
        if news.made_room_for_handler && matches!(self.call, Call::Pending { .. }) {
            self.start_call_deadline();
        }
        self.protocol.expect_acks(news.acks_due);
        if news.offences > 0
            && let Some(closing) = self.protocol.rate_limited(news.offences, self.clock.now())
        {
            self.carry_out(Verdict::Close(closing));
            has_stepped = true;
        }
        if let Some(order) = news.close {
            has_stepped |= self.follow(order);
        }
        has_stepped
    }

    /// Writes what the socket takes. Returns whether that has made way for more.
    pub(super) fn transmit(&mut self, cx: &mut Context<'_>) -> bool {
        if matches!(self.outflow, Outflow::Lingering { .. } | Outflow::Ended) {
            self.transport.output = Default::default();
            return false;
        }
        let (before, was_blocked) = (self.transport.output.len(), self.blocked_since.is_some());
        let outcome = self.poll_write(cx);
        let written = before - self.transport.output.len();
        if written > 0 {
            self.context().telemetry.metrics.bytes_out.increment(written as u64);
        }
        if was_blocked {
            self.add_progress(written);
        }
        match outcome {
            Poll::Ready(Ok(())) => self.blocked_since = None,
            Poll::Ready(Err(_)) => {
                self.give_up_output();
                return true;
            }
            Poll::Pending if written > 0 || !was_blocked => {
                self.blocked_since = Some(self.served_time())
            }
            Poll::Pending => {}
        }
        let is_blocked = self.blocked_since.is_some();
        if is_blocked != was_blocked {
            self.shared.set_socket_blocked(is_blocked);
        }
        if self.has_more_output {
            self.add_work(0, written.next_multiple_of(1024));
        }
        let has_ended = matches!(self.outflow, Outflow::Lingering { .. });
        // The next round finds that the answers which kept the socket unread have been written.
        let is_waited_for = self.has_more_output || (self.unread_answers > 0 && written > 0);
        (is_waited_for && !is_blocked) || was_blocked != is_blocked || has_ended
    }

    /// A Pong takes its place among the replies.
    pub(super) fn answer_ping(&mut self, payload: Bytes) {
        if self.outflow.takes_frames() {
            if self.blocked_since.is_some() {
                self.unread_answers = self.unread_answers.saturating_add(2 + payload.len() as u32);
            }
            self.shared.take_own_replies(&mut self.transport.output);
            self.transport.queue_pong(payload);
        }
    }

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.transport.poll_flush(cx))?;
        if let Outflow::Flushing { .. } = self.outflow {
            ready!(self.transport.poll_half_close(cx))?;
            self.outflow = Outflow::Lingering {
                deadline: self.served_time() + self.shared.config().linger_timeout,
            };
        }
        Poll::Ready(Ok(()))
    }
}
