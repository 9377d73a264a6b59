//! How many bytes a connection has moved. Only its actor writes these, so it needs no atomic sum.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Debug, Default)]
pub(crate) struct Traffic {
    read: AtomicU64,
    written: AtomicU64,
}

impl Traffic {
    #[inline]
    pub(crate) fn count_read(&self, bytes: usize) {
        self.read.store(self.read() + bytes as u64, Relaxed);
    }

    #[inline]
    pub(crate) fn count_written(&self, bytes: usize) {
        self.written.store(self.written() + bytes as u64, Relaxed);
    }

    #[inline]
    pub(crate) fn read(&self) -> u64 {
        self.read.load(Relaxed)
    }

    #[inline]
    pub(crate) fn written(&self) -> u64 {
        self.written.load(Relaxed)
    }
}
