//! What a client's handler passes to its link.

use super::registration::Registration;
use crate::{
    CloseCode,
    net::transport::{Output, Transport, random_mask},
    runtime::memory::ALLOWANCE,
};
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
    frames: Output,
    /// How many those are.
    envelopes: usize,
    /// What the link has taken and has yet to write.
    unwritten: usize,
    /// The id of the auth message that the upstream has yet to answer.
    login: Option<Box<str>>,
    registration: Option<Box<Registration>>,
    /// The client has gone.
    farewell: Option<CloseCode>,
    stage: Stage,
    link: Option<Waker>,
    handler: Option<Waker>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Open,
    /// The upstream socket has been closed, but the client stays.
    Refusing,
    /// The link does nothing more for the client, and has told it why.
    Done,
}

/// The envelope has not gone up, and the client has not been told so.
pub(super) struct Refused;

/// What the link learns when it empties the outbox.
pub(super) struct Taken {
    pub envelopes: usize,
    pub login: Option<Box<str>>,
    pub farewell: Option<CloseCode>,
}

impl Outbox {
    /// Returns when little is unwritten, so that the memory budget counts a large envelope as its
    /// call's. With the id of a `login` it also waits for the answer, on which the next message depends.
    pub(super) async fn send(&self, envelope: &[u8], login: Option<&str>) -> Result<(), Refused> {
        let may_go_on = |state: &State| {
            state.frames.len() + state.unwritten <= ALLOWANCE && state.login.is_none()
        };
        let mut must_wait = false;
        let stage = self.tell_link(|state| {
            state.frames.push_copy(envelope, Some(random_mask()));
            state.envelopes += 1;
            state.login = login.map(Into::into);
            must_wait = !may_go_on(state);
        });
        if stage == Stage::Refusing {
            return Err(Refused);
        }
        if must_wait {
            self.wait_until(may_go_on).await;
        }
        Ok(())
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
        let login = if envelopes == 0 { None } else { state.login.clone() };
        state.unwritten += state.frames.len();
        socket.output.append(&mut state.frames);
        Taken { envelopes, login, farewell: state.farewell }
    }

    /// Moves the last envelopes to `socket`.
    pub(super) fn refuse_more(&self, socket: &mut Transport) {
        self.tell_handler(|state| {
            socket.output.append(&mut state.frames);
            state.envelopes = 0;
            if state.stage == Stage::Open {
                state.stage = Stage::Refusing;
            }
        });
    }

    pub(super) fn set_unwritten(&self, bytes: usize) {
        self.tell_handler(|state| state.unwritten = bytes);
    }

    pub(super) fn registers_as(&self, name: String) {
        self.0.lock().registration.get_or_insert_default().asked_for(name);
    }

    pub(super) fn registration_answered(&self, is_challenge: bool) {
        if let Some(registration) = &mut self.0.lock().registration {
            registration.answered(is_challenge);
        }
    }

    pub(super) fn take_registered_name(&self) -> String {
        self.0.lock().registration.take().map(|it| it.granted()).unwrap_or_default()
    }

    pub(super) fn login_is_answered(&self) {
        self.tell_handler(|state| state.login = None);
    }

    pub(super) fn set_done(&self) {
        self.tell_handler(|state| {
            if state.stage == Stage::Open {
                (state.stage, state.frames, state.envelopes) = (Stage::Done, Output::default(), 0);
            }
        });
    }

    async fn wait_until(&self, is_so: impl Fn(&State) -> bool) {
        poll_fn(|cx| {
            let mut state = self.0.lock();
            if state.stage != Stage::Open || is_so(&state) {
                return Poll::Ready(());
            }
            state.handler = Some(cx.waker().clone());
            Poll::Pending
        })
        .await;
    }

    /// Makes the change only if the stage that it returns is `Open`.
    fn tell_link(&self, change: impl FnOnce(&mut State)) -> Stage {
        let mut state = self.0.lock();
        let stage = state.stage;
        if stage == Stage::Open {
            change(&mut state);
        }
        if let Some(link) = state.link.take() {
            drop(state);
            link.wake();
        }
        stage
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
