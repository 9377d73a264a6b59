//! Who waits for a change: the actor, and those who want room in the send queue.

use std::{mem, task::Waker};
use tokio::task;

#[derive(Debug, Default)]
pub(super) struct Wakers {
    actor: Option<Waker>,
    actor_task: Option<task::Id>,
    for_room: RoomWaiters,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum RoomWaiters {
    #[default]
    Nobody,
    OtherTasks,
    /// The connection's own handler, and perhaps others.
    Handler,
}

impl Wakers {
    /// Call it from the actor's task.
    #[inline]
    pub(super) fn register_actor(&mut self, waker: &Waker) {
        if self.actor.is_none() {
            self.actor = Some(waker.clone());
            self.actor_task = task::try_id();
        }
    }

    pub(super) fn take_actor(&mut self) -> Option<Waker> {
        self.actor.take()
    }

    /// Notes that the calling task waits for room.
    pub(super) fn wait_for_room(&mut self) {
        let is_handler = self.actor_task == task::try_id();
        self.for_room = self.for_room.max(if is_handler {
            RoomWaiters::Handler
        } else {
            RoomWaiters::OtherTasks
        });
    }

    #[inline]
    pub(super) fn is_room_wanted(&self) -> bool {
        self.for_room != RoomWaiters::Nobody
    }

    pub(super) fn take_room_waiters(&mut self) -> RoomWaiters {
        mem::take(&mut self.for_room)
    }
}
