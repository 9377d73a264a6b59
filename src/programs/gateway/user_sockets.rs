//! For a relay that forgets a user's live socket when any other of theirs ends.
//!
//! **When an upstream socket ends, every client of that user who had asked to log in by then is told
//! to reconnect.** So nobody is deaf without knowing. To make that rare, a socket whose client has gone
//! stays open for as long as the user has a newer client. No client hears of its close before all of
//! its user's sockets have ended, or two devices would end each other's next login for ever.

use super::downstream::Downstream;
use crate::{
    UserId,
    runtime::telemetry::{Counter, Gauge, series_table},
};
use parking_lot::Mutex;
use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    task::Waker,
    time::Duration,
};
use tokio::{sync::Notify, time::timeout};

/// Enough for a phone that changes its network a few times before the relay has noticed the first.
const MAX_LINGERING_PER_USER: usize = 8;
/// Each takes a descriptor beyond those of the connections.
const MAX_LINGERING: usize = 1024;
/// The ends that are remembered for the logins under way. A login that outlasts more reconnects.
const MAX_ENDS: usize = 4096;
/// How long a client's close waits for the end of its user's other sockets, which normally takes a fifth of a second.
const LONGEST_WAIT: Duration = Duration::from_secs(3);

series_table! {
    struct Metrics {
        lingering: Gauge = "sovereign_upstream_lingering_sockets", "Upstream sockets that stay open for a user's newer client";
        reconnects: Counter = "sovereign_forced_reconnects_total", "Clients that were told to reconnect because the relay had forgotten them";
    }
}

pub(super) struct UserSockets {
    state: Mutex<State>,
    /// A socket has ended, or is no longer waited for.
    gone: Notify,
}

struct State {
    metrics: Metrics,
    /// By the order of their logins.
    by_user: HashMap<UserId, Vec<Socket>>,
    lingering: usize,
    logins_under_way: usize,
    /// The users of the latest sockets that have ended, and how many have in all.
    ends: VecDeque<UserId>,
    end_count: usize,
}

struct Socket {
    client: Downstream,
    stage: Stage,
    link: Option<Waker>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    InUse,
    Lingering,
    /// It closes as soon as its client has gone.
    Ending,
    /// We have closed it, and the relay has yet to notice.
    Stalled,
}

/// A login that the upstream has yet to answer.
pub(super) struct LoginUnderWay {
    sockets: Arc<UserSockets>,
    end_count: usize,
}

impl UserSockets {
    pub(super) fn new() -> Arc<Self> {
        let (by_user, lingering, logins_under_way, ends, end_count) = Default::default();
        let state = State {
            metrics: Metrics::register(),
            by_user,
            lingering,
            logins_under_way,
            ends,
            end_count,
        };
        Arc::new(Self { state: Mutex::new(state), gone: Notify::new() })
    }

    pub(super) fn begin_login(self: &Arc<Self>) -> LoginUnderWay {
        let mut state = self.state.lock();
        state.logins_under_way += 1;
        LoginUnderWay { sockets: self.clone(), end_count: state.end_count }
    }

    /// Any of them may turn out to be a user whose socket is about to close.
    pub(super) fn has_logins_under_way(&self) -> bool {
        self.state.lock().logins_under_way > 0
    }

    pub(super) fn logged_in(
        &self,
        user: &UserId,
        client: &Downstream,
        login: Option<&LoginUnderWay>,
    ) {
        let mut state = self.state.lock();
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
    pub(super) fn lingers(&self, user: &UserId, client: &Downstream, link: &Waker) -> bool {
        let state = &mut *self.state.lock();
        let Some(sockets) = state.by_user.get_mut(user) else { return false };
        let Some(index) = sockets.iter().position(|socket| socket.client.id() == client.id())
        else {
            return false;
        };
        let has_newer = sockets[index + 1..].iter().any(|socket| socket.stage == Stage::InUse);
        let of_user = sockets.iter().filter(|socket| socket.stage == Stage::Lingering).count();
        let has_room = of_user < MAX_LINGERING_PER_USER && state.lingering < MAX_LINGERING;
        match sockets[index].stage {
            Stage::Ending | Stage::Stalled => return false,
            Stage::Lingering => {}
            Stage::InUse if has_newer && has_room => {
                sockets[index].stage = Stage::Lingering;
                state.lingering += 1;
                state.metrics.lingering.set(state.lingering as f64);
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
    pub(super) fn forget(&self, user: &UserId, client: &Downstream) {
        let mut state = self.state.lock();
        state.remove(user, client);
        state.end_all(user);
    }

    /// For a socket whose end the relay may take long to notice.
    pub(super) fn stalled(&self, user: &UserId, client: &Downstream) {
        let mut state = self.state.lock();
        state.remove(user, client);
        let socket = Socket { client: client.clone(), stage: Stage::Stalled, link: None };
        state.by_user.entry(user.clone()).or_default().push(socket);
        self.gone.notify_waiters();
    }

    /// Call it when the upstream has seen the socket end. It returns when the user's others have ended too.
    pub(super) async fn ended(&self, user: &UserId, client: &Downstream) {
        self.state.lock().ended(user, client);
        self.gone.notify_waiters();
        let is_ending = |sockets: &Vec<Socket>| sockets.iter().any(|it| it.stage == Stage::Ending);
        let all_gone = async {
            loop {
                let gone = self.gone.notified();
                if !self.state.lock().by_user.get(user).is_some_and(is_ending) {
                    return;
                }
                gone.await;
            }
        };
        _ = timeout(LONGEST_WAIT, all_gone).await;
    }
}

impl State {
    fn ended(&mut self, user: &UserId, client: &Downstream) {
        self.remove(user, client);
        self.end_all(user);
        self.end_count += 1;
        if self.logins_under_way > 0 {
            if self.ends.len() == MAX_ENDS {
                self.ends.pop_front();
            }
            self.ends.push_back(user.clone());
        }
    }

    fn remove(&mut self, user: &UserId, client: &Downstream) {
        let Some(sockets) = self.by_user.get_mut(user) else { return };
        for socket in sockets.extract_if(.., |socket| socket.client.id() == client.id()) {
            self.lingering -= usize::from(socket.stage == Stage::Lingering);
        }
        if sockets.is_empty() {
            self.by_user.remove(user);
        }
    }

    fn end_all(&mut self, user: &UserId) {
        let sockets = self.by_user.get_mut(user).map(Vec::as_mut_slice).unwrap_or_default();
        for socket in sockets.iter_mut().filter(|it| it.stage != Stage::Stalled) {
            self.lingering -= usize::from(socket.stage == Stage::Lingering);
            socket.stage = Stage::Ending;
            if let Some(link) = socket.link.take() {
                link.wake();
            }
            if socket.client.ask_to_reconnect() {
                self.metrics.reconnects.increment(1);
            }
        }
        self.metrics.lingering.set(self.lingering as f64);
    }
}

impl Drop for LoginUnderWay {
    fn drop(&mut self) {
        let mut state = self.sockets.state.lock();
        state.logins_under_way -= 1;
        if state.logins_under_way == 0 {
            state.ends = VecDeque::new();
        }
    }
}
