//! A connection's life, as a state machine. `docs/architecture.md` has the drawing.

use crate::{
    config::Config,
    error::DisconnectReason,
    queue::{CloseOrder, Severity},
};
use std::time::Duration;

/// A closing client may take this many write timeouts over its queue, however steadily it reads.
const CLOSING_WRITE_TIMEOUTS: u32 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// Messages pass in both directions.
    Open,
    /// Input is discarded, and the output comes to its end. At the deadline the socket is dropped.
    Closing { order: CloseOrder, stage: Stage, deadline: Duration, input_ended: bool },
    /// The socket is gone. The handler may still have requests to finish.
    Closed(CloseOrder),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// Writing what was queued before the order to close.
    Draining,
    /// Writing the Close frame, and then ending the output.
    Flushing,
    /// Waiting for the client to hang up. Closing first could reset what it has not read yet.
    Lingering,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    /// The send queue holds this order, which is new or has become more severe.
    Ordered(CloseOrder),
    /// The Close frame has been put behind the last envelope.
    Drained,
    /// All output is sent, and ended.
    Flushed,
    /// The client has ended its output.
    InputEnded,
    /// The socket has failed, or a deadline has passed.
    GaveUp,
}

impl State {
    /// Every transition. A connection leaves `Open` only by an order in its send queue.
    pub(super) fn after(self, event: Event, now: Duration, config: &Config) -> Self {
        let (mut order, mut stage, mut deadline, mut input_ended) = match (self, event) {
            (Self::Open, Event::Ordered(order)) => {
                (order, Stage::Draining, now + time_to_drain(order.reason, config), false)
            }
            (Self::Closing { order, stage, deadline, input_ended }, _) => {
                (order, stage, deadline, input_ended)
            }
            (Self::Closed(_), Event::Ordered(order)) => return Self::Closed(order),
            (Self::Open | Self::Closed(_), _) => return self,
        };
        match event {
            Event::Ordered(latest) => order = latest,
            Event::Drained => stage = Stage::Flushing,
            Event::Flushed => (stage, deadline) = (Stage::Lingering, now + config.linger_timeout),
            Event::InputEnded => input_ended = true,
            Event::GaveUp => return Self::Closed(order),
        }
        if order.severity >= Severity::DropSocket || (stage == Stage::Lingering && input_ended) {
            return Self::Closed(order);
        }
        Self::Closing { order, stage, deadline, input_ended }
    }

    pub(super) fn order(&self) -> Option<CloseOrder> {
        match *self {
            Self::Open => None,
            Self::Closing { order, .. } | Self::Closed(order) => Some(order),
        }
    }

    /// True once the connection is being closed at least this severely.
    pub(super) fn has_reached(&self, severity: Severity) -> bool {
        self.order().is_some_and(|order| order.severity >= severity)
    }

    pub(super) fn stage(&self) -> Option<Stage> {
        match *self {
            Self::Closing { stage, .. } => Some(stage),
            Self::Open | Self::Closed(_) => None,
        }
    }
}

fn time_to_drain(reason: DisconnectReason, config: &Config) -> Duration {
    match reason {
        // It has had its time to read, and gets only the linger to start again.
        DisconnectReason::SlowReader | DisconnectReason::Evicted => config.linger_timeout,
        _ => config.write_timeout * CLOSING_WRITE_TIMEOUTS,
    }
}

#[cfg(test)]
mod tests {
    use super::{Event::*, *};

    const ORDER: CloseOrder =
        CloseOrder { reason: DisconnectReason::Idle, code: None, severity: Severity::DropRequests };

    fn after(events: &[Event]) -> State {
        let config = Config::default();
        events.iter().fold(State::Open, |state, &event| state.after(event, Duration::ZERO, &config))
    }

    #[test]
    fn the_socket_stays_until_both_sides_have_ended() {
        assert_eq!(after(&[Ordered(ORDER), Drained, Flushed]).stage(), Some(Stage::Lingering));
        assert_eq!(after(&[Ordered(ORDER), InputEnded, Drained]).stage(), Some(Stage::Flushing));
        assert_eq!(after(&[Ordered(ORDER), InputEnded, Drained, Flushed]), State::Closed(ORDER));
        assert_eq!(after(&[Ordered(ORDER), Drained, Flushed, InputEnded]), State::Closed(ORDER));
    }

    #[test]
    fn an_abort_closes_from_every_state() {
        let abort = CloseOrder { severity: Severity::Abort, ..ORDER };
        for before in [&[][..], &[Ordered(ORDER)], &[Ordered(ORDER), GaveUp]] {
            assert_eq!(after(&[before, &[Ordered(abort)]].concat()), State::Closed(abort));
        }
    }
}
