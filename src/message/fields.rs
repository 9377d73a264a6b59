//! Walks the fields of a protobuf message without copying any.

use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use std::ops::Range;

/// Bytes that prost would refuse to decode.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Malformed;

/// A position in an encoded message. After each [`next_key`](Self::next_key), consume its value.
pub(super) struct Fields<'a> {
    rest: &'a [u8],
    len: usize,
}

/// A field's number and how its value is encoded.
#[derive(Clone, Copy)]
pub(super) struct Key {
    pub number: u32,
    wire_type: WireType,
}

impl<'a> Fields<'a> {
    pub(super) fn new(message: &'a [u8]) -> Self {
        Self { rest: message, len: message.len() }
    }

    #[inline(always)]
    pub(super) fn next_key(&mut self) -> Result<Option<Key>, Malformed> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let (number, wire_type) = match *self.rest {
            // The usual key is one byte, for a length-delimited field from 1 to 15.
            [key @ 8..0x80, ref rest @ ..] if key & 7 == WireType::LengthDelimited as u8 => {
                self.rest = rest;
                ((key >> 3).into(), WireType::LengthDelimited)
            }
            _ => decode_key(&mut self.rest).map_err(|_| Malformed)?,
        };
        Ok(Some(Key { number, wire_type }))
    }

    #[inline(always)]
    pub(super) fn varint(&mut self, key: Key) -> Result<u64, Malformed> {
        if key.wire_type != WireType::Varint {
            return Err(Malformed);
        }
        self.next_varint()
    }

    /// Where in the message the value lies.
    #[inline(always)]
    pub(super) fn bytes(&mut self, key: Key) -> Result<Range<usize>, Malformed> {
        if key.wire_type != WireType::LengthDelimited {
            return Err(Malformed);
        }
        let len = self.next_varint()?;
        let start = self.len - self.rest.len();
        let len = usize::try_from(len).map_err(|_| Malformed)?;
        self.rest = self.rest.get(len..).ok_or(Malformed)?;
        Ok(start..start + len)
    }

    /// Like [`bytes`](Self::bytes), for a value that must be UTF-8.
    #[inline(always)]
    pub(super) fn text(&mut self, key: Key) -> Result<Range<usize>, Malformed> {
        let before = self.rest;
        let place = self.bytes(key)?;
        let end = before.len() - self.rest.len();
        let value = &before[end - place.len()..end];
        if value.is_ascii() || str::from_utf8(value).is_ok() { Ok(place) } else { Err(Malformed) }
    }

    #[inline(always)]
    fn next_varint(&mut self) -> Result<u64, Malformed> {
        let (value, rest) = match *self.rest {
            [low @ 0..0x80, ref rest @ ..] => (low.into(), rest),
            [low, high @ 0..0x80, ref rest @ ..] => {
                (u64::from(low & 0x7f) | u64::from(high) << 7, rest)
            }
            _ => return decode_varint(&mut self.rest).map_err(|_| Malformed),
        };
        self.rest = rest;
        Ok(value)
    }

    pub(super) fn skip(&mut self, key: Key) -> Result<(), Malformed> {
        skip_field(key.wire_type, key.number, &mut self.rest, DecodeContext::default())
            .map_err(|_| Malformed)
    }
}
