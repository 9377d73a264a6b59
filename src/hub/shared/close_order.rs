//! The order to close a connection.
//!
//! **An order only becomes more severe, in each direction by itself.**

use crate::wire::error::{CloseCode, DisconnectReason};
use bytes::Bytes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CloseOrder {
    pub reason: DisconnectReason,
    pub code: Option<CloseCode>,
    severity: Severity,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Severity(pub Inbound, pub Outbound);

/// What becomes of the messages that have arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Inbound {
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
pub(super) enum Outbound {
    /// Every reply that is still to come.
    Replies,
    /// What is queued already, then the fatal error and the Close frame.
    Queued,
    /// Only the frame that is being written, the fatal error and the Close frame.
    Farewell,
    Nothing,
}

#[derive(Debug, Default)]
pub(super) struct CloseState {
    order: Option<CloseOrder>,
    farewell: Option<Box<Farewell>>,
}

/// What is said last. It is apart from the send queue, so that nothing that frees memory loses it.
#[derive(Debug, Default)]
pub(super) struct Farewell {
    pub error: Option<Bytes>,
    /// The Close frame's reason.
    pub text: Option<String>,
}

impl Severity {
    /// Only a sanction or abuse discards what was accepted.
    pub(super) fn of(reason: DisconnectReason) -> Self {
        use DisconnectReason::*;
        match reason {
            Shutdown | Maintenance => Self(Inbound::Hurry, Outbound::Replies),
            ConnectionLost | Idle => Self(Inbound::Finish, Outbound::Replies),
            ClientClosed(_) | ProtocolViolation | InvalidText | TextRefused | LoginTimeout
            | SlowReader => Self(Inbound::Finish, Outbound::Queued),
            Evicted => Self(Inbound::Finish, Outbound::Farewell),
            _ => Self(Inbound::Discard, Outbound::Queued),
        }
    }
}

impl CloseOrder {
    pub(crate) fn waives_pace(self) -> bool {
        self.severity.0 == Inbound::Hurry
    }

    pub(crate) fn discards_input(self) -> bool {
        self.severity.0 >= Inbound::Discard
    }

    pub(crate) fn is_abort(self) -> bool {
        self.severity.0 == Inbound::Abort
    }

    pub(crate) fn takes_replies(self) -> bool {
        self.severity.1 == Outbound::Replies
    }

    pub(super) fn drops_queue(self) -> bool {
        self.severity.1 >= Outbound::Farewell
    }

    pub(crate) fn sends_nothing(self) -> bool {
        self.severity.1 == Outbound::Nothing
    }
}

impl CloseState {
    pub(super) fn order(&self) -> Option<CloseOrder> {
        self.order
    }

    #[inline]
    pub(super) fn is_open(&self) -> bool {
        self.order.is_none()
    }

    #[inline]
    pub(super) fn takes_replies(&self) -> bool {
        self.order.is_none_or(CloseOrder::takes_replies)
    }

    /// The first order says why, unless it is still waiting for replies when a sanction comes, or
    /// when one of them finds no room: its fatal error would say that all had been answered.
    /// Returns whether the client is told of this one.
    pub(super) fn give(
        &mut self,
        reason: DisconnectReason,
        code: Option<CloseCode>,
        severity: Severity,
        farewell: impl FnOnce() -> Farewell,
    ) -> bool {
        let loses_reply = reason == DisconnectReason::SlowReader && self.farewell.is_some();
        let overrules = severity.0 >= Inbound::Discard || loses_reply;
        let is_told = self.order.is_none_or(|first| first.takes_replies() && overrules);
        if is_told {
            let severity = self.order.map_or(severity, |first| first.severity);
            let order = CloseOrder { reason, code, severity };
            let farewell = farewell();
            let has_words = farewell.error.is_some() || farewell.text.is_some();
            (self.order, self.farewell) = (Some(order), has_words.then(|| Box::new(farewell)));
        }
        self.raise(severity);
        is_told
    }

    /// Makes the order at least this severe. Without one it does nothing.
    pub(super) fn raise(&mut self, Severity(inbound, outbound): Severity) {
        if let Some(CloseOrder { severity: old, .. }) = &mut self.order {
            *old = Severity(inbound.max(old.0), outbound.max(old.1));
        }
    }

    /// The fatal error, once no reply can come before it.
    pub(super) fn take_error(&mut self) -> Option<Bytes> {
        if self.takes_replies() { None } else { self.farewell.as_mut()?.error.take() }
    }

    pub(super) fn take_text(&mut self) -> Option<String> {
        self.farewell.as_mut()?.text.take()
    }
}
