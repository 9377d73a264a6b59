//! The order to close a connection.

use super::SendQueue;
use crate::{
    error::{CloseCode, DisconnectReason},
    message::{Closing, encode_error},
};

/// An order can only become more severe, in each direction by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CloseOrder {
    pub reason: DisconnectReason,
    pub code: Option<CloseCode>,
    pub inbound: Inbound,
    pub outbound: Outbound,
}

/// What becomes of the messages that have arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Inbound {
    /// They reach the handler, at the rate.
    Finish,
    /// They reach the handler, without waiting for their tokens.
    Hurry,
    Discard,
    /// The running call is cancelled too, and the socket gets one last try.
    Abort,
}

/// What is still sent. No push is taken from the order on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Outbound {
    /// Every reply that is still to come.
    Replies,
    /// What is queued already, then the fatal error and the Close frame.
    Queued,
    /// Only the frame that is being written, the fatal error and the Close frame.
    Farewell,
    Nothing,
}

impl CloseOrder {
    /// Only a sanction or abuse discards what was accepted.
    fn of(closing: &Closing) -> Self {
        use DisconnectReason::*;
        let (inbound, outbound) = match closing.reason {
            Shutdown | Maintenance => (Inbound::Hurry, Outbound::Replies),
            ConnectionLost | Idle => (Inbound::Finish, Outbound::Replies),
            ClientClosed(_) | ProtocolViolation | InvalidText | TextRefused | LoginTimeout
            | SlowReader => (Inbound::Finish, Outbound::Queued),
            Evicted => (Inbound::Finish, Outbound::Farewell),
            _ => (Inbound::Discard, Outbound::Queued),
        };
        Self { reason: closing.reason, code: closing.close_code(), inbound, outbound }
    }
}

impl SendQueue {
    /// Ends the connection. Returns false if it was ending already.
    ///
    /// The first order says why, unless it is still waiting for replies when a sanction comes.
    pub(crate) fn close(&self, closing: Closing) -> bool {
        let (mut state, mut order) = (self.state.lock(), CloseOrder::of(&closing));
        let was_open = state.close.is_none();
        let is_told = match state.close {
            Some(first)
                if first.outbound > Outbound::Replies || order.inbound < Inbound::Discard =>
            {
                order = CloseOrder {
                    inbound: first.inbound.max(order.inbound),
                    outbound: first.outbound.max(order.outbound),
                    ..first
                };
                false
            }
            _ => true,
        };
        if is_told {
            let limit = self.config.max_envelope_bytes;
            state.fatal_error = closing
                .error
                .as_ref()
                .map(|error| encode_error(error, &closing.reply_to, limit).into());
        }
        state.close = Some(order);
        state.attachment = None;
        self.wake_actor(state);
        self.room.notify_waiters();
        if let Some(error) = &closing.error {
            self.record(error, &closing.reply_to, is_told);
        }
        was_open
    }

    /// Makes the order at least this severe, if there is one.
    pub(crate) fn escalate(&self, inbound: Inbound, outbound: Outbound) {
        let mut state = self.state.lock();
        let Some(order) = &mut state.close else { return };
        (order.inbound, order.outbound) =
            (order.inbound.max(inbound), order.outbound.max(outbound));
        if order.outbound >= Outbound::Farewell {
            state.backlog = Default::default();
            (state.direct, state.direct_messages) = Default::default();
            self.settle(&mut state);
        }
        self.wake_actor(state);
    }

    pub(crate) fn is_open(&self) -> bool {
        self.state.lock().close.is_none()
    }

    /// True while its messages may still reach the handler.
    pub(crate) fn has_work(&self) -> bool {
        self.state.lock().close.is_none_or(|order| order.inbound < Inbound::Discard)
    }
}
