//! Bytes read from the socket, in a buffer that a connection borrows from its thread while it has traffic.

use super::{BUFFER_BYTES, Socket, mask::unmask};
use bytes::{Buf, BufMut, Bytes, BytesMut};
use std::{
    cell::RefCell,
    io, mem,
    pin::pin,
    task::{Context, Poll},
};
use tokio::io::AsyncReadExt;

/// Payloads up to this size are copied into an arena, which many share in turn.
const SMALL_BYTES: usize = 2 * 1024;
const ARENA_BYTES: usize = 2 * SMALL_BYTES;
/// Payloads from this size on stay in the read buffer. A smaller one would keep too much alive.
pub(super) const SHARE_BYTES: usize = 16_000;
const MAX_SPARES: usize = 4;

thread_local! {
    static SPARES: RefCell<Vec<BytesMut>> = const { RefCell::new(Vec::new()) };
    static ARENA: RefCell<BytesMut> = RefCell::new(BytesMut::new());
}

#[derive(Debug, Default)]
pub(super) struct Input {
    bytes: BytesMut,
    /// The size of the allocation behind `bytes`.
    allocated: usize,
}

impl Input {
    pub(super) fn new(unread: &[u8]) -> Self {
        Self { bytes: unread.into(), allocated: unread.len() }
    }

    pub(super) fn unread(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn unread_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }

    pub(super) fn allocated(&self) -> usize {
        self.allocated
    }

    pub(super) fn consume(&mut self, len: usize) {
        self.bytes.advance(len);
    }

    /// Consumes a payload of `len` bytes, and returns it unmasked.
    #[inline]
    pub(super) fn take_payload(&mut self, len: usize, mask: Option<[u8; 4]>) -> Bytes {
        let mut payload = if len >= SHARE_BYTES {
            self.bytes.split_to(len)
        } else {
            let copy = copy_of(&self.bytes[..len]);
            self.consume(len);
            copy
        };
        if let Some(mask) = mask {
            unmask(&mut payload, mask);
        }
        payload.freeze()
    }

    /// Reads at most `limit` bytes.
    pub(super) fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        socket: &mut Box<dyn Socket>,
        limit: usize,
    ) -> Poll<io::Result<usize>> {
        if !self.reclaim_full_buffer() {
            let spare = SPARES.with_borrow_mut(Vec::pop);
            self.move_to(spare.unwrap_or_else(|| BytesMut::with_capacity(BUFFER_BYTES)));
        }
        let room = self.bytes.capacity() - self.bytes.len();
        pin!(socket.read_buf(&mut (&mut self.bytes).limit(limit.min(room)))).poll(cx)
    }

    /// Gives the thread's buffer back. What is unread moves to an allocation that just holds it.
    pub(super) fn release(&mut self) {
        if self.allocated > 2 * self.bytes.len() || self.allocated == BUFFER_BYTES {
            self.move_to(BytesMut::with_capacity(self.bytes.len()));
        }
    }

    /// Moves what is unread to the front of the buffer, if that is full-sized and no payload shares it.
    fn reclaim_full_buffer(&mut self) -> bool {
        self.allocated == BUFFER_BYTES && self.bytes.try_reclaim(BUFFER_BYTES - self.bytes.len())
    }

    fn move_to(&mut self, mut storage: BytesMut) {
        storage.extend_from_slice(&self.bytes);
        let mut old = mem::replace(self, Self { allocated: storage.capacity(), bytes: storage });
        old.bytes.clear();
        if old.reclaim_full_buffer() {
            SPARES.with_borrow_mut(|spares| {
                if spares.len() < MAX_SPARES {
                    spares.push(old.bytes);
                }
            });
        }
    }
}

#[inline]
fn copy_of(payload: &[u8]) -> BytesMut {
    if payload.len() > SMALL_BYTES {
        return payload.into();
    }
    ARENA.with_borrow_mut(|arena| {
        if !arena.try_reclaim(payload.len()) {
            *arena = BytesMut::with_capacity(ARENA_BYTES);
        }
        arena.extend_from_slice(payload);
        arena.split()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_of_any_size_survives_the_ones_that_follow() {
        let sizes = [1, SMALL_BYTES, SMALL_BYTES, 5, SMALL_BYTES + 1, SHARE_BYTES, 7];
        let stream: Vec<u8> = (0..).zip(sizes).flat_map(|(byte, len)| vec![byte; len]).collect();
        let mut input = Input::new(&stream);
        let payloads = sizes.map(|len| input.take_payload(len, Some([0xff; 4])));
        for ((byte, len), payload) in (0u8..).zip(sizes).zip(payloads) {
            assert_eq!(payload, vec![!byte; len]);
        }
    }
}
