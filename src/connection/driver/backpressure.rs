//! When the actor takes no further message, and what it tells the memory budget.

use super::{Call, Driver};
use crate::{connection::state::State, memory::Pressure, queue::Holding};
use std::time::Duration;

/// The read-ahead while memory is short: enough for the acks and heartbeats beside a slow call.
const SHORT_READ_AHEAD: usize = 8 * 1024;
/// How often a large message looks whether there is memory for it.
const MEMORY_RETRY: Duration = Duration::from_millis(100);

impl Driver {
    /// True if the answer to one more message might find no room.
    pub(super) fn replies_are_backed_up(&self) -> bool {
        if self.backlog_bytes == 0 && self.blocked_since.is_none() || self.state != State::Open {
            return false;
        }
        self.backlog_bytes > self.queue.backed_up_bytes()
            || (self.blocked_since.is_some() && self.memory_is_short())
    }

    /// While this is false, the client's messages stay in the socket, and the protocol does not
    /// hold that time against it.
    pub(super) fn may_read(&mut self) -> bool {
        let may_read = !self.read_ahead_is_full()
            && !self.replies_are_backed_up()
            && !self.waits_for_memory()
            // WebSocket pongs do not pass through the send queue.
            && self.transport.output.len() < self.context.config.max_queued_bytes();
        if may_read == self.protocol.is_reading_suspended() {
            let now = self.tick();
            self.protocol.set_reading_suspended(!may_read, now);
        }
        may_read
    }

    pub(super) fn memory_is_short(&self) -> bool {
        self.context.memory.pressure() >= Pressure::High
    }

    /// Nothing announces free memory, so a connection that may be waiting for some looks again.
    pub(super) fn memory_deadline(&self) -> Option<Duration> {
        let may_wait = self.protocol.is_reading_suspended()
            && self.state == State::Open
            && self.blocked_since.is_none()
            && self.transport.begins_large_message();
        may_wait.then(|| self.timer.now + MEMORY_RETRY)
    }

    /// Call it when the buffers are released. An idle connection has nothing to report.
    pub(super) fn report_holding(&mut self) {
        // A running call has its request, and most likely a decoded copy.
        let in_call = if self.call == Call::None { 0 } else { 2 * self.request_bytes };
        let bytes = self.transport.held_bytes() + self.read_ahead.bytes() + in_call;
        let waits_for_client = self.blocked_since.is_some()
            || (self.transport.holds_part_of_a_message() && !self.protocol.is_reading_suspended());
        let stalled_at = if waits_for_client {
            Some(self.stall.wait(self.timer.running_time()))
        } else {
            self.stall.end();
            None
        };
        let holding = Holding { bytes, stalled_at };
        if holding != self.holding {
            self.holding = holding;
            self.queue.set_holding(holding);
        }
    }

    fn read_ahead_is_full(&self) -> bool {
        let bytes = self.read_ahead.bytes();
        bytes >= self.context.config.max_read_ahead_bytes
            || (bytes >= SHORT_READ_AHEAD && self.memory_is_short())
    }

    fn waits_for_memory(&self) -> bool {
        self.context.memory.pressure() == Pressure::Exhausted
            && self.transport.begins_large_message()
    }
}
