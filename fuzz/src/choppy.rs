//! The socket under our transport.

use bytes::{Buf, Bytes};
use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll},
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A socket that moves a few bytes at a time, often waits, and keeps the output.
pub struct Choppy {
    pub input: Bytes,
    pub output: Arc<Mutex<Vec<u8>>>,
    pub chunks: [usize; 4],
    pub turn: usize,
}

impl Choppy {
    fn next_chunk(&mut self) -> Poll<usize> {
        self.turn += 1;
        if self.turn.is_multiple_of(3) {
            Poll::Pending
        } else {
            Poll::Ready(self.chunks[self.turn % 4])
        }
    }
}

impl AsyncRead for Choppy {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.next_chunk().map(|chunk| {
            let len = chunk.min(self.input.len()).min(into.remaining());
            into.put_slice(&self.input[..len]);
            // `split_to` would free the input at its end, which would hide as much growth.
            self.input.advance(len);
            Ok(())
        })
    }
}

impl AsyncWrite for Choppy {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.next_chunk().map(|chunk| {
            let mut written = 0;
            for slice in slices {
                let taken = &slice[..slice.len().min(chunk - written)];
                self.output.lock().unwrap().extend_from_slice(taken);
                written += taken.len();
            }
            Ok(written)
        })
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
