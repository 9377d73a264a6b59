//! The actor's side of the send queue.

use super::{CloseOrder, Login, SendQueue, Waiting, backlog::SLOT_BYTES};
use crate::transport::Output;
use std::{mem, sync::atomic::Ordering::Relaxed, task::Waker};
use tokio::task;

/// What the actor learns when it takes from the queue.
#[derive(Debug)]
pub(crate) struct Update {
    /// How many envelopes it got.
    pub messages: usize,
    /// The size of those that are left.
    pub backlog_bytes: usize,
    /// How many 3004s of the handler's count towards a ban.
    pub offences: usize,
    pub close: Option<CloseOrder>,
    pub login: Option<Box<Login>>,
    /// The handler was waiting for room, and some has been made.
    pub made_room_for_handler: bool,
}

impl SendQueue {
    pub(crate) fn needs_actor(&self) -> bool {
        self.needs_actor.load(Relaxed)
    }

    /// With more than this queued, the actor takes no further message. What is left has room for
    /// the reply of a call that is running.
    pub(crate) fn backed_up_bytes(&self) -> usize {
        let config = &self.context.config;
        let reserve = (config.max_queued_bytes() / 8).max(config.max_envelope_bytes + SLOT_BYTES);
        config.max_queued_bytes() - reserve
    }

    pub(crate) fn set_socket_blocked(&self, blocked: bool) {
        self.socket_blocked.store(blocked, Relaxed);
    }

    /// Moves the actor's own replies to `output`.
    pub(crate) fn take_direct(&self, output: &mut Output) {
        output.append(&mut self.state.lock().direct);
    }

    /// Moves envelopes to `output` while that has room. The next change from elsewhere wakes `waker`.
    pub(crate) fn take(&self, waker: &Waker, output: &mut Output) -> Update {
        let mut state = self.state.lock();
        self.needs_actor.store(false, Relaxed);
        if state.actor.is_none() {
            state.actor = Some(waker.clone());
            state.actor_task = task::try_id();
        }
        output.append(&mut state.direct);
        let mut from_backlog = 0;
        while output.has_room()
            && let Some(envelope) = state.backlog.pop()
        {
            output.push_binary(&envelope);
            from_backlog += 1;
        }
        state.login_reply_at = None;
        let mut waiting = Waiting::Nobody;
        if from_backlog > 0 {
            self.recharge(&mut state);
        }
        if from_backlog > 0 || output.is_empty() {
            waiting = mem::take(&mut state.waiting);
        }
        let update = Update {
            messages: from_backlog + mem::take(&mut state.direct_messages) as usize,
            backlog_bytes: state.backlog.bytes(),
            offences: mem::take(&mut state.offences) as usize,
            close: state.close,
            login: state.login.take(),
            made_room_for_handler: waiting == Waiting::Handler,
        };
        drop(state);
        if waiting != Waiting::Nobody {
            self.room.notify_waiters();
        }
        update
    }
}
