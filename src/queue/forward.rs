//! Envelopes that another server has made.

use super::{Caller, SendQueue, State, backlog::cost};
use crate::{
    memory::Pressure,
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
        if state.backlog.bytes() + cost(&envelope) > limit || self.holds_most(&state) {
            return Err(SendError::Full);
        }
        state.forwards = true;
        state.backlog.push(envelope);
        self.recharge(&mut state);
        self.wake_actor(state);
        Ok(())
    }

    /// A refused push can be sent again, but a refused envelope of another server's costs the
    /// connection. So only the heaviest are refused while any of the budget is left.
    fn holds_most(&self, state: &State) -> bool {
        let (memory, held) = (&self.context.memory, state.account.bytes());
        match memory.pressure() {
            Pressure::Low | Pressure::High => false,
            Pressure::Spent => held >= memory.heaviest() / 2 && self.is_too_heavy(state),
            Pressure::Exhausted => held > memory.fair_share(),
        }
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
