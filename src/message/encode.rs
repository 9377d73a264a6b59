//! Encodes outgoing envelopes, never over the size limit.

use super::{ReplyTo, ServerMessage};
use crate::{
    error::{Error, ErrorCode},
    proto::{AuthError, MessageType},
};
use bytes::Bytes;
use prost::{Message, encode_length_delimiter, length_delimiter_len};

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

/// The envelope around `message`. A push has an empty `id`.
pub fn encode(message: &ServerMessage, id: &str, limit: usize) -> Result<Bytes, SendError> {
    let (type_number, payload_len) = message.type_and_len();
    if type_number <= 0
        || [MessageType::Error, MessageType::AuthError].map(i32::from).contains(&type_number)
    {
        return Err(SendError::ReservedType);
    }
    match envelope_len(type_number, id, payload_len) {
        size if size > limit => Err(SendError::TooLarge { size, limit }),
        _ => Ok(envelope(type_number, id, payload_len, |out| message.write_payload(out))),
    }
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
    envelope(of_type.into(), id, payload.encoded_len(), |out| {
        payload.encode(out).expect("a Vec grows")
    })
}

fn envelope_len(type_number: i32, id: &str, payload_len: usize) -> usize {
    let field = |len| if len == 0 { 0 } else { 1 + length_delimiter_len(len) + len };
    1 + length_delimiter_len(type_number as usize) + field(id.len()) + field(payload_len)
}

/// Writes what `Envelope::encode` would, without first copying the payload into a field.
fn envelope(
    type_number: i32,
    id: &str,
    payload_len: usize,
    write_payload: impl FnOnce(&mut Vec<u8>),
) -> Bytes {
    const TYPE_KEY: u8 = 1 << 3;
    const ID_KEY: u8 = 2 << 3 | 2;
    const PAYLOAD_KEY: u8 = 3 << 3 | 2;
    let key_and_varint = |out: &mut Vec<u8>, key, value| {
        out.push(key);
        encode_length_delimiter(value, out).expect("a Vec grows");
    };
    let mut out = Vec::with_capacity(envelope_len(type_number, id, payload_len));
    key_and_varint(&mut out, TYPE_KEY, type_number as usize);
    if !id.is_empty() {
        key_and_varint(&mut out, ID_KEY, id.len());
        out.extend_from_slice(id.as_bytes());
    }
    if payload_len > 0 {
        key_and_varint(&mut out, PAYLOAD_KEY, payload_len);
        write_payload(&mut out);
    }
    out.into()
}
