//! An incoming envelope, and where its answer goes.

use super::fields::{Fields, ID_KEY, Malformed, PAYLOAD_KEY, Place, TYPE_KEY};
use crate::wire::proto::{Envelope, MessageType};
use bytes::Bytes;
use prost::Message;

/// A well-formed envelope whose payload has not been looked at.
#[derive(Clone, Debug, Default)]
pub struct Request {
    /// The type, known or not.
    pub type_number: i32,
    /// Shares the buffer that it was read into.
    envelope: Bytes,
    id: Place,
    payload: Place,
}

/// The type and id among the fields that are complete within an envelope's first bytes.
#[derive(Debug, Default)]
pub struct Peek {
    /// 0 if it is not among them.
    pub type_number: i32,
    /// Empty if it is not among them.
    pub id: String,
}

/// Where an error goes. The default makes it a push.
#[derive(Clone, Debug, Default)]
pub struct ReplyTo {
    /// The id to repeat.
    pub id: String,
    /// The request's type, for the log. 0 if it is not known.
    pub type_number: i32,
    /// Send `AUTH_ERROR` in place of `ERROR`.
    pub as_auth_error: bool,
}

impl Request {
    /// Finds the fields of a whole envelope. It accepts what `Envelope::decode` does, but for padding.
    #[inline(always)]
    pub fn parse(envelope: Bytes) -> Option<Self> {
        let (type_number, id, payload) = locate_fields(&envelope).ok()?;
        Some(Self { type_number, envelope, id, payload })
    }

    /// Like [`parse`](Self::parse), but what is malformed has type 0, and no id or payload.
    #[cfg(feature = "cli")]
    #[inline(always)]
    pub(crate) fn parse_or_blank(envelope: Bytes) -> Self {
        let (type_number, id, payload) = locate_fields(&envelope).unwrap_or_default();
        Self { type_number, envelope, id, payload }
    }

    /// The type of a whole envelope, or 0 if it is malformed.
    pub(crate) fn type_of(envelope: &[u8]) -> i32 {
        locate_fields(envelope).map_or(0, |(type_number, ..)| type_number)
    }

    /// The client's id for the request.
    #[inline]
    pub fn id(&self) -> &str {
        str::from_utf8(self.id_bytes()).expect("it was checked when parsed")
    }

    /// The [`id`](Self::id), without the cost of proving again that it is text.
    #[inline]
    pub(crate) fn id_bytes(&self) -> &[u8] {
        &self.envelope[self.id.range()]
    }

    /// The length of [`id`](Self::id) in bytes.
    pub fn id_len(&self) -> usize {
        self.id.range().len()
    }

    /// The whole envelope, as it arrived.
    #[inline]
    pub fn envelope(&self) -> &Bytes {
        &self.envelope
    }

    /// The payload, to read.
    #[inline]
    pub fn payload(&self) -> &[u8] {
        &self.envelope[self.payload.range()]
    }

    #[inline]
    pub(super) fn payload_fields(&self) -> Fields<'_> {
        Fields::nested(&self.envelope, self.payload)
    }

    /// The payload, sharing the envelope's buffer.
    pub fn shared_payload(&self) -> Bytes {
        self.envelope.slice(self.payload.range())
    }

    /// Like [`shared_payload`](Self::shared_payload), without counting a further reference.
    #[inline]
    pub fn into_payload(mut self) -> Bytes {
        self.envelope.truncate(self.payload.range().end);
        bytes::Buf::advance(&mut self.envelope, self.payload.range().start);
        self.envelope
    }

    /// Moves the envelope to an allocation of its own, so that keeping it keeps no read buffer alive.
    pub fn detach(&mut self) {
        self.envelope = Bytes::copy_from_slice(&self.envelope);
    }

    /// True for the types that a client logs in or registers with.
    #[inline]
    pub fn is_auth(&self) -> bool {
        use MessageType::{AuthRegisterRequest, AuthRegisterResponse, AuthRequest, AuthResponse};
        matches!(
            MessageType::try_from(self.type_number),
            Ok(AuthRequest | AuthResponse | AuthRegisterRequest | AuthRegisterResponse)
        )
    }

    /// Where a handler's error goes. During login Sovereign's client listens only for `AUTH_ERROR`.
    pub fn reply_to(&self) -> ReplyTo {
        ReplyTo { as_auth_error: self.is_auth(), ..self.reject_to() }
    }

    /// Where an error of the protocol's own goes.
    pub fn reject_to(&self) -> ReplyTo {
        ReplyTo { id: self.id().into(), type_number: self.type_number, as_auth_error: false }
    }
}

/// The type, and where the id and the payload lie.
#[inline(always)]
fn locate_fields(envelope: &[u8]) -> Result<(i32, Place, Place), Malformed> {
    let (mut type_number, mut id, mut payload) = Default::default();
    // protobuf allows 2 GiB, and a `Place` holds no more than twice that.
    u32::try_from(envelope.len()).map_err(|_| Malformed)?;
    let mut fields = Fields::new(envelope);
    while let Some(key) = fields.next_key()? {
        match key {
            TYPE_KEY => type_number = fields.int32(key)?,
            ID_KEY => id = fields.text(key)?,
            PAYLOAD_KEY => payload = fields.bytes(key)?,
            // One of those with another wire type.
            _ if key.number() <= PAYLOAD_KEY.number() => return Err(Malformed),
            _ => fields.skip(key)?,
        }
    }
    Ok((type_number, id, payload))
}

impl Peek {
    /// Reads `head`, which may end anywhere.
    pub fn new(head: &[u8]) -> Self {
        let mut envelope = Envelope::default();
        // An error only says that it is cut short. prost keeps the fields before the cut.
        _ = envelope.merge(head);
        Self { type_number: envelope.r#type, id: envelope.request_id }
    }
}

impl From<Peek> for ReplyTo {
    fn from(peek: Peek) -> Self {
        Self { id: peek.id, type_number: peek.type_number, as_auth_error: false }
    }
}
