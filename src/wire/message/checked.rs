//! A client's message that is known to be well formed, and is still as it arrived.

use super::{
    ClientMessage, RawMessage, Request, ServerMessage,
    fields::{Fields, Malformed, Place},
    payload_layout,
};
use bytes::Bytes;
use std::fmt;

/// The fields of a client's payload, each as the bit of its number. All of them are length-delimited.
pub(super) struct Layout {
    pub text: u64,
    pub bytes: u64,
    /// 0 if it has none.
    pub conversation_id: u32,
}

/// A message that has passed every check, but has not been copied into owned fields.
///
/// [`Handler::on_checked_message`](crate::Handler::on_checked_message) receives it. It shares the
/// buffer that it was read into, of up to 68 KiB, and so does everything taken from it without a
/// copy. Send those on, but copy what you store.
#[derive(Clone)]
pub struct CheckedMessage {
    request: Request,
    /// Where in the envelope it lies.
    conversation_id: Place,
}

/// The proof that a request's payload is the message that its type names.
#[derive(Clone, Copy)]
pub(crate) struct Checked {
    conversation_id: Place,
}

impl Checked {
    #[inline]
    pub(crate) fn new(request: &Request) -> Option<Self> {
        let conversation_id = match payload_layout(request.type_number) {
            Some(layout) => layout.check(request.payload_fields()).ok()?,
            None => Place::NOWHERE,
        };
        Some(Self { conversation_id })
    }

    /// `request` must be the one that was checked.
    #[inline]
    pub(crate) fn message(self, request: &Request) -> CheckedMessage {
        CheckedMessage { request: request.clone(), conversation_id: self.conversation_id }
    }
}

impl CheckedMessage {
    /// The envelope's type.
    #[inline]
    pub fn type_number(&self) -> i32 {
        self.request.type_number
    }

    /// True for the four types that a client logs in or registers with.
    pub fn is_auth(&self) -> bool {
        self.request.is_auth()
    }

    /// The conversation that the message is for, if its type has a `conversation_id`.
    #[inline]
    pub fn conversation_id(&self) -> Option<&str> {
        str::from_utf8(self.conversation_id_bytes()?).ok()
    }

    /// The [`conversation_id`](Self::conversation_id) as bytes, to compare or look up. It is known
    /// to be UTF-8, and this spares the work of proving that again.
    #[inline]
    pub fn conversation_id_bytes(&self) -> Option<&[u8]> {
        self.request.envelope().get(self.conversation_id.range())
    }

    /// The whole envelope as it arrived, unknown fields included.
    pub fn envelope(&self) -> &Bytes {
        self.request.envelope()
    }

    #[cfg(feature = "cli")]
    pub(crate) fn request(&self) -> &Request {
        &self.request
    }

    /// The typed message. Its strings are copies, but its `bytes` fields, such as ciphertext, are not.
    pub fn decode(&self) -> ClientMessage {
        ClientMessage::decode(self.type_number(), self.request.shared_payload())
    }

    /// The typed message, with every field in an allocation of its own.
    pub(crate) fn decode_owned(&self) -> ClientMessage {
        ClientMessage::decode(self.type_number(), self.request.payload())
    }
}

impl Layout {
    /// Accepts only what prost would decode, and finds the conversation's id.
    fn check(&self, mut fields: Fields<'_>) -> Result<Place, Malformed> {
        let mut conversation_id =
            if self.conversation_id == 0 { Place::NOWHERE } else { Place::default() };
        while let Some(key) = fields.next_key()? {
            let bit = 1_u64.unbounded_shl(key.number());
            if key.number() == self.conversation_id {
                conversation_id = fields.text(key)?;
            } else if self.text & bit != 0 {
                fields.text(key)?;
            } else if self.bytes & bit != 0 {
                fields.bytes(key)?;
            } else {
                fields.skip(key)?;
            }
        }
        Ok(conversation_id)
    }
}

impl From<CheckedMessage> for RawMessage {
    #[inline]
    fn from(message: CheckedMessage) -> Self {
        Self::new(message.type_number(), message.request.into_payload())
    }
}

impl From<CheckedMessage> for ServerMessage {
    /// The same type and payload, to send on.
    #[inline]
    fn from(message: CheckedMessage) -> Self {
        Self::Raw(message.into())
    }
}

impl fmt::Debug for CheckedMessage {
    /// Leaves out the payload, which may hold a token.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CheckedMessage")
            .field("type_number", &self.type_number())
            .finish_non_exhaustive()
    }
}
