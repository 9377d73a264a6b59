//! WebSocket frames on a socket: the size gate, tokio-tungstenite behind it, and batched writes.

mod buffer;
mod codec;
mod gate;
mod output;
mod utf8;

pub use gate::Fault;

use crate::error::CloseCode;
use buffer::{BUFFER_BYTES, Buffer};
use bytes::{BufMut, Bytes};
use codec::Codec;
use gate::{Gate, Step};
use output::Output;
use std::{
    fmt, io,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio_tungstenite::tungstenite::{
    self, Message,
    protocol::frame::{CloseFrame, Frame, coding::Data},
};

/// Output is written once this much has gathered, even if more input is waiting.
const BATCH_BYTES: usize = 32 * 1024;
const MAX_HEADER_BYTES: usize = 14;

/// A byte stream on which the HTTP upgrade is done.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Socket for S {}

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

/// The outcome of reading one frame, or as much of one as had arrived.
#[derive(Debug, Default)]
pub struct Arrival {
    /// How many bytes it took on the wire.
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
    /// A Close frame, not yet answered.
    Close(Option<CloseCode>),
    /// Input that ends the connection.
    Fault(Fault),
}

/// The server's end of a WebSocket.
pub struct Transport {
    socket: Box<dyn Socket>,
    gate: Gate,
    codec: Option<Box<Codec>>,
    input: Buffer,
    output: Output,
    /// A TLS stream may be holding written bytes back.
    needs_flush: bool,
}

impl Transport {
    /// A transport that holds no buffer yet.
    pub fn new(socket: Box<dyn Socket>, limits: Limits) -> Self {
        let (input, output) = Default::default();
        Self { socket, gate: Gate::new(limits), codec: None, input, output, needs_flush: false }
    }

    /// Reads on by at most one frame. `None` is the end of input.
    pub fn poll_arrival(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Option<Arrival>>> {
        loop {
            if !self.input.unread().is_empty() {
                let arrival = match self.gate.step(self.input.unread()) {
                    Ok(step) => step.map(|step| self.take(step)),
                    Err(fault) => {
                        // It may hold fragments, which must not reach another connection.
                        self.codec = None;
                        Some(Arrival { event: Some(Event::Fault(fault)), ..Arrival::default() })
                    }
                };
                if arrival.is_some() {
                    return Poll::Ready(Ok(arrival));
                }
            }
            if ready!(self.poll_fill(cx))? == 0 {
                return Poll::Ready(Ok(None));
            }
        }
    }

    /// Throws away input, framed or not, and returns how much. 0 is the end of input.
    pub fn poll_discard(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        self.codec = None;
        self.input.consume(self.input.unread().len());
        let len = ready!(self.poll_fill(cx))?;
        self.input.consume(len);
        Poll::Ready(Ok(len))
    }

    /// The first bytes of the message that is being discarded, or just was; none if it is text.
    pub fn head(&self) -> &[u8] {
        self.gate.head()
    }

    /// Adds a binary message to the output.
    pub fn queue_binary(&mut self, payload: Bytes) {
        self.output.push(Data::Binary, payload, self.socket.is_write_vectored());
    }

    /// Adds a text message to the output.
    #[cfg(feature = "internals")]
    pub fn queue_text(&mut self, payload: Bytes) {
        self.output.push(Data::Text, payload, self.socket.is_write_vectored());
    }

    /// Adds the Close frame to the output. Nothing may follow it.
    pub fn queue_close(&mut self, code: Option<CloseCode>, reason: &'static str) {
        let frame = Frame::close(
            code.map(|code| CloseFrame { code: code.get().into(), reason: reason.into() }),
        );
        frame.format(self.output.buffer.back()).expect("a Vec grows");
    }

    /// How many bytes of output the socket has not taken.
    pub fn unwritten(&self) -> usize {
        self.output.len()
    }

    /// True while the output is too small to be worth a system call of its own.
    pub fn has_room(&self) -> bool {
        self.unwritten() < BATCH_BYTES
    }

    /// Writes all output.
    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.unwritten() > 0 {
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

    /// Gives up the codec and the buffers, as far as they are not in use. Call it before waiting.
    pub fn rest(&mut self) {
        self.gate.rest();
        self.input.rest();
        self.output.buffer.rest();
        if let Some(codec) = self.codec.take_if(|_| !self.gate.codec_is_busy()) {
            codec.give_back();
        }
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        pin!(self.socket.read_buf(&mut self.input.back().limit(BUFFER_BYTES - MAX_HEADER_BYTES)))
            .poll(cx)
    }

    fn take(&mut self, step: Step) -> Arrival {
        let event = if step.discard {
            self.input.consume(step.len);
            if step.abandons_fragments {
                self.codec = None;
            }
            step.ends_message.then_some(Event::Oversized)
        } else {
            self.decode(step.len)
        };
        Arrival { wire_bytes: step.len, filler: step.filler, discarded: step.lost, event }
    }

    fn decode(&mut self, len: usize) -> Option<Event> {
        let codec = self.codec.get_or_insert_with(|| Codec::borrow(len));
        let last_event = match codec.feed(&mut self.input, len, &mut self.output.buffer) {
            Ok(Some(Message::Binary(payload))) => return Some(Event::Binary(payload)),
            Ok(Some(Message::Text(text))) => return Some(Event::Text(text.into())),
            Ok(Some(Message::Close(frame))) => {
                Event::Close(frame.and_then(|frame| CloseCode::new(frame.code.into())))
            }
            Ok(_) => return None,
            Err(tungstenite::Error::Utf8(_)) => Event::Fault(Fault::InvalidText),
            Err(_) => Event::Fault(Fault::Protocol),
        };
        // A codec that has closed or failed must never serve another connection.
        self.codec = None;
        Some(last_event)
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport").field("unwritten", &self.unwritten()).finish_non_exhaustive()
    }
}
