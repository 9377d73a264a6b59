//! Envelopes that another server has made.

use super::{Caller, SendQueue, backlog::cost};
use crate::{
    message::{SendError, encode},
    proto::Pong,
};
use bytes::Bytes;

impl SendQueue {
    /// Queues an envelope as it is. It may be a reply, so it may use the whole queue.
    pub(crate) fn forward(&self, envelope: Bytes) -> Result<(), SendError> {
        let mut state = self.state.lock();
        if state.close.is_some() {
            return Err(SendError::Offline);
        }
        let limit = self.context.config.max_queued_bytes();
        if state.backlog.bytes() + cost(&envelope) > limit || self.is_too_heavy(&state) {
            return Err(SendError::Full);
        }
        state.forwards = true;
        state.backlog.push(envelope);
        self.recharge(&mut state);
        self.wake_actor(state);
        Ok(())
    }

    /// Answers a heartbeat. It overtakes a forwarded backlog, which nothing has slowed to the
    /// client's speed, and which can take longer than a client waits for its `PONG`.
    pub(crate) fn pong(&self, pong: Pong, id: &str) -> Result<(), SendError> {
        let mut state = self.state.lock();
        if !state.forwards || state.backlog.len() == 0 || state.close.is_some() {
            drop(state);
            return self.reply(&pong.into(), id, Caller::Actor);
        }
        state.direct.push_binary(&encode(
            &pong.into(),
            id,
            self.context.config.max_envelope_bytes,
        )?);
        state.direct_messages += 1;
        self.wake_actor(state);
        Ok(())
    }
}
