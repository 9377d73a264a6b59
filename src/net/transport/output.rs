//! Frames that wait for the socket, in a buffer that is borrowed from the thread while there is traffic.

use super::{BUFFER_BYTES, Socket, header, mask::unmask, tcp};
use bytes::{Buf, Bytes};
use std::{
    cell::RefCell,
    io::{self, IoSlice},
    mem,
    pin::Pin,
    task::{Context, Poll, ready},
};
use tokio_tungstenite::tungstenite::protocol::frame::Frame;

/// Output is written once this much has gathered, even if more input is waiting.
const BATCH_BYTES: usize = 32 * 1024;
/// From this size on, a vectored write costs less than a copy.
const WRITE_IN_PLACE: usize = 8 * 1024;
/// Where a second message comes before the first is taken, more will. So much room spares them moving.
const RUN_BYTES: usize = 5 * 1024;
/// The first may have grown to twice the size.
const MAX_SPARES: usize = 3;

thread_local! {
    #[expect(clippy::vec_box, reason = "they change hands twice for each wake-up")]
    static SPARES: RefCell<Vec<Box<Frames>>> = const { RefCell::new(Vec::new()) };
}

/// Frames that are ready for the socket. It has a buffer only while it has frames.
#[derive(Debug, Default)]
pub struct Output(Option<Box<Frames>>);

#[derive(Debug)]
struct Frames {
    buffer: Vec<u8>,
    /// How much of the buffer the socket has taken.
    written: usize,
    /// A large payload that follows the buffer, and is written from where it lies. Mostly empty.
    tail: Bytes,
}

impl Output {
    /// How many bytes the socket has not taken.
    #[inline(always)]
    pub fn len(&self) -> usize {
        match &self.0 {
            Some(frames) => frames.len(),
            None => 0,
        }
    }

    /// True if the socket has taken everything.
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// True while the output is too small to be worth a system call of its own.
    pub fn has_room(&self) -> bool {
        self.len() < BATCH_BYTES
    }

    pub(crate) fn allocated(&self) -> usize {
        self.0.as_ref().map_or(0, |frames| frames.buffer.capacity() + frames.tail.len())
    }

    /// Adds a binary message.
    pub fn push_binary(&mut self, payload: &Bytes) {
        self.push_binary_parts(payload.len(), |_| {}, payload);
    }

    /// Adds a binary message of `len` bytes: what `write_start` appends, and then `rest`.
    #[inline(always)]
    pub fn push_binary_parts(
        &mut self,
        len: usize,
        write_start: impl FnOnce(&mut Vec<u8>),
        rest: &Bytes,
    ) {
        let Frames { buffer, tail, .. } = self.end();
        header::write_binary(len, buffer);
        write_start(buffer);
        if rest.len() >= WRITE_IN_PLACE {
            *tail = rest.clone();
        } else {
            buffer.extend_from_slice(rest);
        }
    }

    /// Adds a copy of a binary message, in a buffer of its own. This is for output that another
    /// task will write, because the thread has too few buffers to lend one to each.
    #[inline(always)]
    pub(crate) fn push_copy(&mut self, payload: &[u8], mask: Option<[u8; 4]>) {
        let bytes = header::MAX_BYTES + payload.len();
        let frames = self.0.get_or_insert_with(|| Frames::with_capacity(bytes));
        if !frames.tail.is_empty() {
            frames.flatten();
        }
        if frames.buffer.capacity() - frames.buffer.len() < bytes {
            frames.buffer.reserve(bytes.max(RUN_BYTES));
        }
        write_binary(payload, mask, &mut frames.buffer);
    }

    /// Adds a client's binary message.
    #[cfg(any(feature = "cli", feature = "internals"))]
    pub(super) fn push_masked(&mut self, payload: &[u8], mask: [u8; 4]) {
        write_binary(payload, Some(mask), &mut self.end().buffer);
    }

    /// Adds any other frame.
    pub fn push_frame(&mut self, frame: Frame) {
        frame.format(&mut self.end().buffer).expect("a Vec grows");
    }

    /// Moves all of `later` to the end of this output.
    #[inline(always)]
    pub fn append(&mut self, later: &mut Self) {
        match later.0.take() {
            None => {}
            later if self.0.is_none() => self.0 = later,
            Some(later) => self.copy_from(later),
        }
    }

    /// Writes once, and forgets what the socket took.
    pub(super) fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        socket: Pin<&mut dyn Socket>,
    ) -> Poll<io::Result<()>> {
        let Some(frames) = &mut self.0 else { return Poll::Ready(Ok(())) };
        if !frames.tail.is_empty() && !socket.is_write_vectored() {
            frames.flatten();
        }
        let buffered = frames.buffered();
        let taken = ready!(match &*frames.tail {
            // A socket that takes it at once needs no waker.
            [] => match (*socket).as_plain_tcp().map(|tcp| tcp::try_write(tcp, buffered)) {
                Some(Err(full)) if full.kind() == io::ErrorKind::WouldBlock =>
                    socket.poll_write(cx, buffered),
                Some(outcome) => Poll::Ready(outcome),
                None => socket.poll_write(cx, buffered),
            },
            tail => socket.poll_write_vectored(cx, &[IoSlice::new(buffered), IoSlice::new(tail)]),
        })?;
        if taken == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        if taken < frames.len() {
            let of_buffer = taken.min(buffered.len());
            frames.written += of_buffer;
            frames.tail.advance(taken - of_buffer);
        } else if let Some(frames) = self.0.take() {
            give_back(frames);
        }
        Poll::Ready(Ok(()))
    }

    /// Gives the thread's buffer back, and lets go of the tail, which may share a read buffer.
    /// What is unwritten moves to an allocation of its own size.
    #[inline]
    pub(super) fn release(&mut self) {
        let Some(frames) = &self.0 else { return };
        let len = frames.len();
        if frames.buffer.capacity() > len + len / 4 || !frames.tail.is_empty() {
            self.move_to(Frames::with_capacity(len));
        }
    }

    /// The frames in a full-sized buffer, with the tail in it, for appending.
    #[inline(always)]
    fn end(&mut self) -> &mut Frames {
        if self.0.as_ref().is_some_and(|frames| frames.buffer.capacity() < BUFFER_BYTES) {
            self.move_to(borrow());
        }
        let frames = self.0.get_or_insert_with(borrow);
        if frames.written > 0 || !frames.tail.is_empty() {
            frames.flatten();
        }
        frames
    }

    fn copy_from(&mut self, mut later: Box<Frames>) {
        let frames = self.end();
        frames.buffer.extend_from_slice(later.buffered());
        frames.tail = mem::take(&mut later.tail);
        give_back(later);
    }

    #[cold]
    fn move_to(&mut self, mut storage: Box<Frames>) {
        if let Some(old) = self.0.take() {
            storage.buffer.extend_from_slice(old.buffered());
            storage.buffer.extend_from_slice(&old.tail);
            give_back(old);
        }
        self.0 = Some(storage);
    }
}

impl Frames {
    fn with_capacity(bytes: usize) -> Box<Self> {
        Box::new(Self { buffer: Vec::with_capacity(bytes), written: 0, tail: Bytes::new() })
    }

    #[inline(always)]
    fn len(&self) -> usize {
        self.buffer.len() - self.written + self.tail.len()
    }

    fn buffered(&self) -> &[u8] {
        &self.buffer[self.written..]
    }

    #[inline(never)]
    fn flatten(&mut self) {
        self.buffer.drain(..mem::take(&mut self.written));
        self.buffer.extend_from_slice(&mem::take(&mut self.tail));
    }
}

#[inline(always)]
fn write_binary(payload: &[u8], mask: Option<[u8; 4]>, out: &mut Vec<u8>) {
    let header_start = out.len();
    header::write_binary(payload.len(), out);
    let Some(mask) = mask else { return out.extend_from_slice(payload) };
    out[header_start + 1] |= header::MASKED;
    out.extend_from_slice(&mask);
    let start = out.len();
    out.extend_from_slice(payload);
    unmask(&mut out[start..], mask);
}

fn borrow() -> Box<Frames> {
    SPARES.with_borrow_mut(Vec::pop).unwrap_or_else(|| Frames::with_capacity(BUFFER_BYTES))
}

#[inline]
fn give_back(mut frames: Box<Frames>) {
    let capacity = frames.buffer.capacity();
    if (BUFFER_BYTES..=2 * BUFFER_BYTES).contains(&capacity) {
        frames.buffer.clear();
        (frames.written, frames.tail) = (0, Bytes::new());
        SPARES.with_borrow_mut(|spares| {
            if spares.is_empty() || (spares.len() < MAX_SPARES && capacity == BUFFER_BYTES) {
                spares.push(frames);
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_that_have_grown_do_not_grow_the_spares() {
        for sizes in [[2; 6], [1; 6], [2, 1, 1, 1, 1, 1], [1, 1, 2, 2, 3, 1]] {
            SPARES.take();
            for size in sizes {
                give_back(Frames::with_capacity(size * BUFFER_BYTES));
            }
            let held: usize = SPARES.take().iter().map(|spare| spare.buffer.capacity()).sum();
            assert!((1..=4 * BUFFER_BYTES).contains(&held), "{sizes:?}");
        }
    }
}
