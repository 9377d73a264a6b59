//! Bounds the tasks that a handler starts for its connection.

use crate::{
    hub::shared::{SharedConnection, Task},
    wire::error::{Error, ErrorCode},
};
use std::{sync::Arc, time::Duration};

/// Nobody knows when a task will end, so this is a guess.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// Counts a task for as long as it lives.
pub(super) struct Permit {
    pub shared: Arc<SharedConnection>,
    task: Task,
}

impl Permit {
    pub(super) fn take(shared: &Arc<SharedConnection>, task: Task) -> Result<Self, Error> {
        // Only the connection's own handler adds to the count.
        if shared.running(task) >= shared.config().max_spawned_requests {
            let error = Error::new(ErrorCode::RATE_LIMITED).with_retry_after(RETRY_AFTER);
            return Err(error.with_message("Too many requests are running"));
        }
        shared.task_began(task);
        Ok(Self { shared: shared.clone(), task })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.shared.task_ended(self.task);
    }
}
