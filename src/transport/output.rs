//! Frames that wait for the socket.

use super::{Socket, buffer::Buffer};
use bytes::{Buf, Bytes};
use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};
use tokio_tungstenite::tungstenite::protocol::frame::{
    FrameHeader,
    coding::{Data, OpCode},
};

/// From this size on, a vectored write costs less than a copy.
const WRITE_IN_PLACE: usize = 8 * 1024;

/// Frames are built here and not in the codec, which would copy each payload once more.
#[derive(Debug, Default)]
pub(super) struct Output {
    pub buffer: Buffer,
    /// A large payload that is written from where it lies, after `before_large` bytes of the buffer.
    large: Bytes,
    before_large: usize,
}

impl Output {
    pub(super) fn len(&self) -> usize {
        self.buffer.unread().len() + self.large.len()
    }

    /// `vectored` says whether the socket writes several slices at once.
    pub(super) fn push(&mut self, kind: Data, payload: Bytes, vectored: bool) {
        let in_place = vectored && payload.len() >= WRITE_IN_PLACE && self.large.is_empty();
        let copied = if in_place { &[][..] } else { &payload };
        let header = FrameHeader { opcode: OpCode::Data(kind), ..FrameHeader::default() };
        let buffer = self.buffer.back();
        buffer.reserve_exact(header.len(payload.len() as u64) + copied.len());
        header.format(payload.len() as u64, buffer).expect("a Vec grows");
        buffer.extend_from_slice(copied);
        if in_place {
            (self.before_large, self.large) = (buffer.len(), payload);
        }
    }

    /// Writes once, and forgets what the socket took.
    pub(super) fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        socket: Pin<&mut dyn Socket>,
    ) -> Poll<io::Result<()>> {
        let (before, after) = self.buffer.unread().split_at(self.before_large);
        let written = ready!(match self.large.is_empty() {
            true => socket.poll_write(cx, after),
            false =>
                socket.poll_write_vectored(cx, &[before, &self.large, after].map(IoSlice::new)),
        })?;
        if written == 0 {
            return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
        }
        let of_large = written.saturating_sub(self.before_large).min(self.large.len());
        self.before_large = self.before_large.saturating_sub(written);
        self.buffer.consume(written - of_large);
        self.large.advance(of_large);
        if self.large.is_empty() {
            // An empty slice would still hold the allocation.
            self.large = Bytes::new();
        }
        Poll::Ready(Ok(()))
    }
}
