//! Bytes read from the socket, in a buffer that a connection borrows from its thread while it has traffic.

use super::{BUFFER_BYTES, Socket, mask::unmask};
use bytes::{Buf, BufMut, Bytes, BytesMut};
use std::{
    cell::RefCell,
    io, mem,
    ops::Range,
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
    #[expect(clippy::vec_box, reason = "they change hands twice for each wake-up")]
    static SPARES: RefCell<Vec<Box<Buffer>>> = const { RefCell::new(Vec::new()) };
}

#[derive(Debug)]
pub(super) struct Input(Option<Box<Buffer>>);

#[derive(Debug)]
struct Buffer {
    bytes: BytesMut,
    /// How many of them have been consumed.
    start: usize,
    /// The size of the allocation behind `bytes`.
    allocated: usize,
    /// Only a full-sized buffer, which is the thread's, ever has one.
    arena: BytesMut,
}

impl Input {
    #[inline]
    pub(super) fn new(unread: &[u8]) -> Self {
        Self((!unread.is_empty()).then(|| Buffer::new(unread.into())))
    }

    #[inline]
    pub(super) fn unread(&self) -> &[u8] {
        self.0.as_ref().map_or(&[], |buffer| buffer.unread())
    }

    pub(super) fn unread_mut(&mut self) -> &mut [u8] {
        self.0.as_mut().map_or(&mut [], |buffer| &mut buffer.bytes[buffer.start..])
    }

    pub(super) fn allocated(&self) -> usize {
        self.0.as_ref().map_or(0, |buffer| buffer.allocated)
    }

    pub(super) fn consume(&mut self, len: usize) {
        if let Some(buffer) = &mut self.0 {
            buffer.start += len;
        }
    }

    /// Consumes `header` bytes and a payload of `len`, and returns that unmasked.
    #[inline(always)]
    pub(super) fn take_payload(
        &mut self,
        header: usize,
        len: usize,
        mask: Option<[u8; 4]>,
    ) -> Bytes {
        let buffer = self.0.as_mut().expect("a frame has been read");
        let start = buffer.start + header;
        let mut payload = if len >= SHARE_BYTES {
            buffer.start = 0;
            buffer.bytes.advance(start);
            buffer.bytes.split_to(len)
        } else {
            buffer.start = start + len;
            buffer.copy_of(start..start + len)
        };
        if let Some(mask) = mask {
            unmask(&mut payload, mask);
        }
        payload.freeze()
    }

    /// Reads at most `limit` bytes.
    #[inline(always)]
    pub(super) fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        socket: &mut Box<dyn Socket>,
        limit: usize,
    ) -> Poll<io::Result<usize>> {
        if let Some(buffer) = &mut self.0
            && !buffer.reclaim()
        {
            let mut full_sized = borrow();
            full_sized.bytes.extend_from_slice(buffer.unread());
            *buffer = full_sized;
        }
        let bytes = &mut self.0.get_or_insert_with(borrow).bytes;
        if limit < bytes.capacity() - bytes.len() {
            pin!(socket.read_buf(&mut bytes.limit(limit))).poll(cx)
        } else {
            pin!(socket.read_buf(bytes)).poll(cx)
        }
    }

    /// Gives the thread's buffer back. What is unread moves to an allocation that just holds it.
    #[inline]
    pub(super) fn release(&mut self) {
        let is_roomy = |old: &mut Box<Buffer>| {
            old.allocated > 2 * old.unread().len() || old.allocated == BUFFER_BYTES
        };
        let Some(mut old) = self.0.take_if(is_roomy) else { return };
        if !old.unread().is_empty() {
            *self = Self::new(old.unread());
        }
        old.start = old.bytes.len();
        if old.reclaim() {
            SPARES.with_borrow_mut(|spares| {
                if spares.len() < MAX_SPARES {
                    spares.push(old);
                }
            });
        }
    }
}

impl Buffer {
    fn new(bytes: BytesMut) -> Box<Self> {
        Box::new(Self { allocated: bytes.capacity(), start: 0, bytes, arena: BytesMut::new() })
    }

    /// Moves what is unread to the front, if this is full-sized and no payload shares it.
    #[inline]
    fn reclaim(&mut self) -> bool {
        match mem::take(&mut self.start) {
            all if all == self.bytes.len() => self.bytes.clear(),
            part => self.bytes.advance(part),
        }
        self.allocated == BUFFER_BYTES && self.bytes.try_reclaim(BUFFER_BYTES - self.bytes.len())
    }

    #[inline(always)]
    fn copy_of(&mut self, place: Range<usize>) -> BytesMut {
        let payload = &self.bytes[place];
        if payload.len() > SMALL_BYTES || self.allocated != BUFFER_BYTES {
            return payload.into();
        }
        if !self.arena.try_reclaim(payload.len()) {
            self.arena = BytesMut::with_capacity(ARENA_BYTES);
        }
        self.arena.extend_from_slice(payload);
        self.arena.split()
    }

    #[inline]
    fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

fn borrow() -> Box<Buffer> {
    SPARES
        .with_borrow_mut(Vec::pop)
        .unwrap_or_else(|| Buffer::new(BytesMut::with_capacity(BUFFER_BYTES)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_of_any_size_survives_the_ones_that_follow() {
        let sizes = [1, SMALL_BYTES, SMALL_BYTES, 5, SMALL_BYTES + 1, SHARE_BYTES, 7];
        let stream: Vec<u8> = (0..).zip(sizes).flat_map(|(byte, len)| vec![byte; len]).collect();
        let mut input = Input(Some(borrow()));
        input.0.as_mut().unwrap().bytes.extend_from_slice(&stream);
        let payloads = sizes.map(|len| input.take_payload(0, len, Some([0xff; 4])));
        for ((byte, len), payload) in (0u8..).zip(sizes).zip(payloads) {
            assert_eq!(payload, vec![!byte; len]);
        }
    }
}
