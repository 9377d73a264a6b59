//! For the gateway: early word of what a client has received.

use super::SharedConnection;
use crate::{net::transport::Output, wire::message::Request};
use std::{fmt::Debug, sync::Arc};
use tokio_tungstenite::tungstenite::protocol::frame::Frame;

/// Hears of messages that wait for the handler or will never reach it, and of the answer to a ping.
pub(crate) trait Receipts: Debug + Send + Sync {
    fn read(&self, request: &Request);

    fn ping_is_answered(&self);
}

#[derive(Debug)]
pub(super) struct Listener {
    receipts: Arc<dyn Receipts>,
    ping: Ping,
}

#[derive(Debug, PartialEq, Eq)]
enum Ping {
    None,
    Wanted,
    /// With a payload that the client cannot know before it has read it.
    Sent([u8; 4]),
}

impl SharedConnection {
    #[cfg(feature = "cli")]
    pub(crate) fn report_receipts_to(&self, receipts: Arc<dyn Receipts>) {
        self.state.lock().listener = Some(Box::new(Listener { receipts, ping: Ping::None }));
    }

    /// Sends a WebSocket ping once all that is queued has been written.
    #[cfg(feature = "cli")]
    pub(crate) fn ping_behind_backlog(&self) {
        let mut state = self.state.lock();
        if let Some(listener) = &mut state.listener {
            listener.ping = Ping::Wanted;
            self.wake_actor(state);
        }
    }

    pub(crate) fn receipts(&self) -> Option<Arc<dyn Receipts>> {
        Some(self.state.lock().listener.as_ref()?.receipts.clone())
    }

    /// Returns whether this is the Pong that was asked for.
    pub(crate) fn take_pong(&self, payload: &[u8]) -> bool {
        let mut state = self.state.lock();
        let is_awaited = |listener: &&mut Box<Listener>| matches!(listener.ping, Ping::Sent(sent) if sent == payload);
        let Some(listener) = state.listener.as_mut().filter(is_awaited) else { return false };
        listener.ping = Ping::None;
        let receipts = listener.receipts.clone();
        drop(state);
        receipts.ping_is_answered();
        true
    }
}

impl Listener {
    /// Call it when the backlog is empty, and none of it has been dropped.
    pub(super) fn ping_if_wanted(&mut self, output: &mut Output) {
        if self.ping == Ping::Wanted {
            let payload = fastrand::u32(..).to_ne_bytes();
            output.push_frame(Frame::ping(payload.to_vec()));
            self.ping = Ping::Sent(payload);
        }
    }
}
