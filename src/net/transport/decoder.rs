//! Takes every frame but a whole binary message, piece by piece as it arrives.
//!
//! tungstenite reads the headers. Its own stream cannot join the fragments for us: its size limit
//! ends the connection, and its buffers grow to twice a message and never shrink.

use super::{
    Arrival, Event, Fault, Limits, Role, Waste, input::Input, mask::unmask, utf8::Utf8Check,
};
use crate::wire::error::CloseCode;
use bytes::Bytes;
use std::{io::Cursor, mem};
use tokio_tungstenite::tungstenite::protocol::frame::{
    FrameHeader,
    coding::{Control, Data, OpCode},
};

const MAX_CONTROL_PAYLOAD: u64 = 125;
/// A message may have this many fragments of any size. Beyond them, tiny ones are waste.
const FREE_FRAGMENTS: u32 = 256;
const TINY_BYTES: u64 = 32;

#[derive(Debug, Default)]
pub(super) struct Decoder {
    message: Option<Message>,
    /// The message so far. Of one that is oversized it is the start, which outlives the message.
    payload: Vec<u8>,
}

#[derive(Debug)]
struct Message {
    /// The sum of its frames' announced lengths.
    size: u64,
    /// How much of that has come.
    received: u64,
    /// How much of that has been reported as discarded.
    reported: u64,
    frames: u32,
    /// The latest frame's, rotated so that its first byte belongs to the next byte of input.
    mask: [u8; 4],
    has_final_frame: bool,
    text: Option<Utf8Check>,
}

impl Decoder {
    /// Consumes at most one frame. `None` asks for more input.
    pub(super) fn step(
        &mut self,
        input: &mut Input,
        limits: Limits,
    ) -> Result<Option<Arrival>, Fault> {
        let (before, mut arrival) = (input.unread().len(), Arrival::default());
        if self.missing_from_frame() == 0 {
            let mut cursor = Cursor::new(input.unread());
            let parsed = FrameHeader::parse(&mut cursor).map_err(|_| Fault::Protocol)?;
            let Some((header, len)) = parsed else { return Ok(None) };
            let (header_bytes, mask) = (cursor.position() as usize, header.mask);
            let has_reserved_bits = header.rsv1 || header.rsv2 || header.rsv3;
            if has_reserved_bits || mask.is_some() != (limits.role == Role::Server) {
                return Err(Fault::Protocol);
            }
            match header.opcode {
                OpCode::Data(kind) => {
                    arrival.waste =
                        self.begin_frame(kind, header.is_final, len, mask.unwrap_or_default())?
                }
                OpCode::Control(kind) if header.is_final && len <= MAX_CONTROL_PAYLOAD => {
                    if before < header_bytes + len as usize {
                        return Ok(None);
                    }
                    let payload = input.take_payload(header_bytes, len as usize, mask);
                    return control_frame(kind, payload).map(Some);
                }
                OpCode::Control(_) => return Err(Fault::Protocol),
            }
            input.consume(header_bytes);
        } else if before == 0 {
            return Ok(None);
        }
        self.take_payload(input, limits, &mut arrival)?;
        arrival.wire_bytes = before - input.unread().len();
        Ok(Some(arrival))
    }

    pub(super) fn head(&self, limits: Limits) -> &[u8] {
        match &self.message {
            Some(Message { text: Some(_), .. }) => &[],
            _ => &self.payload[..self.payload.len().min(limits.head_bytes)],
        }
    }

    pub(super) fn is_between_messages(&self) -> bool {
        self.message.is_none()
    }

    pub(super) fn missing_from_frame(&self) -> usize {
        self.message.as_ref().map_or(0, |message| (message.size - message.received) as usize)
    }

    pub(super) fn keep_at_most(&mut self, bytes: usize) {
        keep(&mut self.payload, &[], bytes);
    }

    pub(super) fn allocated(&self) -> usize {
        self.payload.capacity()
    }

    /// How much of the incomplete message is kept, and how much that can become.
    pub(super) fn incomplete(&self, limits: Limits) -> Option<(usize, usize)> {
        let message = self.message.as_ref()?;
        (!message.is_oversized(limits)).then(|| (self.payload.len(), message.most_bytes(limits)))
    }

    /// A message's first and last frame come with its token, so only those between can be waste.
    fn begin_frame(
        &mut self,
        kind: Data,
        is_final: bool,
        len: u64,
        mask: [u8; 4],
    ) -> Result<Option<Waste>, Fault> {
        match (kind, &mut self.message) {
            (Data::Binary | Data::Text, None) => {
                self.payload = Vec::new();
                self.message = Some(Message {
                    size: len,
                    received: 0,
                    reported: 0,
                    frames: 1,
                    mask,
                    has_final_frame: is_final,
                    text: (kind == Data::Text).then(Utf8Check::default),
                });
                Ok(None)
            }
            (Data::Continue, Some(message)) => {
                message.size = message.size.saturating_add(len);
                message.frames = message.frames.saturating_add(1);
                (message.mask, message.has_final_frame) = (mask, is_final);
                Ok(match len {
                    _ if is_final => None,
                    0 => Some(Waste::Filler),
                    1..TINY_BYTES if message.frames > FREE_FRAGMENTS => Some(Waste::TinyFragment),
                    _ => None,
                })
            }
            _ => Err(Fault::Protocol),
        }
    }

    fn take_payload(
        &mut self,
        input: &mut Input,
        limits: Limits,
        arrival: &mut Arrival,
    ) -> Result<(), Fault> {
        let len = self.missing_from_frame().min(input.unread().len());
        let message = self.message.as_mut().expect("a frame has begun");
        let piece = &mut input.unread_mut()[..len];
        let most = if message.is_oversized(limits) {
            limits.head_bytes
        } else {
            message.most_bytes(limits)
        };
        let kept = len.min(most.saturating_sub(self.payload.len()));
        // Text is checked from its first byte, because any later fragment may make it oversized.
        unmask(&mut piece[..if message.text.is_some() { len } else { kept }], message.mask);
        keep(&mut self.payload, &piece[..kept], most);
        if message.size > limits.discard_bytes as u64 {
            return Err(Fault::TooBig);
        }
        message.mask.rotate_left(len % 4);
        message.received += len as u64;
        let is_whole = message.has_final_frame && message.received == message.size;
        if let Some(text) = &mut message.text
            && !text.accepts(piece, is_whole)
        {
            return Err(Fault::InvalidText);
        }
        input.consume(len);
        if message.is_oversized(limits) {
            arrival.discarded =
                (message.received - mem::replace(&mut message.reported, message.received)) as usize;
        }
        if let Some(message) = self.message.take_if(|_| is_whole) {
            arrival.event = Some(self.finish(&message, limits));
        }
        Ok(())
    }

    fn finish(&mut self, message: &Message, limits: Limits) -> Event {
        let mut whole = || Bytes::from(mem::take(&mut self.payload).into_boxed_slice());
        match (message.is_oversized(limits), message.text.is_some()) {
            (false, false) => Event::Binary(whole()),
            (false, true) => Event::Text(whole()),
            (true, false) => Event::Oversized,
            (true, true) => {
                self.payload.clear();
                Event::Oversized
            }
        }
    }
}

impl Message {
    fn is_oversized(&self, limits: Limits) -> bool {
        self.size > limits.message_bytes as u64
    }

    fn most_bytes(&self, limits: Limits) -> usize {
        if self.has_final_frame { self.size as usize } else { limits.message_bytes }
    }
}

/// Appends `piece`. The allocation follows what has really come, and never exceeds `most`.
fn keep(payload: &mut Vec<u8>, piece: &[u8], most: usize) {
    let needed = payload.len() + piece.len();
    if payload.capacity() > most {
        payload.truncate(most);
        payload.shrink_to(most);
    } else if needed > payload.capacity() {
        let grown = payload.capacity() + payload.capacity() / 2;
        payload.reserve_exact(grown.clamp(needed, most) - payload.len());
    }
    payload.extend_from_slice(piece);
}

fn control_frame(kind: Control, payload: Bytes) -> Result<Arrival, Fault> {
    let event = match (kind, payload.split_first_chunk()) {
        (Control::Ping, _) => Some(Event::Ping(payload)),
        (Control::Pong, _) => Some(Event::Pong(payload)),
        (Control::Close, None) if payload.is_empty() => Some(Event::Close(None, String::new())),
        (Control::Close, Some((&code, reason))) => {
            let reason = str::from_utf8(reason).map_err(|_| Fault::InvalidText)?;
            let code = CloseCode::new(u16::from_be_bytes(code)).ok_or(Fault::Protocol)?;
            Some(Event::Close(Some(code), reason.into()))
        }
        (Control::Close | Control::Reserved(_), _) => return Err(Fault::Protocol),
    };
    Ok(Arrival {
        waste: (kind != Control::Close).then_some(Waste::Filler),
        event,
        ..Arrival::default()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: Limits =
        Limits { role: Role::Server, message_bytes: 10, discard_bytes: 100, head_bytes: 4 };

    /// A frame with a mask of zeros.
    fn frame(first: u8, payload: &[u8]) -> Input {
        Input::new(&[&[first, 0x80 | payload.len() as u8, 0, 0, 0, 0], payload].concat())
    }

    #[test]
    fn a_fragment_that_crosses_the_limit_loses_the_earlier_ones_too() {
        let mut decoder = Decoder::default();
        let first = decoder.step(&mut frame(0x02, b"abcdef"), LIMITS).unwrap().unwrap();
        assert_eq!((first.discarded, decoder.incomplete(LIMITS)), (0, Some((6, 10))));
        let last = decoder.step(&mut frame(0x80, b"ghijkl"), LIMITS).unwrap().unwrap();
        assert_eq!((last.discarded, last.event), (12, Some(Event::Oversized)));
        assert_eq!((decoder.head(LIMITS), decoder.allocated()), (&b"abcd"[..], 4));
    }

    #[test]
    fn faults_are_found_in_frames_that_are_discarded() {
        for (mut input, fault) in [
            (frame(0x82, &[0; 101]), Fault::TooBig),
            (frame(0x81, &[0xff; 11]), Fault::InvalidText),
            (frame(0xc2, &[0; 11]), Fault::Protocol),
            (frame(0x80, &[0; 11]), Fault::Protocol),
        ] {
            assert_eq!(Decoder::default().step(&mut input, LIMITS).unwrap_err(), fault);
        }
    }
}
