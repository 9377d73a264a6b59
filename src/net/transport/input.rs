//! Bytes read from the socket, in a buffer that a connection borrows from its thread while it has traffic.

use super::{BUFFER_BYTES, Socket, mask::unmask, tcp};
use bytes::{BufMut, Bytes, BytesMut};
use std::{
    cell::RefCell,
    io, mem,
    pin::pin,
    task::{Context, Poll, ready},
};
use tokio::{io::AsyncReadExt, task::coop};

/// Payloads up to this size are copied into an arena, which many share in turn.
const SMALL_BYTES: usize = 2 * 1024;
const ARENA_BYTES: usize = 2 * SMALL_BYTES;
/// A payload from this size on takes the read buffer with it, unless as much follows it there.
/// A smaller one would keep too much alive.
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
    bytes: Vec<u8>,
    /// How many of them have been consumed.
    start: usize,
    /// Only a full-sized buffer, which is the thread's, ever has one.
    arena: BytesMut,
}

/// A buffer whose unread bytes are one payload. It returns to the spares when that is dropped.
struct Lent(Input);

impl Input {
    #[inline]
    pub(super) fn new(unread: &[u8]) -> Self {
        Self((!unread.is_empty()).then(|| Buffer::new(unread.into())))
    }

    #[inline(always)]
    pub(super) fn unread(&self) -> &[u8] {
        match &self.0 {
            Some(buffer) => buffer.unread(),
            None => &[],
        }
    }

    pub(super) fn unread_mut(&mut self) -> &mut [u8] {
        self.0.as_mut().map_or(&mut [], |buffer| &mut buffer.bytes[buffer.start..])
    }

    pub(super) fn allocated(&self) -> usize {
        self.0.as_ref().map_or(0, |buffer| buffer.bytes.capacity())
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
        let (start, end) = (buffer.start + header, buffer.start + header + len);
        if len >= SHARE_BYTES && buffer.bytes.len() - end < SHARE_BYTES {
            let mut buffer = mem::replace(self, Self(None));
            *self = buffer.split_off(end);
            buffer.consume(header);
            if let Some(mask) = mask {
                unmask(buffer.unread_mut(), mask);
            }
            return Bytes::from_owner(Lent(buffer));
        }
        buffer.start = end;
        let mut payload = buffer.copy_of(start, end);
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
        if let Some(buffer) = &mut self.0 {
            buffer.make_room();
        }
        let bytes = &mut self.0.get_or_insert_with(borrow).bytes;
        // A socket that has input needs no waker.
        if (1..=limit).contains(&(bytes.capacity() - bytes.len()))
            && let Some(socket) = (**socket).as_plain_tcp()
        {
            let budget = ready!(coop::poll_proceed(cx));
            if let Some(outcome) = tcp::try_read(socket, bytes) {
                budget.made_progress();
                return Poll::Ready(outcome);
            }
        }
        pin!(socket.read_buf(&mut bytes.limit(limit))).poll(cx)
    }

    /// Gives the thread's buffer back. What is unread moves to an allocation that just holds it.
    #[inline]
    pub(super) fn release(&mut self) {
        let is_roomy = |old: &mut Box<Buffer>| {
            old.is_full_sized() || old.bytes.capacity() > 2 * old.unread().len()
        };
        let Some(old) = self.0.take_if(is_roomy) else { return };
        if !old.unread().is_empty() {
            *self = Self::new(old.unread());
        }
        give_back(old);
    }

    /// Moves what lies from `at` on to another buffer.
    fn split_off(&mut self, at: usize) -> Self {
        let Some(buffer) = self.0.as_mut().filter(|buffer| at < buffer.bytes.len()) else {
            return Self(None);
        };
        let mut rest = borrow();
        rest.bytes.extend_from_slice(&buffer.bytes[at..]);
        buffer.bytes.truncate(at);
        Self(Some(rest))
    }
}

impl Buffer {
    fn new(bytes: Vec<u8>) -> Box<Self> {
        Box::new(Self { bytes, start: 0, arena: BytesMut::new() })
    }

    #[inline]
    fn is_full_sized(&self) -> bool {
        self.bytes.capacity() == BUFFER_BYTES
    }

    /// Moves what is unread to the front of a full-sized buffer.
    fn make_room(self: &mut Box<Self>) {
        if self.is_full_sized() {
            self.bytes.drain(..mem::take(&mut self.start));
        } else {
            let mut full_sized = borrow();
            full_sized.bytes.extend_from_slice(self.unread());
            *self = full_sized;
        }
    }

    #[inline(always)]
    fn copy_of(&mut self, start: usize, end: usize) -> BytesMut {
        let payload = &self.bytes[start..end];
        if payload.len() > SMALL_BYTES || !self.is_full_sized() {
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

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        self.0.unread()
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        if let Some(buffer) = self.0.0.take() {
            give_back(buffer);
        }
    }
}

fn borrow() -> Box<Buffer> {
    SPARES
        .with_borrow_mut(Vec::pop)
        .unwrap_or_else(|| Buffer::new(Vec::with_capacity(BUFFER_BYTES)))
}

#[inline]
fn give_back(mut buffer: Box<Buffer>) {
    if buffer.is_full_sized() {
        buffer.bytes.clear();
        buffer.start = 0;
        // A payload can be dropped while its thread ends.
        _ = SPARES.try_with(|spares| {
            let mut spares = spares.borrow_mut();
            if spares.len() < MAX_SPARES {
                spares.push(buffer);
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_of_any_size_survives_the_ones_that_follow() {
        let sizes = [1, SMALL_BYTES, SMALL_BYTES, 5, SMALL_BYTES + 1, SHARE_BYTES, SHARE_BYTES, 7];
        let stream: Vec<u8> = (0..).zip(sizes).flat_map(|(byte, len)| vec![byte; len]).collect();
        let mut input = Input(Some(borrow()));
        input.0.as_mut().unwrap().bytes.extend_from_slice(&stream);
        let payloads = sizes.map(|len| input.take_payload(0, len, Some([0xff; 4])));
        for ((byte, len), payload) in (0u8..).zip(sizes).zip(payloads) {
            assert_eq!(payload, vec![!byte; len]);
        }
    }
}
