//! The part of a connection that other tasks touch.
//!
//! Each piece of its state has one owner, whose fields are private, and one lock covers them all. The
//! files that implement [`SharedConnection`] only say how the pieces go together.

// The pieces.
mod close_order;
mod envelopes;
mod holding;
mod login;
mod send_queue;
mod tasks;
mod traffic;
mod wakers;

// What is done with them.
mod closing;
mod drain;
mod push;
mod receipts;
mod reply;
#[cfg(test)]
mod tests;

pub(crate) use close_order::CloseOrder;
pub(crate) use drain::News;
pub(crate) use envelopes::Kind;
pub(crate) use login::{Attachment, Login, UserEpoch};
#[cfg(feature = "cli")]
pub(crate) use receipts::Receipts;
pub(crate) use reply::Caller;
pub(crate) use send_queue::Backed;
pub(crate) use tasks::Task;

use crate::{
    config::Config,
    runtime::{
        context::ServerContext,
        memory::{Holder, Waits},
        telemetry::Origin,
    },
    wire::ids::{ConnectionId, UserId},
};
use close_order::CloseState;
use holding::Holding;
use login::Identity;
use parking_lot::{Mutex, MutexGuard};
use send_queue::SendQueue;
use std::{
    net::IpAddr,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};
use tasks::Tasks;
use tokio::sync::Notify;
use traffic::Traffic;
use wakers::Wakers;

#[derive(Debug)]
pub(crate) struct SharedConnection {
    context: Arc<ServerContext>,
    config: Arc<Config>,
    id: ConnectionId,
    address: Option<IpAddr>,
    tasks: Tasks,
    traffic: Traffic,
    receipts: OnceLock<Arc<dyn receipts::Receipts>>,
    state: Mutex<State>,
    /// Wakes those who wait for room in the send queue.
    room: Notify,
    /// The actor must call `take` before it goes on to the next request. It checks this without the lock.
    needs_actor: AtomicBool,
}

#[derive(Debug, Default)]
struct State {
    queue: SendQueue,
    /// The order to close bypasses the queue, so a full one delays none.
    close: CloseState,
    identity: Identity,
    holding: Holding,
    wakers: Wakers,
    errors: reply::ErrorTally,
}

/// What an operator is shown of a connection.
pub(crate) struct Report {
    pub user: Option<UserId>,
    pub held_bytes: usize,
    pub errors: u32,
}

impl SharedConnection {
    pub(crate) fn new(
        context: Arc<ServerContext>,
        id: ConnectionId,
        address: Option<IpAddr>,
    ) -> Self {
        Self {
            config: context.config(),
            context,
            id,
            address,
            tasks: Tasks::default(),
            traffic: Traffic::default(),
            receipts: OnceLock::new(),
            state: Mutex::default(),
            room: Notify::new(),
            needs_actor: AtomicBool::new(false),
        }
    }

    #[inline]
    pub(crate) fn context(&self) -> &ServerContext {
        &self.context
    }

    /// The limits that it was opened under.
    #[inline]
    pub(crate) fn config(&self) -> &Arc<Config> {
        &self.config
    }

    pub(crate) fn id(&self) -> ConnectionId {
        self.id
    }

    /// The client's, behind any trusted proxies.
    pub(crate) fn address(&self) -> Option<IpAddr> {
        self.address
    }

    #[inline]
    pub(crate) fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    /// The connection, as the log names it.
    pub(crate) fn origin(&self) -> Origin {
        Origin { id: self.id, address: self.address, user: self.user() }
    }

    pub(crate) fn user(&self) -> Option<UserId> {
        self.state.lock().identity.user().cloned()
    }

    pub(crate) fn user_epoch(&self) -> UserEpoch {
        self.state.lock().identity.epoch()
    }

    pub(crate) fn report(&self) -> Report {
        let state = self.state.lock();
        let (held_bytes, errors) =
            (state.holding.with_queue(state.queue.heap_bytes()), state.errors.sent());
        Report { user: state.identity.user().cloned(), held_bytes, errors }
    }

    pub(crate) fn logged_in(&self, login: Login) {
        let mut state = self.state.lock();
        state.identity.logged_in(login);
        state.queue.expect_login_reply();
        self.wake_actor(state);
        // Some may wait with what was meant for another user.
        self.room.notify_waiters();
    }

    /// Keeps `attachment` until the order to close, which may be long before the handler is done.
    pub(crate) fn attach(&self, attachment: Option<Attachment>) {
        let mut state = self.state.lock();
        if state.close.is_open() {
            state.identity.attach(attachment);
        }
    }

    /// How many tasks of this kind work for the connection.
    #[inline]
    pub(crate) fn running(&self, task: Task) -> usize {
        self.tasks.count(task)
    }

    pub(crate) fn task_began(&self, task: Task) {
        self.tasks.began(task);
    }

    pub(crate) fn task_ended(&self, task: Task) {
        self.tasks.ended(task);
        self.wake();
    }

    /// Notes what the actor holds beside the queue.
    pub(crate) fn set_holding(&self, bytes: usize, waits: Waits) {
        let mut state = self.state.lock();
        state.holding.set_actors(bytes, waits);
        self.settle(&mut state);
    }

    /// `None` if it has not been charged.
    pub(crate) fn holder(self: &Arc<Self>) -> Option<Holder<Arc<Self>>> {
        self.state.lock().holding.holder(|| self.clone())
    }

    /// Has the actor look again at what it waits for.
    pub(crate) fn wake(&self) {
        self.wake_actor(self.state.lock());
    }

    fn wake_actor(&self, mut state: MutexGuard<'_, State>) {
        self.needs_actor.store(true, Relaxed);
        if let Some(actor) = state.wakers.take_actor() {
            drop(state);
            actor.wake();
        }
    }

    fn settle(&self, state: &mut State) {
        state.holding.settle(&self.context.memory, state.queue.heap_bytes());
    }
}

impl Drop for SharedConnection {
    fn drop(&mut self) {
        let holding = &mut self.state.get_mut().holding;
        holding.set_actors(0, Waits::ForServer);
        holding.settle(&self.context.memory, 0);
    }
}
