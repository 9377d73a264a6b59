//! The actor's side of the send queue.

use super::{CloseOrder, Login, Outbound, SharedConnection, State, Waiting};
use crate::{
    net::transport::Output,
    wire::{message::Request, proto::MessageType},
};
use bytes::Bytes;
use parking_lot::MutexGuard;
use std::{mem, sync::atomic::Ordering::Relaxed, task::Waker};
use tokio::task;

/// What the actor learns when it takes from the queue.
#[derive(Debug)]
pub(crate) struct Update {
    /// How many envelopes it got.
    pub messages: usize,
    pub has_more: bool,
    pub backed: Backed,
    /// `None` if the queue held nothing but the actor's own replies.
    pub news: Option<News>,
}

#[derive(Debug)]
pub(crate) struct News {
    /// How many of the envelopes are a queued `MESSAGE_RECEIVE`.
    pub acks_due: u32,
    /// How many 3004s of the handler's count towards a ban.
    pub offences: usize,
    pub close: Option<CloseOrder>,
    pub login: Option<Box<Login>>,
    /// The handler was waiting for room, and some has been made.
    pub made_room_for_handler: bool,
}

/// How far replies are backed up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Backed {
    NoReply,
    SomeReply,
    /// The queue is nearly full too.
    Up,
}

impl SharedConnection {
    pub(crate) fn needs_actor(&self) -> bool {
        self.needs_actor.load(Relaxed)
    }

    pub(crate) fn set_socket_blocked(&self, blocked: bool) {
        self.socket_blocked.store(blocked, Relaxed);
    }

    /// Moves the actor's own replies to `output`.
    pub(crate) fn take_direct(&self, output: &mut Output) {
        output.append(&mut self.state.lock().direct);
    }

    /// Moves envelopes to `output` while that has room. The next change from elsewhere wakes `waker`.
    #[inline]
    pub(crate) fn take(&self, waker: &Waker, output: &mut Output) -> Update {
        let mut state = self.state.lock();
        if state.actor.is_none() {
            state.actor = Some(waker.clone());
            state.actor_task = task::try_id();
        }
        let is_blocked = self.socket_blocked.load(Relaxed);
        state.reply_is_unwritten =
            (is_blocked && state.reply_is_unwritten) || !state.direct.is_empty();
        output.append(&mut state.direct);
        let messages = mem::take(&mut state.direct_messages) as usize;
        let is_quiet =
            state.backlog.len() == 0 && state.close.is_none() && state.waiting == Waiting::Nobody;
        if is_quiet && !self.needs_actor() {
            let backed = if state.reply_is_unwritten { Backed::SomeReply } else { Backed::NoReply };
            return Update { messages, has_more: false, backed, news: None };
        }
        self.take_backlog(state, messages, output)
    }

    #[inline(never)]
    fn take_backlog(
        &self,
        mut state: MutexGuard<'_, State>,
        messages: usize,
        output: &mut Output,
    ) -> Update {
        self.needs_actor.store(false, Relaxed);
        let is_blocked = self.socket_blocked.load(Relaxed);
        let (mut from_backlog, mut acks_due) = (0, 0);
        while !is_blocked && output.has_room() && state.backlog.len() > 0 {
            state.reply_is_unwritten |= state.backlog.has_reply();
            let envelope = state.backlog.pop().expect("it is not empty");
            acks_due += u32::from(asks_for_ack(&envelope));
            output.push_binary(&envelope);
            from_backlog += 1;
        }
        if state.close.is_none()
            && state.backlog.len() == 0
            && let Some(listener) = &mut state.listener
        {
            listener.ping_if_wanted(output);
        }
        if state.outbound() > Outbound::Replies
            && state.backlog.len() == 0
            && let Some(farewell) = &mut state.farewell
            && let Some(error) = farewell.error.take()
        {
            output.push_binary(&error);
            from_backlog += 1;
        }
        state.login_reply_at = None;
        let mut waiting = Waiting::Nobody;
        if from_backlog > 0 {
            self.settle(&mut state);
        }
        if from_backlog > 0 || output.is_empty() {
            waiting = mem::take(&mut state.waiting);
        }
        let update = Update {
            messages: messages + from_backlog,
            has_more: state.backlog.len() > 0,
            backed: match state.backlog.has_reply() {
                // Further replies are not queued, so they need no room.
                _ if state.outbound() > Outbound::Replies => Backed::NoReply,
                true if state.backlog.bytes() > self.config.max_queued_bytes() / 8 * 7 => {
                    Backed::Up
                }
                false if !state.reply_is_unwritten => Backed::NoReply,
                _ => Backed::SomeReply,
            },
            news: Some(News {
                acks_due,
                offences: mem::take(&mut state.offences) as usize,
                close: state.close,
                login: state.login.take(),
                made_room_for_handler: waiting == Waiting::Handler,
            }),
        };
        drop(state);
        if waiting != Waiting::Nobody {
            self.room.notify_waiters();
        }
        update
    }
}

/// This crate writes the type first, but a forwarded envelope may have its fields in any order.
fn asks_for_ack(envelope: &Bytes) -> bool {
    let type_number = match **envelope {
        [0x08, type_number @ 0..0x80, ..] => type_number.into(),
        _ => Request::parse(envelope.clone()).unwrap_or_default().type_number,
    };
    type_number == i32::from(MessageType::MessageReceive)
}
