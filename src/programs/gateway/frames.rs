//! The client's side of RFC 6455, on tungstenite's frame types.
//!
//! tungstenite's own stream keeps two buffers as large as the largest message that has passed. With
//! a stream for each client, that would be gigabytes outside the memory budget.

use crate::CloseCode;
use bytes::{Buf, Bytes, BytesMut};
use std::{io::Cursor, mem};
use tokio_tungstenite::tungstenite::protocol::frame::{
    Frame, FrameHeader,
    coding::{Control, Data, OpCode},
};

/// How much of a skipped message is kept, to find its request id in.
const HEAD_BYTES: usize = 512;
const MAX_CONTROL_BYTES: u64 = 125;

#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    Envelope(Bytes),
    /// A message that is text or over the limit, with its first bytes.
    Skipped(Bytes),
    Ping(Bytes),
    Close(Option<CloseCode>),
}

#[derive(Debug, PartialEq, Eq)]
pub struct ProtocolError;

/// Turns an upstream's bytes into events. It holds no memory between messages.
pub struct Decoder {
    max_bytes: usize,
    input: BytesMut,
    fragments: Fragments,
    /// What is left of a frame that is being skipped.
    skip: u64,
}

/// A message whose last frame has yet to come.
enum Fragments {
    None,
    Kept(BytesMut),
    Skipped,
}

impl Decoder {
    pub fn new(max_bytes: usize) -> Self {
        Self { max_bytes, input: BytesMut::new(), fragments: Fragments::None, skip: 0 }
    }

    /// Take every event before feeding it again.
    pub fn feed(&mut self, bytes: &[u8]) {
        self.input.extend_from_slice(bytes);
    }

    pub fn next_event(&mut self) -> Result<Option<Event>, ProtocolError> {
        while let Some((header, len, start)) = self.next_header()? {
            let is_kept = self.keeps(&header, len)?;
            let needed = if is_kept { len } else { len.min(HEAD_BYTES as u64) } as usize;
            if self.input.len() < start + needed {
                return Ok(None);
            }
            self.input.advance(start);
            let payload = self.input.split_to(needed);
            self.skip = len - needed as u64;
            let event = match header.opcode {
                OpCode::Control(Control::Ping) => Some(Event::Ping(payload.freeze())),
                OpCode::Control(Control::Close) => Some(Event::Close(close_code(&payload))),
                OpCode::Control(_) => None,
                OpCode::Data(_) => self.add_data(payload, is_kept, header.is_final),
            };
            if event.is_some() {
                return Ok(event);
            }
        }
        if self.input.is_empty() {
            self.input = BytesMut::new();
        }
        Ok(None)
    }

    /// With the payload's length, and where that starts.
    fn next_header(&mut self) -> Result<Option<(FrameHeader, u64, usize)>, ProtocolError> {
        let skipped = self.skip.min(self.input.len() as u64);
        self.input.advance(skipped as usize);
        self.skip -= skipped;
        let mut cursor = Cursor::new(&self.input[..]);
        let header = FrameHeader::parse(&mut cursor).map_err(|_| ProtocolError)?;
        Ok(header.map(|(header, len)| (header, len, cursor.position() as usize)))
    }

    /// False for a frame that is to be skipped.
    fn keeps(&self, header: &FrameHeader, len: u64) -> Result<bool, ProtocolError> {
        if header.rsv1 || header.rsv2 || header.rsv3 || header.mask.is_some() {
            return Err(ProtocolError);
        }
        match (header.opcode, &self.fragments) {
            (OpCode::Control(_), _) if header.is_final && len <= MAX_CONTROL_BYTES => Ok(true),
            (OpCode::Data(Data::Binary), Fragments::None) => Ok(len <= self.max_bytes as u64),
            (OpCode::Data(Data::Continue), Fragments::Kept(kept)) => {
                Ok(len <= (self.max_bytes - kept.len()) as u64)
            }
            (OpCode::Data(Data::Text), Fragments::None)
            | (OpCode::Data(Data::Continue), Fragments::Skipped) => Ok(false),
            _ => Err(ProtocolError),
        }
    }

    fn add_data(&mut self, payload: BytesMut, is_kept: bool, is_final: bool) -> Option<Event> {
        let after = if is_final { Fragments::None } else { Fragments::Skipped };
        let message = match mem::replace(&mut self.fragments, after) {
            Fragments::None => payload,
            Fragments::Kept(mut kept) => {
                kept.extend_from_slice(&payload);
                kept
            }
            Fragments::Skipped => return None,
        };
        if !is_kept {
            return Some(Event::Skipped(message.freeze()));
        }
        if is_final {
            return Some(Event::Envelope(message.freeze()));
        }
        self.fragments = Fragments::Kept(message);
        None
    }
}

fn close_code(payload: &[u8]) -> Option<CloseCode> {
    CloseCode::new(u16::from_be_bytes(*payload.first_chunk()?))
}

pub fn binary(envelope: Bytes) -> Vec<u8> {
    masked(OpCode::Data(Data::Binary), envelope)
}

pub fn ping() -> Vec<u8> {
    masked(OpCode::Control(Control::Ping), Bytes::new())
}

pub fn pong(payload: Bytes) -> Vec<u8> {
    masked(OpCode::Control(Control::Pong), payload)
}

pub fn close(code: CloseCode) -> Vec<u8> {
    masked(OpCode::Control(Control::Close), Bytes::copy_from_slice(&code.get().to_be_bytes()))
}

fn masked(opcode: OpCode, payload: Bytes) -> Vec<u8> {
    // Clients choose the payloads, so the mask must be one that they cannot foresee.
    let header = FrameHeader { opcode, mask: Some(rand::random()), ..FrameHeader::default() };
    let frame = Frame::from_payload(header, payload);
    let mut bytes = Vec::with_capacity(frame.len());
    frame.format(&mut bytes).expect("a Vec grows");
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(wire: &[u8], piece: usize) -> Result<Vec<Event>, ProtocolError> {
        let (mut decoder, mut events) = (Decoder::new(4), Vec::new());
        for bytes in wire.chunks(piece) {
            decoder.feed(bytes);
            while let Some(event) = decoder.next_event()? {
                events.push(event);
            }
        }
        assert_eq!(decoder.input.capacity(), 0);
        Ok(events)
    }

    #[test]
    fn it_joins_fragments_and_skips_what_cannot_be_passed_on_however_the_bytes_arrive() {
        let wire = [
            &b"\x82\x04full"[..],
            b"\x02\x01a\x89\x01p\x8a\x00\x80\x02bc",
            b"\x02\x03abc\x00\x02de\x80\x01f",
            b"\x81\x02hi",
            b"\x82\x7e\x04\x00",
            &[7; 1024],
            b"\x88\x02\x0f\xa5",
        ];
        let expected = [
            Event::Envelope("full".into()),
            Event::Ping("p".into()),
            Event::Envelope("abc".into()),
            Event::Skipped("abcde".into()),
            Event::Skipped("hi".into()),
            Event::Skipped(vec![7; HEAD_BYTES].into()),
            Event::Close(Some(CloseCode::ACCOUNT_DISABLED)),
        ];
        for piece in [1, 3, 700, 2000] {
            assert_eq!(decode(&wire.concat(), piece).unwrap(), expected);
        }
    }

    #[test]
    fn it_refuses_what_the_rfc_forbids() {
        for wire in [
            &b"\x80\x00"[..],
            b"\x02\x00\x82\x00",
            b"\x09\x00",
            b"\x89\x7e\x00\x7e",
            b"\xc2\x00",
            b"\x83\x00",
            b"\x82\x80mask",
        ] {
            assert_eq!(decode(wire, 1), Err(ProtocolError), "{wire:?}");
        }
    }
}
