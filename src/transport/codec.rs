//! tokio-tungstenite, fed by the gate.
//!
//! Its buffers never shrink, but between messages it holds nothing that belongs to a connection.
//! So each thread keeps two spares, and a quiet connection has none.

use super::{BUFFER_BYTES, input::Input};
use futures_util::{FutureExt, StreamExt};
use std::{
    cell::Cell,
    io, mem,
    pin::Pin,
    task::{Context, Poll},
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Error, Message,
        protocol::{Role, WebSocketConfig},
    },
};

/// tungstenite zeroes this much before every read, so small frames get a codec with small steps.
/// These reads cost no system call.
const READ_STEPS: [usize; 2] = [1024, 16 * 1024];

thread_local! {
    static SPARES: [Cell<Option<Box<Codec>>>; 2] = const { [Cell::new(None), Cell::new(None)] };
}

#[derive(Debug)]
pub(super) struct Codec {
    stream: WebSocketStream<Pipe>,
    /// Its index in `READ_STEPS` and `SPARES`.
    size_class: usize,
    largest_message: usize,
}

impl Codec {
    /// A codec that suits a frame of which `len` bytes have arrived.
    pub(super) fn borrow(len: usize) -> Box<Self> {
        let size_class = usize::from(len > 2 * READ_STEPS[0]);
        SPARES.with(|spares| spares[size_class].take()).unwrap_or_else(|| {
            // The gate enforces the sizes.
            let config = WebSocketConfig::default()
                .read_buffer_size(READ_STEPS[size_class])
                .max_message_size(None)
                .max_frame_size(None);
            let stream =
                WebSocketStream::from_raw_socket(Pipe::default(), Role::Server, Some(config));
            Box::new(Self {
                stream: stream.now_or_never().expect("there is no handshake to wait for"),
                size_class,
                largest_message: 0,
            })
        })
    }

    /// Only for a codec that is between messages and has seen neither an error nor a Close.
    pub(super) fn give_back(self: Box<Self>) {
        if self.largest_message <= BUFFER_BYTES {
            SPARES.with(|spares| spares[self.size_class].set(Some(self)));
        }
    }

    /// Consumes `len` bytes of `input`, which end no later than a frame does.
    pub(super) fn feed(&mut self, input: &mut Input, len: usize) -> Result<Option<Message>, Error> {
        let pipe = self.stream.get_mut();
        mem::swap(&mut pipe.input, input);
        pipe.allowed = len;
        let message = self.stream.next().now_or_never().flatten().transpose();
        mem::swap(&mut self.stream.get_mut().input, input);

        if let Ok(Some(message)) = &message {
            self.largest_message = self.largest_message.max(message.len());
        }
        message
    }
}

/// The codec's view of the socket. Nothing waits on it: the transport polls the real one.
#[derive(Debug, Default)]
struct Pipe {
    input: Input,
    allowed: usize,
}

impl AsyncRead for Pipe {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let len = self.allowed.min(into.remaining());
        if len == 0 {
            return Poll::Pending;
        }
        into.put_slice(&self.input.unread()[..len]);
        self.input.consume(len);
        self.allowed -= len;
        Poll::Ready(Ok(()))
    }
}

/// Discards the codec's own Pongs: the transport's user puts one in its place among the replies.
impl AsyncWrite for Pipe {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
