//! Walks the fields of a protobuf message without copying any.
//!
//! It accepts what prost does, except numbers that are padded beyond five bytes. protobuf.js takes
//! such a number to be ten bytes long, and so would find other fields behind it than we do.

use prost::encoding::{WireType, decode_varint};
use std::{hint::cold_path, ops::Range};

/// The bytes that 32 bits take as a varint.
const MAX_VARINT32_BYTES: usize = 5;
/// No field has the number 0.
const LEAST_KEY: u8 = 1 << 3;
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

/// Where in a message a value lies. It is small, because a request is moved many times.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Place {
    start: u32,
    end: u32,
}

impl Place {
    /// No slice has this range.
    pub(super) const NOWHERE: Self = Self { start: 1, end: 0 };

    pub(super) fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// A field's number and how its value is encoded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Key(pub u32);

/// The fields of an `Envelope`.
pub(super) const TYPE_KEY: Key = Key(1 << 3 | WireType::Varint as u32);
pub(super) const ID_KEY: Key = Key(2 << 3 | WireType::LengthDelimited as u32);
pub(super) const PAYLOAD_KEY: Key = Key(3 << 3 | WireType::LengthDelimited as u32);

impl Key {
    pub(super) fn number(self) -> u32 {
        self.0 >> 3
    }

    fn is(self, wire_type: WireType) -> bool {
        self.0 & 7 == wire_type as u32
    }
}

// What is rare takes the position by value, so that it can stay in registers.
impl<'a> Fields<'a> {
    pub(super) fn new(message: &'a [u8]) -> Self {
        Self { rest: message, len: message.len() }
    }

    /// The fields of the message at `place` within `outer`. Their places are in `outer` too.
    #[inline(always)]
    pub(super) fn nested(outer: &'a [u8], place: Place) -> Self {
        Self { rest: &outer[place.range()], len: place.end as usize }
    }

    #[inline(always)]
    pub(super) fn next_key(&mut self) -> Result<Option<Key>, Malformed> {
        let (key, rest) = match *self.rest {
            [] => return Ok(None),
            [key @ LEAST_KEY..0x80, ref rest @ ..] => (Key(key.into()), rest),
            _ => long_key(self.rest)?,
        };
        self.rest = rest;
        Ok(Some(key))
    }

    #[inline(always)]
    pub(super) fn int32(&mut self, key: Key) -> Result<i32, Malformed> {
        if !key.is(WireType::Varint) {
            return malformed();
        }
        let value = self.next_varint()?;
        // Only a negative number is longer than five bytes, and then it has all ten.
        if value >> (7 * MAX_VARINT32_BYTES) != 0 && i32::try_from(value as i64).is_err() {
            return malformed();
        }
        Ok(value as i32)
    }

    #[inline(always)]
    pub(super) fn bytes(&mut self, key: Key) -> Result<Place, Malformed> {
        let value = self.next_slice(key)?;
        Ok(self.place_of_last(value))
    }

    /// Like [`bytes`](Self::bytes), for a value that must be UTF-8.
    #[inline(always)]
    pub(super) fn text(&mut self, key: Key) -> Result<Place, Malformed> {
        let value = self.next_slice(key)?;
        if is_ascii(value) || str::from_utf8(value).is_ok() {
            Ok(self.place_of_last(value))
        } else {
            malformed()
        }
    }

    #[inline(always)]
    pub(super) fn skip(&mut self, key: Key) -> Result<(), Malformed> {
        self.rest = after_value(self.rest, key, MAX_GROUP_DEPTH)?;
        Ok(())
    }

    #[inline(always)]
    fn next_slice(&mut self, key: Key) -> Result<&'a [u8], Malformed> {
        if !key.is(WireType::LengthDelimited) {
            return malformed();
        }
        let len = usize::try_from(self.next_varint()?).map_err(|_| Malformed)?;
        self.rest.split_off(..len).map_or_else(malformed, Ok)
    }

    fn place_of_last(&self, value: &[u8]) -> Place {
        let end = self.len - self.rest.len();
        Place { start: (end - value.len()) as u32, end: end as u32 }
    }

    #[inline(always)]
    fn next_varint(&mut self) -> Result<u64, Malformed> {
        let (value, rest) = match *self.rest {
            [low @ 0..0x80, ref rest @ ..] => (low.into(), rest),
            [low, high @ 0..0x80, ref rest @ ..] => {
                (u64::from(low & 0x7f) | u64::from(high) << 7, rest)
            }
            _ => long_varint(self.rest)?,
        };
        self.rest = rest;
        Ok(value)
    }
}

#[inline(always)]
fn malformed<T>() -> Result<T, Malformed> {
    cold_path();
    Err(Malformed)
}

/// The key at the start of `bytes`, and what follows it.
#[cold]
fn long_key(bytes: &[u8]) -> Result<(Key, &[u8]), Malformed> {
    let (key, rest) = long_varint(bytes)?;
    match u32::try_from(key) {
        Ok(key) if key >= LEAST_KEY.into() => Ok((Key(key), rest)),
        _ => Err(Malformed),
    }
}

/// The number at the start of `bytes`, and what follows it.
#[cold]
fn long_varint(bytes: &[u8]) -> Result<(u64, &[u8]), Malformed> {
    let mut rest = bytes;
    let value = decode_varint(&mut rest).map_err(|_| Malformed)?;
    let len = bytes.len() - rest.len();
    if len > MAX_VARINT32_BYTES && bytes[len - 1] == 0 { Err(Malformed) } else { Ok((value, rest)) }
}

/// The standard library's goes byte by byte through text as short as an id.
#[inline(always)]
fn is_ascii(text: &[u8]) -> bool {
    let Some(last) = text.last_chunk() else { return text.iter().all(u8::is_ascii) };
    let words = text.as_chunks().0.iter().map(|word| u64::from_ne_bytes(*word));
    words.fold(u64::from_ne_bytes(*last), |all, word| all | word) & 0x8080_8080_8080_8080 == 0
}

/// What follows the value of `key` at the start of `bytes`.
#[cold]
fn after_value(bytes: &[u8], key: Key, depth: u32) -> Result<&[u8], Malformed> {
    let (mut fields, depth) = (Fields::new(bytes), depth.checked_sub(1).ok_or(Malformed)?);
    match WireType::try_from(u64::from(key.0 & 7)).map_err(|_| Malformed)? {
        WireType::Varint => _ = fields.next_varint()?,
        WireType::LengthDelimited => _ = fields.next_slice(key)?,
        WireType::ThirtyTwoBit => return bytes.get(4..).ok_or(Malformed),
        WireType::SixtyFourBit => return bytes.get(8..).ok_or(Malformed),
        WireType::EndGroup => return Err(Malformed),
        WireType::StartGroup => loop {
            let inner = fields.next_key()?.ok_or(Malformed)?;
            if inner.is(WireType::EndGroup) && inner.number() == key.number() {
                break;
            }
            fields.rest = after_value(fields.rest, inner, depth)?;
        },
    }
    Ok(fields.rest)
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

/// The value of a text field, as prost would read it. `None` if it is missing or the message is malformed.
#[cfg(any(feature = "cli", feature = "internals"))]
pub fn text_field(message: &[u8], number: u32) -> Option<&[u8]> {
    let (mut fields, mut place) = (Fields::new(message), None);
    while let Some(key) = fields.next_key().ok()? {
        if key.number() == number {
            place = Some(fields.text(key).ok()?);
        } else {
            fields.skip(key).ok()?;
        }
    }
    Some(&message[place?.range()])
}
