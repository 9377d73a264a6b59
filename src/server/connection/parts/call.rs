//! The handler's call, as far as the connection has to know of it.

use crate::{net::transport::memory_behind, runtime::time::ServedTime};
use std::time::Duration;

#[derive(Debug, Default)]
pub(crate) struct Call {
    stage: Stage,
    /// The size of the latest request.
    request_bytes: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    /// There is none, or it has not had to wait.
    #[default]
    Idle,
    Waiting {
        deadline: ServedTime,
    },
    Overdue,
}

impl Call {
    #[inline]
    pub(crate) fn has_waited(&self) -> bool {
        self.stage != Stage::Idle
    }

    pub(crate) fn is_overdue(&self) -> bool {
        self.stage == Stage::Overdue
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<ServedTime> {
        match self.stage {
            Stage::Waiting { deadline } => Some(deadline),
            Stage::Idle | Stage::Overdue => None,
        }
    }

    /// A call that waits has its request, and most likely a decoded copy.
    #[inline]
    pub(crate) fn held_bytes(&self) -> usize {
        let request = self.request_bytes as usize;
        if self.has_waited() { memory_behind(request) + request } else { 0 }
    }

    #[inline]
    pub(crate) fn began(&mut self, request_bytes: usize) {
        self.request_bytes = request_bytes as u32;
    }

    pub(crate) fn waits_until(&mut self, deadline: ServedTime) {
        self.stage = Stage::Waiting { deadline };
    }

    /// Served time stands still while the thread is blocked, but that is the call's own time.
    pub(crate) fn blocked_thread(&mut self, length: Duration) {
        if let Stage::Waiting { deadline } = &mut self.stage {
            *deadline = *deadline - length;
        }
    }

    pub(crate) fn timed_out(&mut self) {
        self.stage = Stage::Overdue;
    }

    #[inline]
    pub(crate) fn ended(&mut self) {
        self.stage = Stage::Idle;
    }
}
