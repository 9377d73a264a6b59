//! WebSocket frames on a socket.
//!
//! A binary message that lies whole in the input is taken here. All else goes to the decoder.

mod decoder;
mod header;
mod input;
mod mask;
mod output;
pub(crate) mod tcp;
mod utf8;

pub(crate) use mask::random_mask;
pub use output::Output;
pub use tokio_tungstenite::tungstenite::protocol::Role;

use crate::wire::error::CloseCode;
use bytes::Bytes;
use decoder::Decoder;
use input::{Input, SHARE_BYTES};
use std::{
    fmt, io,
    pin::Pin,
    task::{Context, Poll, ready},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_tungstenite::tungstenite::protocol::frame::{CloseFrame, Frame};

/// Holds the largest default envelope with its frame header, so that one read is enough.
pub(crate) const BUFFER_BYTES: usize = 68 * 1024;

/// A byte stream on which the HTTP upgrade is done.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin + 'static {
    /// Plain TCP can say that it has no input without being given a buffer.
    fn as_plain_tcp(&self) -> Option<&TcpStream>;
}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Socket for S {
    fn as_plain_tcp(&self) -> Option<&TcpStream> {
        tcp::plain(self)
    }
}

/// A socket, with what was read from it beyond the handshake.
pub(crate) struct Upgraded {
    pub socket: Box<dyn Socket>,
    pub early: Vec<u8>,
    /// How much output the socket itself may keep in memory while it is blocked, as TLS does.
    pub buffers_bytes: u32,
}

impl Upgraded {
    pub(crate) fn new(socket: impl Socket, early: &[u8]) -> Self {
        Self { socket: Box::new(socket), early: early.to_vec(), buffers_bytes: 0 }
    }
}

/// What a transport holds its peer to.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Our own. A client masks its frames, and a server must not.
    pub role: Role,
    /// Larger messages are discarded.
    pub message_bytes: usize,
    /// Larger messages are a [`Fault::TooBig`].
    pub discard_bytes: usize,
    /// How much of a discarded message's start is kept.
    pub head_bytes: usize,
}

/// The outcome of reading one frame, or as much of one as had arrived.
#[derive(Debug, Default)]
pub struct Arrival {
    /// About how many bytes it took on the wire.
    pub wire_bytes: usize,
    /// It began a frame that costs work and no token.
    pub waste: Option<Waste>,
    /// How many more bytes of an oversized message are gone.
    pub discarded: usize,
    /// What it completed.
    pub event: Option<Event>,
}

/// A frame that carries little or nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waste {
    /// A Ping or a Pong, or an empty frame in the middle of a message.
    Filler,
    /// One of very many very small fragments.
    TinyFragment,
}

/// Input after which nothing more can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A frame broke RFC 6455.
    Protocol,
    /// Text was not UTF-8.
    InvalidText,
    /// A message is too large even to discard.
    TooBig,
}

/// Something complete from the peer. After `Close` or `Fault`, only discard input.
#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    /// A binary message within the limit.
    Binary(Bytes),
    /// A text message within the limit.
    Text(Bytes),
    /// The end of a discarded message, whose start is in [`Transport::head`].
    Oversized,
    /// A Ping frame, not yet answered.
    Ping(Bytes),
    /// A Pong frame.
    Pong(Bytes),
    /// A Close frame with its code and reason, not yet answered.
    Close(Option<CloseCode>, String),
    /// Input that ends the connection.
    Fault(Fault),
}

/// One end of a WebSocket.
pub struct Transport {
    socket: Box<dyn Socket>,
    limits: Limits,
    input: Input,
    /// The input holds nothing complete, so the socket is to be read next.
    needs_input: bool,
    /// Exists only while unusual frames arrive.
    decoder: Option<Box<Decoder>>,
    /// The frames that wait for the socket.
    pub output: Output,
    /// A TLS stream may be holding written bytes back.
    needs_flush: bool,
    socket_buffers_bytes: u32,
}

impl Transport {
    /// A transport that holds no buffer yet. `early` is what was read along with the handshake.
    pub fn new(socket: Box<dyn Socket>, early: &[u8], limits: Limits) -> Self {
        Self {
            socket,
            limits,
            input: Input::new(early),
            needs_input: early.is_empty(),
            decoder: None,
            output: Output::default(),
            needs_flush: false,
            socket_buffers_bytes: 0,
        }
    }

    pub(crate) fn from_upgraded(stream: Upgraded, limits: Limits) -> Self {
        let transport = Self::new(stream.socket, &stream.early, limits);
        Self { socket_buffers_bytes: stream.buffers_bytes, ..transport }
    }

    /// The usual case of [`next_arrival`](Self::next_arrival): a whole binary message is next.
    #[inline(always)]
    pub fn next_message(&mut self) -> Option<Bytes> {
        let whole = header::whole_binary(self.input.unread(), self.limits.role)?;
        if whole.payload_bytes > self.limits.message_bytes || self.is_decoding() {
            return None;
        }
        let message = self.input.take_payload(whole.header_bytes, whole.payload_bytes, whole.mask);
        self.needs_input = self.input.unread().is_empty();
        Some(message)
    }

    /// Goes on by at most one frame through what has been read. `None` asks for more input.
    pub fn next_arrival(&mut self) -> Option<Arrival> {
        let only = |event| Arrival { event: Some(event), ..Arrival::default() };
        if let Some(message) = self.next_message() {
            return Some(Arrival { wire_bytes: message.len(), ..only(Event::Binary(message)) });
        }
        let mut arrival = None;
        if !self.input.unread().is_empty() {
            let step = self.decoder.get_or_insert_default().step(&mut self.input, self.limits);
            arrival = step.unwrap_or_else(|fault| Some(only(Event::Fault(fault))));
        }
        self.needs_input = arrival.is_none();
        arrival
    }

    /// True once [`next_arrival`](Self::next_arrival) has asked for more input.
    pub fn needs_input(&self) -> bool {
        self.needs_input
    }

    /// Pending if [`poll_fill`](Self::poll_fill) would be, for less. It cannot always tell.
    #[inline]
    pub(crate) fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<()> {
        match (*self.socket).as_plain_tcp() {
            Some(tcp) => tcp.poll_read_ready(cx).map(drop),
            None => Poll::Ready(()),
        }
    }

    /// Reads at most `limit` bytes from the socket, and returns how many. 0 is the end of input.
    #[inline(always)]
    pub fn poll_fill(&mut self, cx: &mut Context<'_>, limit: usize) -> Poll<io::Result<usize>> {
        let read = ready!(self.input.poll_fill(cx, &mut self.socket, limit))?;
        self.needs_input = false;
        Poll::Ready(Ok(read))
    }

    /// Reads on by at most one frame. `None` is the end of input.
    #[cfg(any(feature = "cli", feature = "internals"))]
    pub fn poll_arrival(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Option<Arrival>>> {
        loop {
            if let Some(arrival) = self.next_arrival() {
                return Poll::Ready(Ok(Some(arrival)));
            }
            if ready!(self.poll_fill(cx, usize::MAX))? == 0 {
                return Poll::Ready(Ok(None));
            }
        }
    }

    /// Throws away input, framed or not, and returns how much. 0 is the end of input.
    pub fn poll_discard(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        self.forget_input();
        let len = ready!(self.poll_fill(cx, usize::MAX))?;
        self.forget_input();
        Poll::Ready(Ok(len))
    }

    /// Lowers the size limit, for the incomplete message too.
    pub(crate) fn keep_at_most(&mut self, message_bytes: usize) {
        self.limits.message_bytes = self.limits.message_bytes.min(message_bytes);
        if let Some(decoder) = &mut self.decoder {
            decoder.keep_at_most(message_bytes);
        }
    }

    /// Raises the size limit, from the next message on.
    #[cfg(feature = "cli")]
    pub(crate) fn allow_at_least(&mut self, message_bytes: usize) {
        if message_bytes > self.limits.message_bytes && !self.is_decoding() {
            self.limits.message_bytes = message_bytes;
        }
    }

    /// Throws away what has been read.
    pub fn forget_input(&mut self) {
        (self.decoder, self.needs_input) = (None, true);
        self.input.consume(self.input.unread().len());
    }

    /// The first bytes of the message that is being discarded, or just was; none if it is text.
    pub fn head(&self) -> &[u8] {
        match &self.decoder {
            Some(decoder) => decoder.head(self.limits),
            None => &[],
        }
    }

    /// Adds a binary message to the output.
    #[cfg(any(feature = "cli", feature = "internals"))]
    pub fn queue_binary(&mut self, payload: &Bytes) {
        match self.next_mask() {
            Some(mask) => self.output.push_masked(payload, mask),
            None => self.output.push_binary(payload),
        }
    }

    /// Adds a Ping to the output.
    #[cfg(any(feature = "cli", feature = "internals"))]
    pub fn queue_ping(&mut self, payload: Bytes) {
        self.queue_frame(Frame::ping(payload));
    }

    /// Adds the answer to a Ping to the output.
    pub fn queue_pong(&mut self, payload: Bytes) {
        self.queue_frame(Frame::pong(payload));
    }

    /// Adds a text message to the output.
    #[cfg(feature = "internals")]
    pub fn queue_text(&mut self, payload: Bytes) {
        use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};
        self.queue_frame(Frame::message(payload, OpCode::Data(Data::Text), true));
    }

    /// Adds the Close frame to the output. Nothing may follow it.
    pub fn queue_close(&mut self, code: Option<CloseCode>, reason: &str) {
        let close = code.map(|code| CloseFrame { code: code.get().into(), reason: reason.into() });
        self.queue_frame(Frame::close(close));
    }

    /// Writes all output.
    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.output.is_empty() {
            ready!(self.output.poll_write(cx, Pin::new(&mut *self.socket)))?;
            self.needs_flush = true;
        }
        if self.needs_flush {
            ready!(Pin::new(&mut *self.socket).poll_flush(cx))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Ends the output and leaves the input open. Closing with unread input would send a reset,
    /// which can destroy the Close frame before the client has read it.
    pub fn poll_half_close(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.socket).poll_shutdown(cx)
    }

    /// Closes the socket, and forgets all input and output.
    pub fn drop_socket(&mut self) {
        self.forget_input();
        self.output = Output::default();
        self.release_buffers();
        (self.socket, self.needs_flush) = (Box::new(tokio::io::empty()), false);
    }

    /// Gives the buffers back to the thread, as far as they are not in use. Call it before waiting.
    #[inline(always)]
    pub fn release_buffers(&mut self) {
        // The output first, because it may share the input's buffer.
        self.output.release();
        self.input.release();
        self.decoder.take_if(|decoder| decoder.is_between_messages());
    }

    /// The memory in use, with at least `reserved` for an incomplete message. It is exact after
    /// [`release_buffers`](Self::release_buffers).
    pub fn held_bytes(&self, reserved: usize) -> usize {
        let in_decoder = self.decoder.as_ref().map_or(0, |decoder| decoder.allocated());
        let in_socket = if self.needs_flush { self.socket_buffers_bytes as usize } else { 0 };
        self.input.allocated() + self.output.allocated() + in_decoder.max(reserved) + in_socket
    }

    /// How much of an incomplete message is kept, and how much that can become.
    pub fn incomplete_message(&self) -> Option<(usize, usize)> {
        self.decoder.as_ref()?.incomplete(self.limits)
    }

    /// How much of the frame that has begun is still to come.
    pub fn missing_from_frame(&self) -> usize {
        self.decoder.as_ref().map_or(0, |decoder| decoder.missing_from_frame())
    }

    fn queue_frame(&mut self, mut frame: Frame) {
        frame.header_mut().mask = self.next_mask();
        self.output.push_frame(frame);
    }

    fn next_mask(&self) -> Option<[u8; 4]> {
        (self.limits.role == Role::Client).then(random_mask)
    }

    fn is_decoding(&self) -> bool {
        self.decoder.as_ref().is_some_and(|decoder| !decoder.is_between_messages())
    }
}

/// The memory that a message of this size can keep alive, because it shares a read buffer.
pub(crate) fn memory_behind(message_bytes: usize) -> usize {
    if message_bytes >= SHARE_BYTES { message_bytes.max(BUFFER_BYTES) } else { message_bytes }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport").field("unwritten", &self.output.len()).finish_non_exhaustive()
    }
}
