//! Encodes outgoing envelopes, never over the size limit.

use super::{
    RawMessage, ReplyTo, ServerMessage,
    fields::{ID_KEY, Key, PAYLOAD_KEY, TYPE_KEY},
};
use crate::wire::{
    error::{Error, ErrorCode},
    proto::{AuthError, MessageType},
};
use bytes::Bytes;
use prost::{Message, encoding::encode_varint, length_delimiter_len};
use std::hint::cold_path;

/// Why a message was not queued.
///
/// With `?` in a handler, `TooLarge` answers the request with 3003 and the others with 9001.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// The connection is closed or closing.
    #[error("the connection is closed")]
    Offline,
    /// The connection's queue has no room.
    #[error("the connection's queue is full")]
    Full,
    /// The envelope would be over the size limit.
    #[error("the envelope would be {size} bytes, over the limit of {limit} bytes")]
    TooLarge {
        /// The envelope's size in bytes.
        size: usize,
        /// The limit in bytes.
        limit: usize,
    },
    /// A raw message had a negative type, type 0, `ERROR` or `AUTH_ERROR`.
    #[error("this type cannot be sent as a raw message")]
    ReservedType,
}

impl From<SendError> for Error {
    fn from(failure: SendError) -> Self {
        match failure {
            SendError::TooLarge { size, limit } => Self::new(ErrorCode::MESSAGE_TOO_LARGE)
                .with_message(format!(
                    "This would be sent as {size} bytes, over the limit of {limit} bytes"
                )),
            _ => Self::internal(failure),
        }
    }
}

/// A message that may be sent, measured but not yet encoded.
pub(crate) struct Outgoing<'a> {
    /// The payload is this message encoded, or else `rest`.
    typed: Option<&'a ServerMessage>,
    /// The end of the envelope, which is encoded already and so need not be copied.
    pub rest: &'a Bytes,
    id: &'a [u8],
    type_number: i32,
    payload_len: usize,
    /// The size of the whole envelope.
    pub len: usize,
}

impl<'a> Outgoing<'a> {
    /// A push has an empty `id`.
    pub(crate) fn new(
        message: &'a ServerMessage,
        id: &'a [u8],
        limit: usize,
    ) -> Result<Self, SendError> {
        static NOTHING: Bytes = Bytes::new();
        if let ServerMessage::Raw(raw) = message {
            return Self::raw(raw, id, limit);
        }
        let (type_number, payload_len) = message.type_and_len();
        let len = envelope_len(type_number, id, payload_len);
        Self { typed: Some(message), rest: &NOTHING, id, type_number, payload_len, len }
            .within(limit)
    }

    #[inline(always)]
    pub(crate) fn raw(raw: &'a RawMessage, id: &'a [u8], limit: usize) -> Result<Self, SendError> {
        let (type_number, payload_len) = (raw.type_number, raw.payload.len());
        if type_number <= 0
            || [MessageType::Error, MessageType::AuthError].map(i32::from).contains(&type_number)
        {
            cold_path();
            return Err(SendError::ReservedType);
        }
        let len = envelope_len(type_number, id, payload_len);
        Self { typed: None, rest: &raw.payload, id, type_number, payload_len, len }.within(limit)
    }

    #[inline(always)]
    fn within(self, limit: usize) -> Result<Self, SendError> {
        if self.len > limit {
            cold_path();
            return Err(SendError::TooLarge { size: self.len, limit });
        }
        Ok(self)
    }

    /// Appends the envelope, but for its `rest`.
    #[inline(always)]
    pub(crate) fn write_start(&self, out: &mut Vec<u8>) {
        write_head(self.type_number, self.id, self.payload_len, out);
        if let Some(message) = self.typed {
            message.write_typed_payload(out);
        }
    }

    pub(crate) fn to_bytes(&self) -> Bytes {
        let mut out = Vec::with_capacity(self.len);
        self.write_start(&mut out);
        out.extend_from_slice(self.rest);
        out.into()
    }
}

/// The envelope around `message`. A push has an empty `id`.
pub fn encode(message: &ServerMessage, id: &str, limit: usize) -> Result<Bytes, SendError> {
    Ok(Outgoing::new(message, id.as_bytes(), limit)?.to_bytes())
}

/// The envelope around `error`. Under a small limit the text gives way first, then the id.
pub fn encode_error(error: &Error, to: &ReplyTo, limit: usize) -> Bytes {
    /// The most that tags, lengths, numbers and the `retry_after_ms` note take.
    const OVERHEAD: usize = 60;
    let id = if to.id.len() + OVERHEAD < limit { to.id.as_str() } else { "" };
    let wire = error.to_wire_within(limit.saturating_sub(id.len() + OVERHEAD));
    if to.as_auth_error {
        typed(
            MessageType::AuthError,
            id,
            &AuthError { error_code: wire.code, message: wire.message },
        )
    } else {
        typed(MessageType::Error, id, &wire)
    }
}

fn typed(of_type: MessageType, id: &str, payload: &impl Message) -> Bytes {
    let (id, payload_len) = (id.as_bytes(), payload.encoded_len());
    let mut out = Vec::with_capacity(envelope_len(of_type.into(), id, payload_len));
    write_head(of_type.into(), id, payload_len, &mut out);
    payload.encode(&mut out).expect("a Vec grows");
    out.into()
}

#[inline]
fn envelope_len(type_number: i32, id: &[u8], payload_len: usize) -> usize {
    let field = |len| if len == 0 { 0 } else { 1 + length_delimiter_len(len) + len };
    1 + length_delimiter_len(type_number as usize) + field(id.len()) + field(payload_len)
}

/// Writes what `Envelope::encode` would, up to the payload's first byte.
#[inline(always)]
fn write_head(type_number: i32, id: &[u8], payload_len: usize, out: &mut Vec<u8>) {
    write_key_and_varint(TYPE_KEY, type_number as usize, out);
    if !id.is_empty() {
        write_key_and_varint(ID_KEY, id.len(), out);
        out.extend_from_slice(id);
    }
    if payload_len > 0 {
        write_key_and_varint(PAYLOAD_KEY, payload_len, out);
    }
}

/// prost's own goes through `BufMut` byte by byte, which shows in the profile.
#[inline(always)]
fn write_key_and_varint(key: Key, value: usize, out: &mut Vec<u8>) {
    let key = key.0 as u8;
    match value {
        0..0x80 => out.extend_from_slice(&[key, value as u8]),
        0x80..0x4000 => out.extend_from_slice(&[key, value as u8 | 0x80, (value >> 7) as u8]),
        _ => {
            out.push(key);
            encode_varint(value as u64, out);
        }
    }
}
