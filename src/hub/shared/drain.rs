//! The actor's side: it takes the envelopes and the news.

use super::{Backed, CloseOrder, Login, SharedConnection, State, wakers::RoomWaiters};
use crate::net::transport::Output;
use parking_lot::MutexGuard;
use std::{sync::atomic::Ordering::Relaxed, task::Waker};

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

impl SharedConnection {
    #[inline]
    pub(crate) fn needs_actor(&self) -> bool {
        self.needs_actor.load(Relaxed)
    }

    /// Call it when the socket has stopped taking output, and when it has taken all again.
    pub(crate) fn set_socket_blocked(&self, is_blocked: bool) {
        self.state.lock().queue.set_blocked(is_blocked);
    }

    /// Moves the actor's own replies, and what is framed among them, to `output`.
    pub(crate) fn take_own_replies(&self, output: &mut Output) {
        self.state.lock().queue.flush_framed(output);
    }

    /// Moves envelopes to `output` while that has room. The next change from elsewhere wakes `waker`.
    #[inline]
    pub(crate) fn take(&self, waker: &Waker, output: &mut Output) -> Update {
        let mut state = self.state.lock();
        state.wakers.register_actor(waker);
        let messages = state.queue.take_framed(output);
        let is_quiet =
            state.queue.is_empty() && state.close.is_open() && !state.wakers.is_room_wanted();
        if is_quiet && !self.needs_actor() {
            let backed = state.queue.backed(|| self.config.nearly_full_bytes());
            return Update { messages, has_more: false, backed, news: None };
        }
        self.take_the_rest(state, messages, output)
    }

    #[inline(never)]
    fn take_the_rest(
        &self,
        mut state: MutexGuard<'_, State>,
        messages: usize,
        output: &mut Output,
    ) -> Update {
        self.needs_actor.store(false, Relaxed);
        let mut taken = state.queue.take_waiting(output);
        if state.close.is_open() {
            state.queue.take_ping(output);
        } else if state.queue.is_empty()
            && let Some(error) = state.close.take_error()
        {
            output.push_binary(&error);
            taken.envelopes += 1;
        }
        if taken.envelopes > 0 {
            self.settle(&mut state);
        }
        let has_made_room = taken.envelopes > 0 || output.is_empty();
        let waiters =
            if has_made_room { state.wakers.take_room_waiters() } else { RoomWaiters::Nobody };
        let update = Update {
            messages: messages + taken.envelopes as usize,
            has_more: !state.queue.is_empty(),
            backed: match state.close.takes_replies() {
                true => state.queue.backed(|| self.config.nearly_full_bytes()),
                // Further replies are not queued, so they need no room.
                false => Backed::NoReply,
            },
            news: Some(News {
                acks_due: taken.acks_due,
                offences: state.errors.take_offences(),
                close: state.close.order(),
                login: state.identity.take_news(),
                made_room_for_handler: waiters == RoomWaiters::Handler,
            }),
        };
        drop(state);
        if waiters != RoomWaiters::Nobody {
            self.room.notify_waiters();
        }
        update
    }
}
