//! Walks the fields of a protobuf message without copying any.
//!
//! It accepts what prost does, except numbers that are padded beyond five bytes. protobuf.js takes
//! such a number to be ten bytes long, and so would find other fields behind it than we do.

use prost::encoding::{WireType, decode_varint};
use std::ops::Range;

/// The bytes that 32 bits take as a varint.
const MAX_VARINT32_BYTES: usize = 5;
/// prost's limit.
const MAX_GROUP_DEPTH: u32 = 100;

/// Bytes that prost would refuse, or that parsers read in different ways.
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
            _ => {
                let key = u32::try_from(self.next_varint()?).map_err(|_| Malformed)?;
                (key >> 3, WireType::try_from(u64::from(key & 7)).map_err(|_| Malformed)?)
            }
        };
        if number == 0 {
            return Err(Malformed);
        }
        Ok(Some(Key { number, wire_type }))
    }

    #[inline(always)]
    pub(super) fn int32(&mut self, key: Key) -> Result<i32, Malformed> {
        if key.wire_type != WireType::Varint {
            return Err(Malformed);
        }
        let value = self.next_varint()?;
        // Only a negative number is longer than five bytes, and then it has all ten.
        if value >> (7 * MAX_VARINT32_BYTES) != 0 && i32::try_from(value as i64).is_err() {
            return Err(Malformed);
        }
        Ok(value as i32)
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
            _ => return self.next_long_varint(),
        };
        self.rest = rest;
        Ok(value)
    }

    fn next_long_varint(&mut self) -> Result<u64, Malformed> {
        let before = self.rest;
        let value = decode_varint(&mut self.rest).map_err(|_| Malformed)?;
        let len = before.len() - self.rest.len();
        if len > MAX_VARINT32_BYTES && before[len - 1] == 0 { Err(Malformed) } else { Ok(value) }
    }

    pub(super) fn skip(&mut self, key: Key) -> Result<(), Malformed> {
        self.skip_within(key, MAX_GROUP_DEPTH)
    }

    fn skip_within(&mut self, key: Key, depth: u32) -> Result<(), Malformed> {
        let depth = depth.checked_sub(1).ok_or(Malformed)?;
        match key.wire_type {
            WireType::Varint => _ = self.next_varint()?,
            WireType::LengthDelimited => _ = self.bytes(key)?,
            WireType::ThirtyTwoBit => self.rest = self.rest.get(4..).ok_or(Malformed)?,
            WireType::SixtyFourBit => self.rest = self.rest.get(8..).ok_or(Malformed)?,
            WireType::EndGroup => return Err(Malformed),
            WireType::StartGroup => loop {
                let inner = self.next_key()?.ok_or(Malformed)?;
                if (inner.wire_type, inner.number) == (WireType::EndGroup, key.number) {
                    break;
                }
                self.skip_within(inner, depth)?;
            },
        }
        Ok(())
    }
}

/// True if a message that prost decodes means the same to every parser.
pub(crate) fn is_unambiguous(message: &[u8]) -> bool {
    let mut fields = Fields::new(message);
    loop {
        match fields.next_key() {
            Ok(Some(key)) if fields.skip(key).is_ok() => {}
            end => return matches!(end, Ok(None)),
        }
    }
}
