//! Plain tungstenite as an echo.

use crate::{ANNOUNCED_BYTES, HEAD_BYTES};
use bytes::Bytes;
use sovereign_envelope::{CloseCode, internals::Event};
use std::{
    array,
    io::{self, Cursor},
};
use tungstenite::{
    Error, Message, WebSocket,
    error::ProtocolError,
    protocol::{Role, WebSocketConfig, frame::FrameHeader},
};

/// What plain tungstenite makes of a stream.
pub struct Reference {
    pub stream: Bytes,
    pub role: Role,
    pub limit: usize,
    /// Each with the head that an oversized one must have.
    pub events: Vec<(Event, Bytes)>,
    pub written: Vec<u8>,
    pub failed: bool,
}

pub fn reference(stream: Vec<u8>, role: Role, limit: usize) -> Reference {
    let config = WebSocketConfig::default()
        .read_buffer_size(4096)
        .max_message_size(None)
        .max_frame_size(Some(ANNOUNCED_BYTES));
    let mut socket = WebSocket::from_raw_socket(Plain(&stream, Vec::new()), role, Some(config));
    let mut events = Vec::new();
    let failed = loop {
        let event = match socket.read() {
            Ok(Message::Binary(payload)) if payload.len() > limit => {
                (Event::Oversized, payload.slice(..payload.len().min(HEAD_BYTES)))
            }
            Ok(Message::Text(text)) if text.len() > limit => (Event::Oversized, Bytes::new()),
            Ok(message @ (Message::Binary(_) | Message::Text(_))) => {
                socket.send(message.clone()).unwrap();
                let kind = if message.is_text() { Event::Text } else { Event::Binary };
                (kind(message.into_data()), Bytes::new())
            }
            Ok(Message::Close(frame)) => {
                let (code, reason) = match frame {
                    Some(frame) => (CloseCode::new(frame.code.into()), frame.reason.to_string()),
                    None => (None, String::new()),
                };
                // This is what it makes of a code that a Close frame may not carry.
                if reason == "Protocol violation" {
                    break true;
                }
                events.push((Event::Close(code, reason), Bytes::new()));
                break false;
            }
            Ok(Message::Ping(payload)) => {
                socket.flush().unwrap();
                (Event::Ping(payload), Bytes::new())
            }
            Ok(Message::Pong(payload)) => (Event::Pong(payload), Bytes::new()),
            Ok(Message::Frame(_)) => continue,
            Err(end) => {
                break !matches!(end, Error::Protocol(ProtocolError::ResetWithoutClosingHandshake));
            }
        };
        events.push(event);
    };
    let written = socket.into_inner().1;
    Reference { stream: stream.into(), role, limit, events, written, failed }
}

/// The same frames as a server would send them. From one that has no mask on, the bytes stay as they are.
pub fn without_masks(mut stream: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    loop {
        let mut cursor = Cursor::new(stream);
        let Ok(Some((mut header, len))) = FrameHeader::parse(&mut cursor) else { break };
        let Some(mask) = header.mask.take() else { break };
        let rest = &stream[cursor.position() as usize..];
        let payload = &rest[..len.min(rest.len() as u64) as usize];
        header.format(len, &mut plain).unwrap();
        let start = plain.len();
        plain.extend_from_slice(payload);
        // The fuzzer traces each turn of a loop, so this one takes few.
        let (blocks, last) = plain[start..].as_chunks_mut::<64>();
        for block in blocks {
            *block = array::from_fn(|index| block[index] ^ mask[index % 4]);
        }
        for (index, byte) in last.iter_mut().enumerate() {
            *byte ^= mask[index % 4];
        }
        stream = &rest[payload.len()..];
    }
    plain.extend_from_slice(stream);
    plain
}

pub fn ends_mid_frame(stream: &[u8]) -> bool {
    let mut cursor = Cursor::new(stream);
    while let Ok(Some((_, len))) = FrameHeader::parse(&mut cursor) {
        match cursor.position().saturating_add(len) {
            end if end > stream.len() as u64 => return true,
            end => cursor.set_position(end),
        }
    }
    false
}

/// The input, and what is written.
struct Plain<'a>(&'a [u8], Vec<u8>);

impl io::Read for Plain<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.read(into)
    }
}

impl io::Write for Plain<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
