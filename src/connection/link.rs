//! The socket's life: writing with a deadline, then the Close frame, the half-close and the linger.

use super::timer::Timer;
use crate::{
    config::Config,
    error::{CloseCode, DisconnectReason},
    telemetry::Metrics,
    transport::Transport,
};
use std::{
    io,
    task::{Context, Poll},
    time::Duration,
};

/// A closing client may take this many write timeouts over its queue, however steadily it reads.
const CLOSING_WRITE_TIMEOUTS: u32 = 6;

#[derive(Debug)]
pub(super) struct Link {
    pub transport: Transport,
    phase: Phase,
    /// When the socket is dropped at the latest. Set once the connection is closing.
    drop_at: Option<Duration>,
    stalled_since: Option<Duration>,
    input_ended: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Open,
    /// Writing what was queued before the decision to close.
    Draining(DisconnectReason, Option<CloseCode>),
    /// Writing the Close frame.
    Flushing,
    /// Everything is written; waiting for the client to hang up.
    Lingering,
}

/// How a link's deadline has passed.
pub(super) enum Overdue {
    /// The client has stopped reading.
    Stalled,
    /// The time for closing is up.
    Closing,
}

impl Link {
    pub(super) fn new(transport: Transport) -> Self {
        Self {
            transport,
            phase: Phase::Open,
            drop_at: None,
            stalled_since: None,
            input_ended: false,
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.phase == Phase::Open
    }

    /// True once the client has everything and has hung up.
    pub(super) fn is_finished(&self) -> bool {
        self.phase == Phase::Lingering && self.input_ended
    }

    pub(super) fn start_closing(
        &mut self,
        reason: DisconnectReason,
        code: Option<CloseCode>,
        now: Duration,
        config: &Config,
    ) {
        self.phase = Phase::Draining(reason, code);
        self.drop_at = Some(now + config.write_timeout * CLOSING_WRITE_TIMEOUTS);
        if reason == DisconnectReason::SlowReader {
            // It has had its time to read, and gets only the linger to start again.
            (self.drop_at, self.stalled_since) =
                (Some(now + config.linger_timeout), self.stalled_since.map(|_| now));
        }
    }

    /// Call it when the queue is empty: puts the Close frame behind its last envelope.
    pub(super) fn queue_drained(&mut self) {
        let Phase::Draining(reason, code) = self.phase else { return };
        if reason != DisconnectReason::ConnectionLost {
            let entry = code.and_then(CloseCode::entry).filter(|_| !reason.is_departure());
            self.transport.queue_close(code, entry.map_or("", |entry| entry.description));
        }
        self.phase = Phase::Flushing;
    }

    /// Writes what the socket takes, and returns whether that was anything.
    pub(super) fn write(
        &mut self,
        cx: &mut Context<'_>,
        timer: &mut Timer,
        config: &Config,
        metrics: &Metrics,
    ) -> io::Result<bool> {
        if self.phase == Phase::Lingering {
            return Ok(false);
        }
        let before = self.transport.output.len();
        let mut done = self.transport.poll_flush(cx)?.is_ready();
        let written = before - self.transport.output.len();
        if written > 0 {
            metrics.bytes_out(written);
        }
        if done && self.phase == Phase::Flushing {
            done = self.transport.poll_half_close(cx)?.is_ready();
            if done {
                (self.phase, self.drop_at) =
                    (Phase::Lingering, Some(timer.tick() + config.linger_timeout));
            }
        }
        if done {
            self.stalled_since = None;
        } else if written > 0 || self.stalled_since.is_none() {
            self.stalled_since = Some(timer.tick());
        }
        Ok(written > 0)
    }

    /// Throws input away, so that a client stuck in a write gets on to reading. Returns how much.
    pub(super) fn discard(&mut self, cx: &mut Context<'_>) -> io::Result<usize> {
        if self.input_ended {
            return Ok(0);
        }
        let discarded = match self.transport.poll_discard(cx) {
            Poll::Pending => return Ok(0),
            // TLS reports an end without its own goodbye this way; the output may still work.
            Poll::Ready(Err(end)) if end.kind() == io::ErrorKind::UnexpectedEof => 0,
            Poll::Ready(discarded) => discarded?,
        };
        self.input_ended = discarded == 0;
        Ok(discarded)
    }

    pub(super) fn deadline(&self, config: &Config) -> Option<Duration> {
        self.stalled_since
            .map(|since| since + config.write_timeout)
            .into_iter()
            .chain(self.drop_at)
            .min()
    }

    pub(super) fn overdue(&self, now: Duration, config: &Config) -> Option<Overdue> {
        self.deadline(config)
            .filter(|&at| at <= now)
            .map(|_| if self.is_open() { Overdue::Stalled } else { Overdue::Closing })
    }
}
