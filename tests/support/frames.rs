//! Builds a client's frames byte by byte, valid or not.
#![allow(dead_code, reason = "tests, benches, fuzz targets and the storm each use a part")]

use prost::Message;
use sovereign_envelope::proto::{self, Envelope, MessageType};

pub const CONTINUATION: u8 = 0;
pub const TEXT: u8 = 1;
pub const BINARY: u8 = 2;
pub const CLOSE: u8 = 8;
pub const PING: u8 = 9;
pub const PONG: u8 = 10;
pub const FIN: u8 = 0x80;

const MASK: [u8; 4] = [0x37, 0xfa, 0x21, 0x3d];

/// A masked frame's header. `first` is the opcode with its flag bits.
pub fn header(first: u8, len: u64) -> Vec<u8> {
    let length = match len {
        0..126 => vec![0x80 | len as u8],
        126..65536 => [&[0xfe][..], &(len as u16).to_be_bytes()].concat(),
        _ => [&[0xff][..], &len.to_be_bytes()].concat(),
    };
    [&[first][..], &length, &MASK].concat()
}

pub fn frame(first: u8, payload: &[u8]) -> Vec<u8> {
    let mut bytes = header(first, payload.len() as u64);
    let start = bytes.len();
    bytes.extend_from_slice(payload);
    // In wide steps, because the tests send megabytes and are not optimised.
    let (blocks, rest) = bytes[start..].as_chunks_mut();
    let mask = u128::from(u32::from_ne_bytes(MASK)) * (u128::MAX / u128::from(u32::MAX));
    for block in blocks {
        *block = (u128::from_ne_bytes(*block) ^ mask).to_ne_bytes();
    }
    for (byte, mask) in rest.iter_mut().zip(MASK.iter().cycle()) {
        *byte ^= mask;
    }
    bytes
}

pub fn binary(payload: &[u8]) -> Vec<u8> {
    frame(FIN | BINARY, payload)
}

/// One message as frames of at most `size` bytes.
pub fn fragments(opcode: u8, payload: &[u8], size: usize) -> Vec<Vec<u8>> {
    let count = payload.len().div_ceil(size).max(1);
    let part = |index: usize| &payload[index * size..payload.len().min((index + 1) * size)];
    let first = |index| {
        (if index == 0 { opcode } else { CONTINUATION })
            | (if index + 1 == count { FIN } else { 0 })
    };
    (0..count).map(|index| frame(first(index), part(index))).collect()
}

pub fn envelope(type_number: impl Into<i32>, id: &str, payload: &[u8]) -> Vec<u8> {
    Envelope { r#type: type_number.into(), request_id: id.into(), payload: payload.to_vec().into() }
        .encode_to_vec()
}

pub fn post_with(id: &str, conversation: &str, body: Vec<u8>) -> Vec<u8> {
    let send = proto::MessageSend {
        conversation_id: conversation.into(),
        encrypted_payload: body.into(),
        message_type: String::new(),
    };
    envelope(MessageType::MessageSend, id, &send.encode_to_vec())
}

pub fn post(id: &str, conversation: &str) -> Vec<u8> {
    post_with(id, conversation, b"hi".to_vec())
}

/// A valid `MESSAGE_SEND` of exactly `size` bytes.
pub fn sized(id: &str, size: usize) -> Vec<u8> {
    let mut body = size;
    loop {
        let envelope = post_with(id, "c", vec![7; body]);
        match envelope.len() {
            len if len == size => return envelope,
            len if len > size => body -= (len - size).div_ceil(2),
            _ => panic!("no envelope has {size} bytes"),
        }
    }
}

pub fn heartbeat(id: &str) -> Vec<u8> {
    envelope(MessageType::Ping, id, &proto::Ping { timestamp: -7 }.encode_to_vec())
}

pub fn login(id: &str, username: &str) -> Vec<u8> {
    envelope(
        MessageType::AuthRequest,
        id,
        &proto::AuthRequest { username: username.into() }.encode_to_vec(),
    )
}
