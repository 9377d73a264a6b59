//! For a relay that forgets a user's live socket when any other of theirs ends.
//!
//! **When an upstream socket ends, every client of that user who had asked to log in by then is told
//! to reconnect.** So nobody is deaf without knowing. To make that rare, a socket whose client has gone
//! stays open for as long as the user has a newer client.

use super::ending::reconnect;
use crate::{
    CloseCode, DisconnectReason, UserId, hub::shared::SharedConnection, wire::message::Closing,
};
use metrics::{counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;
use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    task::Waker,
};

const LINGERING: &str = "sovereign_upstream_lingering_sockets";
const RECONNECTS: &str = "sovereign_forced_reconnects_total";
const MAX_LINGERING_PER_USER: usize = 8;
const MAX_LINGERING: usize = 1024;
/// The ends that are remembered for the logins under way. A login that outlasts more reconnects.
const MAX_ENDS: usize = 4096;

#[derive(Default)]
pub(super) struct UserSockets(Mutex<State>);

#[derive(Default)]
struct State {
    /// By the order of their logins.
    by_user: HashMap<UserId, Vec<Socket>>,
    lingering: usize,
    logins_under_way: usize,
    /// The users of the latest sockets that have ended, and how many have in all.
    ends: VecDeque<UserId>,
    end_count: usize,
}

struct Socket {
    client: Arc<SharedConnection>,
    stage: Stage,
    link: Option<Waker>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    InUse,
    Lingering,
    /// It closes as soon as its client has gone.
    Ending,
}

/// A login that the upstream has yet to answer.
pub(super) struct LoginUnderWay {
    sockets: Arc<UserSockets>,
    end_count: usize,
}

impl UserSockets {
    pub(super) fn new() -> Arc<Self> {
        describe_gauge!(LINGERING, "Upstream sockets that stay open for a user's newer client");
        describe_counter!(
            RECONNECTS,
            "Clients that were told to reconnect because the relay had forgotten them"
        );
        gauge!(LINGERING).set(0);
        Arc::default()
    }

    pub(super) fn begin_login(self: &Arc<Self>) -> LoginUnderWay {
        let mut state = self.0.lock();
        state.logins_under_way += 1;
        LoginUnderWay { sockets: self.clone(), end_count: state.end_count }
    }

    /// Any of them may turn out to be a user whose socket is about to close.
    pub(super) fn has_logins_under_way(&self) -> bool {
        self.0.lock().logins_under_way > 0
    }

    pub(super) fn logged_in(
        &self,
        user: &UserId,
        client: &Arc<SharedConnection>,
        login: Option<&LoginUnderWay>,
    ) {
        let mut state = self.0.lock();
        let since = login.map_or(0, |login| state.end_count - login.end_count);
        let may_be_deaf = since > state.ends.len()
            || state.ends.iter().rev().take(since).any(|other| other == user);
        state.remove(user, client);
        let sockets = state.by_user.entry(user.clone()).or_default();
        sockets.reserve_exact(1);
        sockets.push(Socket { client: client.clone(), stage: Stage::InUse, link: None });
        if may_be_deaf {
            state.end_all(user);
        }
    }

    /// Whether the socket of a client that has gone stays open. If so, `link` is woken when that changes.
    pub(super) fn lingers(&self, user: &UserId, client: &SharedConnection, link: &Waker) -> bool {
        let state = &mut *self.0.lock();
        let Some(sockets) = state.by_user.get_mut(user) else { return false };
        let Some(index) = sockets.iter().position(|socket| socket.client.id() == client.id())
        else {
            return false;
        };
        let has_newer = sockets[index + 1..].iter().any(|socket| socket.stage == Stage::InUse);
        let of_user = sockets.iter().filter(|socket| socket.stage == Stage::Lingering).count();
        let has_room = of_user < MAX_LINGERING_PER_USER && state.lingering < MAX_LINGERING;
        match sockets[index].stage {
            Stage::Ending => return false,
            Stage::Lingering => {}
            Stage::InUse if has_newer && has_room => {
                sockets[index].stage = Stage::Lingering;
                state.lingering += 1;
                gauge!(LINGERING).set(state.lingering as f64);
            }
            Stage::InUse => {
                state.end_all(user);
                return false;
            }
        }
        sockets[index].link = Some(link.clone());
        true
    }

    /// For a socket that has logged in as somebody else.
    pub(super) fn forget(&self, user: &UserId, client: &SharedConnection) {
        let mut state = self.0.lock();
        state.remove(user, client);
        state.end_all(user);
    }

    /// Call it when the upstream has seen the socket end.
    pub(super) fn ended(&self, user: &UserId, client: &SharedConnection) {
        let mut state = self.0.lock();
        state.remove(user, client);
        state.end_all(user);
        state.end_count += 1;
        if state.logins_under_way > 0 {
            if state.ends.len() == MAX_ENDS {
                state.ends.pop_front();
            }
            state.ends.push_back(user.clone());
        }
    }
}

impl State {
    fn remove(&mut self, user: &UserId, client: &SharedConnection) {
        let Some(sockets) = self.by_user.get_mut(user) else { return };
        for socket in sockets.extract_if(.., |socket| socket.client.id() == client.id()) {
            self.lingering -= usize::from(socket.stage == Stage::Lingering);
        }
        if sockets.is_empty() {
            self.by_user.remove(user);
        }
    }

    /// A client hears of it only when its own socket has ended, so its next login comes after that.
    fn end_all(&mut self, user: &UserId) {
        for socket in self.by_user.get_mut(user).into_iter().flatten() {
            self.lingering -= usize::from(socket.stage == Stage::Lingering);
            socket.stage = Stage::Ending;
            if let Some(link) = socket.link.take() {
                link.wake();
            }
            if socket.client.is_open() {
                let closing = Closing::fatal(
                    DisconnectReason::ClosedByRelay(CloseCode::UNAVAILABLE),
                    reconnect(),
                );
                socket.client.asked_to_reconnect(closing);
                counter!(RECONNECTS).increment(1);
            }
        }
        gauge!(LINGERING).set(self.lingering as f64);
    }
}

impl Drop for LoginUnderWay {
    fn drop(&mut self) {
        let mut state = self.sockets.0.lock();
        state.logins_under_way -= 1;
        if state.logins_under_way == 0 {
            state.ends = VecDeque::new();
        }
    }
}
