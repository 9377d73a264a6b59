//! Encoded envelopes in the order of sending, with what they cost.

use bytes::Bytes;
use std::collections::VecDeque;

/// An envelope's slot counts too, or tiny ones would take many times the limit.
pub(super) const SLOT_BYTES: usize = size_of::<Bytes>();
/// An emptied backlog keeps this many slots, so that single pushes allocate none.
const KEPT_SLOTS: usize = 2;

#[derive(Debug, Default)]
pub(super) struct Backlog {
    envelopes: VecDeque<Bytes>,
    bytes: usize,
}

impl Backlog {
    pub(super) fn len(&self) -> usize {
        self.envelopes.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn insert(&mut self, position: usize, envelope: Bytes) {
        self.bytes += cost(&envelope);
        self.envelopes.insert(position, envelope);
    }

    pub(super) fn push(&mut self, envelope: Bytes) {
        self.insert(self.len(), envelope);
    }

    pub(super) fn pop(&mut self) -> Option<Bytes> {
        let envelope = self.envelopes.pop_front()?;
        self.bytes -= cost(&envelope);
        if self.envelopes.len() <= self.envelopes.capacity() / 4 {
            self.envelopes.shrink_to(KEPT_SLOTS.max(2 * self.envelopes.len()));
        }
        Some(envelope)
    }
}

pub(super) fn cost(envelope: &Bytes) -> usize {
    envelope.len() + SLOT_BYTES
}
