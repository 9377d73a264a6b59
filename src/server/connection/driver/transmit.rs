//! The way out: from the send queue to the socket.

use super::{Driver, Outflow};
use crate::{hub::shared::News, protocol::Verdict};
use bytes::Bytes;
use std::{
    io,
    task::{Context, Poll, ready},
};

const PONG_HEADER_BYTES: usize = 2;

impl Driver {
    /// Takes envelopes and news from the send queue. Returns whether requests may have been waiting for that.
    pub(super) fn take_from_queue(&mut self, cx: &mut Context<'_>) -> bool {
        let mut has_news = self.shared.needs_actor()
            && (!self.read_ahead.is_empty() || self.lifecycle.order().is_some());
        let update = self.shared.take(cx.waker(), &mut self.transport.output);
        has_news |= self.backpressure.queue_taken(update.has_more, update.backed);
        let messages_in = self.turn.take_messages();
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
            self.login.logged_in(login);
        }
        if news.made_room_for_handler && self.call.deadline().is_some() {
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
        if matches!(self.lifecycle.outflow(), Outflow::Lingering { .. } | Outflow::Ended) {
            self.transport.output = Default::default();
            return false;
        }
        let (before, was_blocked) = (self.transport.output.len(), self.backpressure.is_blocked());
        let outcome = self.poll_write(cx);
        let written = before - self.transport.output.len();
        if written > 0 {
            self.context().telemetry.metrics.bytes_out.increment(written as u64);
            self.shared.traffic().count_written(written);
        }
        if was_blocked {
            self.claim.progressed(written, self.clock.running_time());
        }
        match outcome {
            Poll::Ready(Ok(())) => self.backpressure.unblocked(),
            Poll::Ready(Err(_)) => {
                self.shared.output_lost();
                return true;
            }
            Poll::Pending if written > 0 || !was_blocked => {
                self.backpressure.blocked(self.served_time())
            }
            Poll::Pending => {}
        }
        let is_blocked = self.backpressure.is_blocked();
        if is_blocked != was_blocked {
            self.shared.set_socket_blocked(is_blocked);
        }
        if self.backpressure.has_more_queued() {
            self.turn.wrote(written);
        }
        let has_ended = matches!(self.lifecycle.outflow(), Outflow::Lingering { .. });
        // The next round finds that the answers which kept the socket unread have been written.
        let is_waited_for = self.backpressure.has_more_queued()
            || (self.backpressure.unread_answers() > 0 && written > 0);
        (is_waited_for && !is_blocked) || was_blocked != is_blocked || has_ended
    }

    /// A Pong takes its place among the replies.
    pub(super) fn answer_ping(&mut self, payload: Bytes) {
        if self.lifecycle.takes_frames() {
            self.backpressure.answered(PONG_HEADER_BYTES + payload.len());
            self.shared.take_own_replies(&mut self.transport.output);
            self.transport.queue_pong(payload);
        }
    }

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.transport.poll_flush(cx))?;
        if let Outflow::Flushing { .. } = self.lifecycle.outflow() {
            ready!(self.transport.poll_half_close(cx))?;
            self.lifecycle.flushed(self.served_time() + self.config().linger_timeout);
        }
        Poll::Ready(Ok(()))
    }
}
