//! A push that is kept, and what it is known by.

use crate::wire::{
    message::{Request, text_field},
    proto::MessageType,
};
use bytes::Bytes;
use ring::digest::{SHA256, digest};

/// The field of a `MESSAGE_RECEIVE`, and of a `MESSAGE_ACK`.
const MESSAGE_ID: u32 = 1;

/// A hash of a message's id, or of its bytes if no ack can name it. The lowest bit tells which.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(pub u64);

/// A message for a user that answers no request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Push {
    /// Two pushes with one key are one message.
    pub key: Key,
    /// In an allocation of its own.
    pub envelope: Bytes,
}

impl Key {
    /// The key of the message that has this id.
    pub fn of_id(id: &[u8]) -> Self {
        Self(hash(id) & !1)
    }

    /// The key of what no ack names.
    pub fn of_bytes(bytes: &[u8]) -> Self {
        Self(hash(bytes) | 1)
    }

    /// The key of the message that a `MESSAGE_RECEIVE` or a `MESSAGE_ACK` names.
    pub(crate) fn named_by(envelope: &Request) -> Option<Self> {
        message_id(envelope).map(Self::of_id)
    }

    pub(super) fn has_ack(self) -> bool {
        self.0 & 1 == 0
    }
}

impl Push {
    /// `None` for an envelope that is not to be kept.
    pub(crate) fn of(envelope: &Request) -> Option<Self> {
        let id = match MessageType::try_from(envelope.type_number) {
            _ if envelope.id_len() > 0 => return None,
            Ok(MessageType::MessageReceive) => Key::named_by(envelope),
            Ok(MessageType::MlsWelcomeReceive | MessageType::MlsCommitBroadcast) => None,
            _ => return None,
        };
        let key = id.unwrap_or_else(|| Key::of_bytes(envelope.envelope()));
        Some(Self { key, envelope: Bytes::copy_from_slice(envelope.envelope()) })
    }
}

pub(crate) fn message_id(envelope: &Request) -> Option<&[u8]> {
    text_field(envelope.payload(), MESSAGE_ID).filter(|id| !id.is_empty())
}

/// Keys are stored, and a sender must not be able to make one that another message has.
pub(crate) fn hash(bytes: &[u8]) -> u64 {
    u64::from_be_bytes(*digest(&SHA256, bytes).as_ref().first_chunk().expect("it has 32 bytes"))
}
