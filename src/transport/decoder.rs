//! The way of every frame but a whole binary message: through the gate, and then the codec.

use super::{Arrival, BUFFER_BYTES, Event, Fault, Limits, codec::Codec, gate::Gate, input::Input};
use crate::error::CloseCode;
use tokio_tungstenite::tungstenite::{self, Message};

#[derive(Debug)]
pub(super) struct Decoder {
    gate: Gate,
    codec: Option<Box<Codec>>,
}

impl Decoder {
    pub(super) fn new(limits: Limits) -> Self {
        Self { gate: Gate::new(limits), codec: None }
    }

    /// Consumes at most one frame. `None` asks for more input.
    pub(super) fn next_arrival(&mut self, input: &mut Input) -> Option<Arrival> {
        if input.unread().is_empty() {
            return None;
        }
        let step = match self.gate.step(input.unread()) {
            Ok(step) => step?,
            Err(fault) => {
                // It may hold fragments, which must not reach another connection.
                self.codec = None;
                return Some(Arrival { event: Some(Event::Fault(fault)), ..Arrival::default() });
            }
        };
        let event = if step.discard {
            input.consume(step.len);
            if step.abandons_fragments {
                self.codec = None;
            }
            step.ends_message.then_some(Event::Oversized)
        } else {
            self.decode(input, step.len)
        };
        Some(Arrival { wire_bytes: step.len, filler: step.filler, discarded: step.lost, event })
    }

    pub(super) fn head(&self) -> &[u8] {
        self.gate.head()
    }

    pub(super) fn is_between_messages(&self) -> bool {
        self.gate.is_between_messages()
    }

    /// An estimate: the codec's own buffer, the frame that it reserves, and the fragments so far.
    pub(super) fn held_bytes(&self) -> usize {
        if self.codec.is_some() { BUFFER_BYTES + 2 * self.gate.announced_bytes() } else { 0 }
    }

    /// Gives the codec back to the thread, unless it holds part of a message.
    pub(super) fn release_codec(&mut self) {
        if !self.gate.codec_is_busy()
            && let Some(codec) = self.codec.take()
        {
            codec.give_back();
        }
    }

    fn decode(&mut self, input: &mut Input, len: usize) -> Option<Event> {
        let codec = self.codec.get_or_insert_with(|| Codec::borrow(len));
        let last_event = match codec.feed(input, len) {
            Ok(Some(Message::Binary(payload))) => return Some(Event::Binary(payload)),
            Ok(Some(Message::Text(text))) => return Some(Event::Text(text.into())),
            Ok(Some(Message::Ping(payload))) => return Some(Event::Ping(payload)),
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
