//! The order to close a connection.

use super::{SharedConnection, State};
use crate::wire::{
    error::{CloseCode, DisconnectReason},
    message::{Closing, encode_error},
};
use bytes::Bytes;
use parking_lot::MutexGuard;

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

/// What is said last. It is apart from the backlog, so that nothing that frees memory loses it.
#[derive(Debug, Default)]
pub(super) struct Farewell {
    pub error: Option<Bytes>,
    pub text: Option<String>,
}

impl SharedConnection {
    /// Ends the connection. Returns false if it was ending already. Only a sanction or abuse discards what was accepted.
    pub(crate) fn close(&self, closing: Closing) -> bool {
        use DisconnectReason::*;
        let (inbound, outbound) = match closing.reason {
            Shutdown | Maintenance => (Inbound::Hurry, Outbound::Replies),
            ConnectionLost | Idle => (Inbound::Finish, Outbound::Replies),
            ClientClosed(_) | ProtocolViolation | InvalidText | TextRefused | LoginTimeout
            | SlowReader => (Inbound::Finish, Outbound::Queued),
            Evicted => (Inbound::Finish, Outbound::Farewell),
            _ => (Inbound::Discard, Outbound::Queued),
        };
        self.close_with(closing, inbound, outbound)
    }

    /// The first order says why, unless it is still waiting for replies when a sanction comes.
    pub(crate) fn close_with(
        &self,
        closing: Closing,
        inbound: Inbound,
        outbound: Outbound,
    ) -> bool {
        let (mut state, code) = (self.state.lock(), closing.close_code());
        let Closing { reason, error, reply_to, text } = closing;
        let was_open = state.close.is_none();
        let is_told = state
            .close
            .is_none_or(|first| first.outbound == Outbound::Replies && inbound >= Inbound::Discard);
        if is_told {
            let error = error
                .as_ref()
                .map(|error| encode_error(error, &reply_to, self.config.max_envelope_bytes));
            let has_words = error.is_some() || text.is_some();
            state.farewell = has_words.then(|| Box::new(Farewell { error, text }));
            state.close = Some(CloseOrder { reason, code, inbound, outbound });
        }
        state.attachment = None;
        self.raise(state, inbound, outbound);
        self.room.notify_waiters();
        if let Some(error) = &error {
            self.record(error, &reply_to, is_told);
        }
        was_open
    }

    /// Makes the order at least this severe, if there is one.
    pub(crate) fn escalate(&self, inbound: Inbound, outbound: Outbound) {
        self.raise(self.state.lock(), inbound, outbound);
    }

    /// The Close frame's reason, if the order brought its own.
    pub(crate) fn close_text(&self) -> Option<String> {
        self.state.lock().farewell.as_mut()?.text.take()
    }

    fn raise(&self, mut state: MutexGuard<'_, State>, inbound: Inbound, outbound: Outbound) {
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
