//! Bounds the tasks that a handler starts for its connection.

use crate::{
    hub::shared::SharedConnection,
    wire::error::{Error, ErrorCode},
};
use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

/// Nobody knows when a task will end, so this is a guess.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// Each kind has a count of its own.
#[derive(Clone, Copy)]
pub(super) enum Task {
    Request,
    Stream,
}

/// Counts a task for as long as it lives.
pub(super) struct Permit {
    pub shared: Arc<SharedConnection>,
    task: Task,
}

impl Task {
    fn count(self, shared: &SharedConnection) -> &AtomicUsize {
        match self {
            Self::Request => &shared.spawned_requests,
            Self::Stream => &shared.streams,
        }
    }
}

impl Permit {
    pub(super) fn take(shared: &Arc<SharedConnection>, task: Task) -> Result<Self, Error> {
        // Only the connection's own handler adds to the count.
        if task.count(shared).load(Relaxed) >= shared.config.max_spawned_requests {
            let error = Error::new(ErrorCode::RATE_LIMITED).with_retry_after(RETRY_AFTER);
            return Err(error.with_message("Too many requests are running"));
        }
        task.count(shared).fetch_add(1, Relaxed);
        Ok(Self { shared: shared.clone(), task })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.task.count(&self.shared).fetch_sub(1, Relaxed);
        self.shared.wake();
    }
}
