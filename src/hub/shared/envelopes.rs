//! Encoded envelopes in the order of sending, with what they cost.

use bytes::Bytes;
use std::collections::VecDeque;

/// An envelope's slot counts too, or tiny ones would take many times the limit.
pub(super) const SLOT_BYTES: usize = size_of::<Bytes>();
/// What the allocator and the spare slots take for each envelope beyond that.
const OVERHEAD_BYTES: usize = 64;
/// An emptied list keeps this many slots, so that single pushes allocate none.
const KEPT_SLOTS: usize = 2;

/// Only replies hold up a client's further requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Reply,
    Push,
}

#[derive(Debug, Default)]
pub(super) struct Envelopes {
    envelopes: VecDeque<Bytes>,
    bytes: usize,
    /// How many envelopes there are up to the last reply.
    through_last_reply: usize,
}

impl Envelopes {
    pub(super) fn len(&self) -> usize {
        self.envelopes.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.bytes + self.len() * OVERHEAD_BYTES
    }

    pub(super) fn has_reply(&self) -> bool {
        self.through_last_reply > 0
    }

    pub(super) fn insert(&mut self, position: usize, envelope: Bytes, kind: Kind) {
        if kind == Kind::Reply {
            self.through_last_reply = self.through_last_reply.max(position) + 1;
        }
        self.bytes += cost(&envelope);
        if position == self.len() {
            self.envelopes.push_back(envelope);
        } else {
            self.envelopes.insert(position, envelope);
        }
    }

    pub(super) fn pop(&mut self) -> Option<Bytes> {
        let envelope = self.envelopes.pop_front()?;
        self.bytes -= cost(&envelope);
        self.through_last_reply = self.through_last_reply.saturating_sub(1);
        if self.envelopes.len() <= self.envelopes.capacity() / 4 {
            self.envelopes.shrink_to(KEPT_SLOTS.max(2 * self.envelopes.len()));
        }
        Some(envelope)
    }
}

pub(super) fn cost(envelope: &[u8]) -> usize {
    envelope.len() + SLOT_BYTES
}
