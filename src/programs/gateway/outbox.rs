//! What a client's handler passes to its link.

use crate::{CloseCode, net::transport::Transport, runtime::memory::SMALL_BYTES};
use bytes::Bytes;
use parking_lot::Mutex;
use std::{
    future::poll_fn,
    mem,
    task::{Poll, Waker},
};

#[derive(Default)]
pub(super) struct Outbox(Mutex<State>);

#[derive(Default)]
struct State {
    envelopes: Vec<Bytes>,
    /// The size of those, and of what the link has yet to write.
    unwritten: usize,
    /// The id of the auth message that the upstream has yet to answer.
    login: Option<Box<str>>,
    /// The client has gone.
    farewell: Option<CloseCode>,
    /// The link does nothing more for the client.
    is_done: bool,
    link: Option<Waker>,
    handler: Option<Waker>,
}

/// What the link learns when it empties the outbox.
pub(super) struct Taken {
    pub envelopes: usize,
    pub login: Option<Box<str>>,
    pub farewell: Option<CloseCode>,
}

impl Outbox {
    /// Returns when little is unwritten, so that the memory budget counts a large envelope as its
    /// call's. With the id of a `login` it also waits for the answer, on which the next message depends.
    pub(super) async fn send(&self, envelope: Bytes, login: Option<&str>) {
        self.tell_link(|state| {
            state.unwritten += envelope.len();
            state.envelopes.push(envelope);
            state.login = login.map(Into::into);
        });
        self.wait_until(|state| state.unwritten <= SMALL_BYTES && state.login.is_none()).await;
    }

    /// Returns when the link has passed on all that is due to the client.
    pub(super) async fn finish(&self, code: CloseCode) {
        self.leave(code);
        self.wait_until(|_| false).await;
    }

    pub(super) fn leave(&self, code: CloseCode) {
        self.tell_link(|state| _ = state.farewell.get_or_insert(code));
    }

    /// Moves the envelopes to `socket`. The next change wakes `link`.
    pub(super) fn take(&self, link: &Waker, socket: &mut Transport) -> Taken {
        let mut state = self.0.lock();
        state.link.get_or_insert_with(|| link.clone());
        let envelopes = mem::take(&mut state.envelopes);
        let login = if envelopes.is_empty() { None } else { state.login.clone() };
        let taken = Taken { envelopes: envelopes.len(), login, farewell: state.farewell };
        drop(state);
        for envelope in &envelopes {
            socket.queue_binary(envelope);
        }
        taken
    }

    pub(super) fn set_unwritten(&self, bytes: usize) {
        self.tell_handler(|state| {
            state.unwritten = bytes + state.envelopes.iter().map(Bytes::len).sum::<usize>()
        });
    }

    pub(super) fn login_is_answered(&self) {
        self.tell_handler(|state| state.login = None);
    }

    pub(super) fn set_done(&self) {
        self.tell_handler(|state| (state.is_done, state.envelopes) = (true, Vec::new()));
    }

    async fn wait_until(&self, is_so: impl Fn(&State) -> bool) {
        poll_fn(|cx| {
            let mut state = self.0.lock();
            if state.is_done || is_so(&state) {
                return Poll::Ready(());
            }
            state.handler = Some(cx.waker().clone());
            Poll::Pending
        })
        .await;
    }

    fn tell_link(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.0.lock();
        // A link that has ended has told the client why.
        if !state.is_done {
            change(&mut state);
        }
        if let Some(link) = state.link.take() {
            drop(state);
            link.wake();
        }
    }

    fn tell_handler(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.0.lock();
        change(&mut state);
        if let Some(handler) = state.handler.take() {
            drop(state);
            handler.wake();
        }
    }
}
