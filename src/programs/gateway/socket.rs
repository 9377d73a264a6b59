//! An open WebSocket to the upstream. It reads and writes at once, so neither side can block the other.

use super::frames::{self, Decoder, Event};
use crate::CloseCode;
use bytes::{Buf, Bytes};
use std::{
    future::poll_fn,
    io,
    mem::{self, MaybeUninit},
    pin::Pin,
    task::{Context, Poll, ready},
};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

const READ_BYTES: usize = 32 * 1024;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

pub struct Socket {
    pub decoder: Decoder,
    stream: Box<dyn Stream>,
    output: Bytes,
    /// TLS may hold output of its own.
    is_flushed: bool,
}

pub enum Progress {
    Wrote,
    Read {
        /// More is most likely waiting.
        filled_buffer: bool,
    },
}

impl Socket {
    pub fn new(stream: Box<dyn Stream>, decoder: Decoder) -> Self {
        Self { decoder, stream, output: Bytes::new(), is_flushed: true }
    }

    pub fn queue(&mut self, frame: Vec<u8>) {
        self.is_flushed = false;
        if self.output.is_empty() {
            self.output = frame.into();
        } else {
            let mut output = Vec::from(mem::take(&mut self.output));
            output.extend_from_slice(&frame);
            self.output = output.into();
        }
    }

    pub fn queued_bytes(&self) -> usize {
        self.output.len()
    }

    pub fn is_flushed(&self) -> bool {
        self.is_flushed
    }

    /// Writes some of what is queued, or feeds the decoder. Cancelling it loses nothing.
    pub async fn make_progress(&mut self) -> io::Result<Progress> {
        poll_fn(|cx| {
            // A failed write is left for the read to report, after the upstream's last words.
            if !self.is_flushed
                && let Poll::Ready(Ok(())) = self.poll_write(cx)
            {
                return Poll::Ready(Ok(Progress::Wrote));
            }
            self.poll_read(cx)
        })
        .await
    }

    /// Sends a Close frame behind what is queued, and waits for the upstream's own.
    pub async fn close(mut self, code: CloseCode) -> io::Result<()> {
        self.queue(frames::close(code));
        loop {
            match self.decoder.next_event() {
                Ok(Some(Event::Close(_))) | Err(_) => return self.shut_down().await,
                Ok(Some(_)) => {}
                Ok(None) => _ = self.make_progress().await?,
            }
        }
    }

    /// Answers the upstream's Close frame.
    pub async fn answer_close(mut self, code: CloseCode) -> io::Result<()> {
        self.queue(frames::close(code));
        self.shut_down().await
    }

    async fn shut_down(mut self) -> io::Result<()> {
        self.stream.write_all(&self.output).await?;
        self.stream.shutdown().await
    }

    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.output.is_empty() {
            ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
            self.is_flushed = true;
            return Poll::Ready(Ok(()));
        }
        match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.output))? {
            0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
            written => self.output.advance(written),
        }
        if self.output.is_empty() {
            self.output = Bytes::new();
            self.is_flushed = Pin::new(&mut self.stream).poll_flush(cx)?.is_ready();
        }
        Poll::Ready(Ok(()))
    }

    /// Reads onto the stack, so that an idle socket needs no buffer.
    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Progress>> {
        let mut space = [MaybeUninit::uninit(); READ_BYTES];
        let mut buffer = ReadBuf::uninit(&mut space);
        ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buffer))?;
        if buffer.filled().is_empty() {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        self.decoder.feed(buffer.filled());
        Poll::Ready(Ok(Progress::Read { filled_buffer: buffer.remaining() == 0 }))
    }
}
