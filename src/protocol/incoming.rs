//! A client's data message, before any rule is applied to it.

use crate::wire::message::{Peek, Request};
use bytes::Bytes;

/// A 3003 or 3004 repeats a request's id if that lies within this many first bytes.
pub const PEEK_BYTES: usize = 512;

/// A complete data message.
#[derive(Debug)]
pub enum Incoming<'a> {
    /// A binary message within the size limit.
    Binary(Bytes),
    /// A text message within the size limit.
    Text,
    /// The first bytes of a message over the size limit; none if it was text.
    Oversized(&'a [u8]),
}

/// A message, read as far as it can be.
pub(super) enum Parsed {
    Request(Request),
    NoEnvelope,
    Text,
    Oversized(Peek),
}

impl Incoming<'_> {
    #[inline(always)]
    pub(super) fn parse(self) -> Parsed {
        match self {
            Self::Binary(envelope) => match Request::parse(envelope) {
                Some(request) => Parsed::Request(request),
                None => Parsed::NoEnvelope,
            },
            Self::Text => Parsed::Text,
            Self::Oversized(head) => Parsed::Oversized(Peek::new(head)),
        }
    }
}

impl Parsed {
    /// 0 if it has none.
    pub(super) fn type_number(&self) -> i32 {
        match self {
            Self::Request(request) => request.type_number,
            Self::Oversized(peek) => peek.type_number,
            Self::NoEnvelope | Self::Text => 0,
        }
    }

    /// The type, and the id if that lies within the first [`PEEK_BYTES`].
    pub(super) fn peek(self) -> Peek {
        match self {
            Self::Request(request) => {
                let id = match request.envelope().get(..PEEK_BYTES) {
                    Some(head) if Peek::new(head).id != request.id() => "",
                    _ => request.id(),
                };
                Peek { type_number: request.type_number, id: id.into() }
            }
            Self::Oversized(peek) => peek,
            Self::NoEnvelope | Self::Text => Peek::default(),
        }
    }
}
