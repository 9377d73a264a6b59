//! Counts what works for a connection beside its actor.

use std::sync::atomic::{
    AtomicU32,
    Ordering::{Acquire, Relaxed, Release},
};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Task {
    /// One of `Connection::spawn`.
    Request,
    /// One of `Connection::send_stream`.
    Stream,
    /// A `Responder` that has yet to answer.
    Responder,
}

#[derive(Debug, Default)]
pub(super) struct Tasks([AtomicU32; 3]);

impl Tasks {
    /// Whoever sees that a task has ended sees its reply too.
    #[inline]
    pub(super) fn count(&self, task: Task) -> usize {
        self.0[task as usize].load(Acquire) as usize
    }

    pub(super) fn began(&self, task: Task) {
        self.0[task as usize].fetch_add(1, Relaxed);
    }

    pub(super) fn ended(&self, task: Task) {
        self.0[task as usize].fetch_sub(1, Release);
    }
}
