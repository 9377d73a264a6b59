//! Byte buffers that a connection borrows from its thread only while it has traffic.

use std::{cell::RefCell, mem};

/// Holds the largest default envelope with its frame header, so that one read is enough.
pub(super) const BUFFER_BYTES: usize = 68 * 1024;

/// A rest this small moves to an allocation of its own, so that a stalled client holds no full buffer.
const SMALL_REST: usize = 4 * 1024;
const MAX_SPARES: usize = 4;

thread_local! {
    static SPARES: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// Bytes that are added at the back and consumed from the front.
#[derive(Debug, Default)]
pub(super) struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer {
    pub(super) fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    pub(super) fn consume(&mut self, len: usize) {
        self.start += len;
    }

    /// The storage, for appending.
    pub(super) fn back(&mut self) -> &mut Vec<u8> {
        if self.bytes.capacity() < BUFFER_BYTES {
            let spare = SPARES.with_borrow_mut(Vec::pop);
            self.move_to(spare.unwrap_or_else(|| Vec::with_capacity(BUFFER_BYTES)));
        } else if self.start > 0 {
            self.bytes.drain(..mem::take(&mut self.start));
        }
        &mut self.bytes
    }

    /// Gives the storage back, unless much of it is in use.
    pub(super) fn rest(&mut self) {
        let unread = self.unread().len();
        if unread > SMALL_REST || self.bytes.capacity() == unread {
            return;
        }
        let mut old = self.move_to(Vec::with_capacity(unread));
        if (BUFFER_BYTES..=2 * BUFFER_BYTES).contains(&old.capacity()) {
            old.clear();
            SPARES.with_borrow_mut(|spares| {
                if spares.len() < MAX_SPARES {
                    spares.push(old);
                }
            });
        }
    }

    fn move_to(&mut self, mut storage: Vec<u8>) -> Vec<u8> {
        storage.extend_from_slice(self.unread());
        self.start = 0;
        mem::replace(&mut self.bytes, storage)
    }
}
