//! WebSocket frames on a socket.
//!
//! A whole binary message in one frame is unmasked here. Every other frame passes the size gate, and
//! goes to tokio-tungstenite if it fits.

mod codec;
mod decoder;
mod gate;
mod header;
mod input;
mod mask;
mod output;
mod utf8;

pub use gate::Fault;
pub use output::Output;

use crate::error::CloseCode;
use bytes::Bytes;
use decoder::Decoder;
use header::{MAX_HEADER_BYTES, Start};
use input::{Input, SMALL_BYTES};
use std::{
    fmt, io,
    pin::Pin,
    task::{Context, Poll, ready},
};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_tungstenite::tungstenite::protocol::frame::{CloseFrame, Frame};

/// Holds the largest default envelope with its frame header, so that one read is enough.
const BUFFER_BYTES: usize = 68 * 1024;

/// A byte stream on which the HTTP upgrade is done.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Socket for S {}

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

/// The sizes that the gate enforces.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Larger messages are discarded.
    pub message_bytes: usize,
    /// Larger messages are a [`Fault::TooBig`].
    pub discard_bytes: usize,
    /// How much of a discarded message's start is kept.
    pub head_bytes: usize,
}

/// How much one read may take from the socket.
#[derive(Clone, Copy, Debug)]
pub enum ReadSize {
    /// As much as fits the buffer.
    Full,
    /// The rest of the message that has begun, or else a little, so that next to nothing is left over.
    OneMessage,
}

/// The outcome of reading one frame, or as much of one as had arrived.
#[derive(Debug, Default)]
pub struct Arrival {
    /// About how many bytes it took on the wire.
    pub wire_bytes: usize,
    /// It began a control frame or an empty frame.
    pub filler: bool,
    /// How many payload bytes it made the gate discard.
    pub discarded: usize,
    /// What it completed.
    pub event: Option<Event>,
}

/// Something complete from the client. After `Close` or `Fault`, only discard input.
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
    /// A Close frame, not yet answered.
    Close(Option<CloseCode>),
    /// Input that ends the connection.
    Fault(Fault),
}

/// The server's end of a WebSocket.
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
    #[inline]
    pub fn next_message(&mut self) -> Option<Bytes> {
        match self.classify_input() {
            Start::WholeBinary { header_bytes, payload_bytes, mask }
                if self.input.unread().len() >= header_bytes + payload_bytes =>
            {
                self.input.consume(header_bytes);
                Some(self.input.take_payload(payload_bytes, mask))
            }
            _ => None,
        }
    }

    /// Goes on by at most one frame through what has been read. `None` asks for more input.
    pub fn next_arrival(&mut self) -> Option<Arrival> {
        let arrival = if self.classify_input() == Start::Other {
            let decoder = self.decoder.get_or_insert_with(|| Box::new(Decoder::new(self.limits)));
            decoder.next_arrival(&mut self.input)
        } else {
            self.next_message().map(|message| Arrival {
                wire_bytes: message.len(),
                event: Some(Event::Binary(message)),
                ..Arrival::default()
            })
        };
        self.needs_input = arrival.is_none();
        arrival
    }

    /// True once [`next_arrival`](Self::next_arrival) has asked for more input.
    pub fn needs_input(&self) -> bool {
        self.needs_input
    }

    /// Reads from the socket, and returns how much. 0 is the end of input.
    pub fn poll_fill(&mut self, cx: &mut Context<'_>, size: ReadSize) -> Poll<io::Result<usize>> {
        let frame_bytes = self.incomplete_frame_bytes();
        let received = self.input.unread().len();
        let limit = match (size, frame_bytes) {
            (ReadSize::Full, _) => usize::MAX,
            (ReadSize::OneMessage, Some(frame_bytes)) => frame_bytes - received,
            (ReadSize::OneMessage, None) if self.is_decoding() => 8 * SMALL_BYTES,
            (ReadSize::OneMessage, None) => SMALL_BYTES - MAX_HEADER_BYTES,
        };
        let read = ready!(self.input.poll_fill(cx, &mut self.socket, frame_bytes, limit))?;
        self.needs_input = false;
        Poll::Ready(Ok(read))
    }

    /// Reads on by at most one frame. `None` is the end of input.
    #[cfg(feature = "internals")]
    pub fn poll_arrival(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Option<Arrival>>> {
        loop {
            if let Some(arrival) = self.next_arrival() {
                return Poll::Ready(Ok(Some(arrival)));
            }
            if ready!(self.poll_fill(cx, ReadSize::Full))? == 0 {
                return Poll::Ready(Ok(None));
            }
        }
    }

    /// Throws away input, framed or not, and returns how much. 0 is the end of input.
    pub fn poll_discard(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        self.decoder = None;
        self.input.consume(self.input.unread().len());
        let len = ready!(self.poll_fill(cx, ReadSize::Full))?;
        self.input.consume(len);
        Poll::Ready(Ok(len))
    }

    /// The first bytes of the message that is being discarded, or just was; none if it is text.
    pub fn head(&self) -> &[u8] {
        match &self.decoder {
            Some(decoder) => decoder.head(),
            None => &[],
        }
    }

    /// Adds the answer to a Ping to the output.
    pub fn queue_pong(&mut self, payload: Bytes) {
        self.output.push_frame(Frame::pong(payload));
    }

    /// Adds a text message to the output.
    #[cfg(feature = "internals")]
    pub fn queue_text(&mut self, payload: Bytes) {
        use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};
        self.output.push_frame(Frame::message(payload, OpCode::Data(Data::Text), true));
    }

    /// Adds the Close frame to the output. Nothing may follow it.
    pub fn queue_close(&mut self, code: Option<CloseCode>, reason: &'static str) {
        let close = code.map(|code| CloseFrame { code: code.get().into(), reason: reason.into() });
        self.output.push_frame(Frame::close(close));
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
        *self = Self::new(Box::new(tokio::io::empty()), &[], self.limits);
    }

    /// Gives the codec and the buffers back to the thread, as far as they are not in use. Call it
    /// before waiting.
    pub fn release_buffers(&mut self) {
        // The output first, because it may share the input's buffer.
        self.output.release();
        self.input.release(self.incomplete_frame_bytes());
        if let Some(decoder) = &mut self.decoder {
            decoder.release_codec();
            if decoder.is_between_messages() {
                self.decoder = None;
            }
        }
    }

    /// The memory in use. It is exact after [`release_buffers`](Self::release_buffers).
    pub fn held_bytes(&self) -> usize {
        let in_decoder = self.decoder.as_ref().map_or(0, |decoder| decoder.held_bytes());
        let in_socket = if self.needs_flush { self.socket_buffers_bytes as usize } else { 0 };
        self.input.allocated() + self.output.allocated() + in_decoder + in_socket
    }

    /// True if a message has begun, and the rest of it is up to the client.
    pub fn holds_part_of_a_message(&self) -> bool {
        self.needs_input && (self.is_decoding() || !self.input.unread().is_empty())
    }

    /// True if going on means taking memory for a message that may be large.
    pub fn begins_large_message(&self) -> bool {
        let unread = self.input.unread();
        match self.classify_input() {
            Start::Other => !self.is_decoding() && !header::is_control(unread),
            _ => {
                let frame_bytes = self.incomplete_frame_bytes().unwrap_or(0);
                unread.len() <= SMALL_BYTES && frame_bytes > SMALL_BYTES
            }
        }
    }

    fn is_decoding(&self) -> bool {
        self.decoder.as_ref().is_some_and(|decoder| !decoder.is_between_messages())
    }

    #[inline]
    fn classify_input(&self) -> Start {
        if self.is_decoding() {
            return Start::Other;
        }
        let max_payload = self.limits.message_bytes.min(BUFFER_BYTES - MAX_HEADER_BYTES);
        header::classify(self.input.unread(), max_payload)
    }

    /// The size of the whole binary frame of which the input holds only a part.
    fn incomplete_frame_bytes(&self) -> Option<usize> {
        match self.classify_input() {
            Start::WholeBinary { header_bytes, payload_bytes, .. }
                if self.input.unread().len() < header_bytes + payload_bytes =>
            {
                Some(header_bytes + payload_bytes)
            }
            _ => None,
        }
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport").field("unwritten", &self.output.len()).finish_non_exhaustive()
    }
}
