//! A client's connection, as far as the gateway needs it. Nothing else here reaches into one.

use crate::{
    CloseCode, ConnectionId, DisconnectReason, Error, Forwarder, SendError, Session,
    hub::shared::{Kind, Receipts},
    wire::message::Closing,
};
use bytes::Bytes;
use std::{net::IpAddr, sync::Arc};

#[derive(Clone)]
pub(super) struct Downstream(pub Forwarder);

impl Downstream {
    pub(super) fn id(&self) -> ConnectionId {
        self.0.shared.id()
    }

    pub(super) fn address(&self) -> Option<IpAddr> {
        self.0.shared.address()
    }

    pub(super) fn is_open(&self) -> bool {
        self.0.shared.is_open()
    }

    /// True until the last words of its close are queued.
    pub(super) fn takes_replies(&self) -> bool {
        self.0.shared.takes_replies()
    }

    pub(super) fn is_logged_in(&self) -> bool {
        self.0.shared.user().is_some()
    }

    /// Its acks and pongs are reported as soon as they are read, and while it closes too.
    pub(super) fn report_receipts_to(&self, receipts: Arc<dyn Receipts>) {
        self.0.shared.report_receipts_to(receipts);
    }

    /// A refusal closes the client.
    pub(super) async fn log_in(&self, session: Session, request_id: &str) {
        _ = self.0.authenticate(session, request_id).await;
    }

    /// Queues a copy of what is not kept, and closes a client that has no room for it.
    pub(super) fn forward(&self, envelope: &[u8], kind: Kind) {
        if self.0.shared.forward(envelope, kind) == Err(SendError::Full) {
            self.close_as_slow();
        }
    }

    /// Queues a kept push if little is queued.
    pub(super) fn offer(&self, envelope: &Bytes) -> Result<(), SendError> {
        self.0.shared.offer(envelope)
    }

    /// Waits until it has been given everything, or is closing.
    pub(super) async fn flushed(&self) {
        self.0.shared.flushed().await;
    }

    /// Sends a WebSocket ping behind what is queued.
    pub(super) fn ping(&self, payload: [u8; 4]) {
        self.0.shared.ping_behind_queue(payload);
    }

    pub(super) fn fail(&self, error: Error, request_id: &str) {
        _ = self.0.fail(error, request_id);
    }

    pub(super) fn close(&self, closing: Closing) {
        self.0.shared.close(closing);
    }

    /// It has time to read what is queued before the 1008, and what it has sent still goes up.
    pub(super) fn close_as_slow(&self) {
        self.0.shared.fell_behind();
    }

    /// It hears of it when its link is done. Returns whether it was open.
    pub(super) fn ask_to_reconnect(&self) -> bool {
        let error =
            Error::new(crate::ErrorCode::SERVICE_UNAVAILABLE).with_message("Please connect again");
        self.0.shared.asked_to_reconnect(Closing::fatal(
            DisconnectReason::ClosedByRelay(CloseCode::UNAVAILABLE),
            error,
        ))
    }
}
