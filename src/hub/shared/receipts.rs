//! For the gateway: early word of what a client has received.

use super::SharedConnection;
use crate::wire::message::Request;
use std::{fmt::Debug, sync::Arc};

/// Hears of messages that wait for the handler or will never reach it, and of pongs.
pub(crate) trait Receipts: Debug + Send + Sync {
    fn read(&self, request: &Request);

    /// Returns whether the pong was asked for.
    fn pong(&self, payload: &[u8]) -> bool;
}

impl SharedConnection {
    /// Only the first call counts.
    #[cfg(feature = "cli")]
    pub(crate) fn report_receipts_to(&self, receipts: Arc<dyn Receipts>) {
        _ = self.receipts.set(receipts);
    }

    /// Sends a WebSocket ping once all that is queued has been written.
    #[cfg(feature = "cli")]
    pub(crate) fn ping_behind_queue(&self, payload: [u8; 4]) {
        let mut state = self.state.lock();
        state.queue.ping_behind(payload);
        self.wake_actor(state);
    }

    /// It takes no lock.
    #[inline]
    pub(crate) fn receipts(&self) -> Option<&Arc<dyn Receipts>> {
        self.receipts.get()
    }
}
