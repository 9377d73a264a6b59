//! The events that end a connection, or hasten its end. Nothing else changes the order to close.

use super::{
    SharedConnection, State,
    close_order::{CloseOrder, Farewell, Inbound, Outbound, Severity},
};
use crate::wire::{
    error::DisconnectReason,
    message::{Closing, encode_error},
};
use parking_lot::MutexGuard;

impl SharedConnection {
    /// Ends the connection as its reason demands. Returns false if it was ending already.
    pub(crate) fn close(&self, closing: Closing) -> bool {
        self.close_locked(self.state.lock(), closing)
    }

    pub(super) fn close_locked(&self, state: MutexGuard<'_, State>, closing: Closing) -> bool {
        let severity = Severity::of(closing.reason);
        self.give_order(state, closing, severity)
    }

    /// The client is not served at all, so nothing of its is handled.
    pub(crate) fn refused(&self, closing: Closing) {
        self.give_order(self.state.lock(), closing, Severity(Inbound::Discard, Outbound::Queued));
    }

    /// The client has done nothing wrong, so what it has sent is handled and answered first.
    #[cfg(feature = "cli")]
    pub(crate) fn asked_to_reconnect(&self, closing: Closing) -> bool {
        self.give_order(self.state.lock(), closing, Severity(Inbound::Finish, Outbound::Replies))
    }

    /// Another server's output has piled up. The client may read what is queued, and what it has sent is handled.
    #[cfg(feature = "cli")]
    pub(crate) fn fell_behind(&self) {
        let reason = DisconnectReason::ClosedByRelay(crate::wire::error::CloseCode::SLOW_READER);
        self.give_order(
            self.state.lock(),
            Closing::silent(reason),
            Severity(Inbound::Finish, Outbound::Queued),
        );
    }

    /// Nothing more can be written. What has arrived is still handled.
    pub(crate) fn output_lost(&self) {
        let lost = Closing::silent(DisconnectReason::ConnectionLost);
        self.give_order(self.state.lock(), lost, Severity(Inbound::Finish, Outbound::Nothing));
    }

    /// Its actor has gone, or never came.
    pub(crate) fn abandoned(&self) {
        let lost = Closing::silent(DisconnectReason::ConnectionLost);
        self.give_order(self.state.lock(), lost, Severity(Inbound::Discard, Outbound::Nothing));
    }

    /// Frees the queue. The second time it also frees the frame that is being written, which a
    /// Close frame would have to follow. Returns whether the connection was open.
    pub(crate) fn evicted(&self) -> bool {
        let mut state = self.state.lock();
        let is_first = state.close.order().is_none_or(|order| !order.drops_queue());
        state.holding.evicted();
        let outbound = if is_first { Outbound::Farewell } else { Outbound::Nothing };
        self.give_order(
            state,
            Closing::silent(DisconnectReason::Evicted),
            Severity(Inbound::Finish, outbound),
        )
    }

    /// The handler takes no further message or login.
    pub(crate) fn handler_left(&self) {
        self.raise(self.state.lock(), Severity(Inbound::Discard, Outbound::Replies));
    }

    /// Every reply has been made, or is no longer waited for.
    pub(crate) fn replies_ended(&self) {
        self.raise(self.state.lock(), Severity(Inbound::Finish, Outbound::Queued));
    }

    /// The client has gone on sending for all of its time to close.
    pub(crate) fn closing_timed_out(&self) {
        self.raise(self.state.lock(), Severity(Inbound::Discard, Outbound::Queued));
    }

    pub(crate) fn shutdown_timed_out(&self) {
        self.raise(self.state.lock(), Severity(Inbound::Abort, Outbound::Queued));
    }

    /// The Close frame's reason, if the order brought its own.
    pub(crate) fn take_close_text(&self) -> Option<String> {
        self.state.lock().close.take_text()
    }

    pub(crate) fn is_open(&self) -> bool {
        self.state.lock().close.is_open()
    }

    /// True while its messages may still reach the handler.
    pub(crate) fn has_work(&self) -> bool {
        self.state.lock().close.order().is_none_or(|order| !order.discards_input())
    }

    #[cfg(feature = "cli")]
    pub(crate) fn takes_replies(&self) -> bool {
        self.state.lock().close.takes_replies()
    }

    /// Returns whether the connection was open.
    fn give_order(
        &self,
        mut state: MutexGuard<'_, State>,
        closing: Closing,
        severity: Severity,
    ) -> bool {
        let code = closing.close_code();
        let Closing { reason, error, reply_to, text } = closing;
        let before = state.close.order();
        let is_told = state.close.give(reason, code, severity, || {
            let limit = self.config.max_envelope_bytes;
            Farewell {
                error: error.as_ref().map(|error| encode_error(error, &reply_to, limit)),
                text,
            }
        });
        state.identity.attach(None);
        self.announce(state, before);
        if before.is_none() {
            self.room.notify_waiters();
        }
        if let Some(error) = &error {
            self.record(error, &reply_to, is_told);
        }
        before.is_none()
    }

    fn raise(&self, mut state: MutexGuard<'_, State>, severity: Severity) {
        let before = state.close.order();
        state.close.raise(severity);
        self.announce(state, before);
    }

    /// Tells the actor of the order, if that is no longer the one from `before`.
    fn announce(&self, mut state: MutexGuard<'_, State>, before: Option<CloseOrder>) {
        let Some(order) = state.close.order().filter(|&order| Some(order) != before) else {
            return;
        };
        if order.drops_queue() {
            state.queue.clear();
            self.settle(&mut state);
        }
        self.wake_actor(state);
    }
}
