//! An incoming envelope, and where its answer goes.

use crate::proto::{Envelope, MessageType};
use bytes::Bytes;
use prost::Message;

/// A decoded envelope whose payload has not been looked at.
#[derive(Clone, Debug, Default)]
pub struct Request {
    /// The type, known or not.
    pub type_number: i32,
    /// The client's id for the request.
    pub id: String,
    /// Shares the buffer that the envelope was read into.
    pub payload: Bytes,
}

/// Where an error goes. The default makes it a push.
#[derive(Clone, Debug, Default)]
pub struct ReplyTo {
    /// The id to repeat.
    pub id: String,
    /// Send `AUTH_ERROR` in place of `ERROR`.
    pub as_auth_error: bool,
}

impl Request {
    /// Decodes a whole envelope.
    pub fn decode(envelope: Bytes) -> Option<Self> {
        Envelope::decode(envelope).ok().map(Self::from)
    }

    /// The type and id among the fields that are complete within an envelope's first bytes.
    pub fn peek(head: &[u8]) -> Self {
        let mut envelope = Envelope::default();
        // prost keeps the fields before the cut, so this cannot read them differently from `decode`.
        let _cut_short = envelope.merge(head);
        Self { payload: Bytes::new(), ..envelope.into() }
    }

    /// True for the types that a client logs in or registers with.
    pub fn is_auth(&self) -> bool {
        use MessageType::{AuthRegisterRequest, AuthRegisterResponse, AuthRequest, AuthResponse};
        matches!(
            MessageType::try_from(self.type_number),
            Ok(AuthRequest | AuthResponse | AuthRegisterRequest | AuthRegisterResponse)
        )
    }

    /// Where a handler's error goes. During login Sovereign's client listens only for `AUTH_ERROR`.
    pub fn reply_to(&self) -> ReplyTo {
        ReplyTo { id: self.id.clone(), as_auth_error: self.is_auth() }
    }
}

impl From<Envelope> for Request {
    fn from(envelope: Envelope) -> Self {
        Self { type_number: envelope.r#type, id: envelope.request_id, payload: envelope.payload }
    }
}

impl From<String> for ReplyTo {
    fn from(id: String) -> Self {
        Self { id, as_auth_error: false }
    }
}
