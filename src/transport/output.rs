//! Frames that wait for the socket, in a buffer that is borrowed from the thread while there is traffic.

use super::{BUFFER_BYTES, Socket, header};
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
const MAX_SPARES: usize = 4;

thread_local! {
    static SPARES: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// Frames that are ready for the socket.
#[derive(Debug, Default)]
pub struct Output {
    buffer: Vec<u8>,
    /// How much of the buffer the socket has taken.
    written: usize,
    /// A large payload that follows the buffer, and is written from where it lies.
    tail: Bytes,
}

impl Output {
    /// How many bytes the socket has not taken.
    pub fn len(&self) -> usize {
        self.buffer.len() - self.written + self.tail.len()
    }

    /// True if the socket has taken everything.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// True while the output is too small to be worth a system call of its own.
    pub fn has_room(&self) -> bool {
        self.len() < BATCH_BYTES
    }

    pub(super) fn allocated(&self) -> usize {
        self.buffer.capacity() + self.tail.len()
    }

    /// Adds a binary message.
    pub fn push_binary(&mut self, payload: &Bytes) {
        self.push_binary_parts(payload.len(), |_| {}, payload);
    }

    /// Adds a binary message of `len` bytes: what `write_start` appends, and then `rest`.
    pub fn push_binary_parts(
        &mut self,
        len: usize,
        write_start: impl FnOnce(&mut Vec<u8>),
        rest: &Bytes,
    ) {
        let buffer = self.end();
        header::write_binary(len, buffer);
        write_start(buffer);
        if rest.len() >= WRITE_IN_PLACE {
            self.tail = rest.clone();
        } else {
            buffer.extend_from_slice(rest);
        }
    }

    /// Adds a client's binary message.
    #[cfg(any(feature = "cli", feature = "internals"))]
    pub(super) fn push_masked(&mut self, payload: &[u8], mask: [u8; 4]) {
        let buffer = self.end();
        let start = buffer.len();
        header::write_binary(payload.len(), buffer);
        buffer[start + 1] |= header::MASKED;
        buffer.extend_from_slice(&mask);
        let start = buffer.len();
        buffer.extend_from_slice(payload);
        super::mask::unmask(&mut buffer[start..], mask);
    }

    /// Adds any other frame.
    pub fn push_frame(&mut self, frame: Frame) {
        frame.format(self.end()).expect("a Vec grows");
    }

    /// Moves all of `later` to the end of this output.
    pub fn append(&mut self, later: &mut Self) {
        if later.is_empty() {
            return;
        }
        if self.is_empty() {
            mem::swap(self, later);
        } else {
            self.end().extend_from_slice(&later.buffer[later.written..]);
            later.written = later.buffer.len();
            self.tail = mem::take(&mut later.tail);
        }
        later.release();
    }

    /// Writes once, and forgets what the socket took.
    pub(super) fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        socket: Pin<&mut dyn Socket>,
    ) -> Poll<io::Result<()>> {
        if !self.tail.is_empty() && !socket.is_write_vectored() {
            self.end();
        }
        let buffered = &self.buffer[self.written..];
        let taken = ready!(if self.tail.is_empty() {
            socket.poll_write(cx, buffered)
        } else {
            socket.poll_write_vectored(cx, &[IoSlice::new(buffered), IoSlice::new(&self.tail)])
        })?;
        if taken == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        let of_buffer = taken.min(buffered.len());
        self.written += of_buffer;
        self.tail.advance(taken - of_buffer);
        if self.tail.is_empty() {
            // An empty slice would still hold the allocation.
            self.tail = Bytes::new();
        }
        Poll::Ready(Ok(()))
    }

    /// Gives the thread's buffer back, and lets go of the tail, which may share a read buffer.
    /// What is unwritten moves to an allocation of its own size.
    pub(super) fn release(&mut self) {
        let is_compact = self.buffer.capacity() <= self.len() + self.len() / 4;
        if !is_compact || !self.tail.is_empty() {
            self.move_to(Vec::with_capacity(self.len()));
        }
    }

    /// The buffer, with the tail in it, for appending.
    fn end(&mut self) -> &mut Vec<u8> {
        if self.buffer.capacity() < BUFFER_BYTES {
            let spare = SPARES.with_borrow_mut(Vec::pop);
            self.move_to(spare.unwrap_or_else(|| Vec::with_capacity(BUFFER_BYTES)));
        }
        if self.written > 0 {
            self.buffer.drain(..mem::take(&mut self.written));
        }
        if !self.tail.is_empty() {
            self.buffer.extend_from_slice(&mem::take(&mut self.tail));
        }
        &mut self.buffer
    }

    fn move_to(&mut self, mut storage: Vec<u8>) {
        storage.extend_from_slice(&self.buffer[mem::take(&mut self.written)..]);
        storage.extend_from_slice(&mem::take(&mut self.tail));
        let mut old = mem::replace(&mut self.buffer, storage);
        if (BUFFER_BYTES..=2 * BUFFER_BYTES).contains(&old.capacity()) {
            old.clear();
            SPARES.with_borrow_mut(|spares| {
                if spares.len() < MAX_SPARES {
                    spares.push(old);
                }
            });
        }
    }
}
