//! Typed messages, and the envelopes around them.

mod checked;
mod closing;
mod encode;
mod fields;
mod request;

pub(crate) use checked::Checked;
pub use checked::CheckedMessage;
pub use closing::Closing;
pub(crate) use closing::{banned, unavailable};
pub(crate) use encode::Outgoing;
pub use encode::{SendError, encode, encode_error};
pub(crate) use fields::is_unambiguous;
#[cfg(any(feature = "cli", feature = "internals"))]
pub use fields::text_field;
pub use request::{Peek, ReplyTo, Request};

use crate::wire::proto::{self, MessageType};
use bytes::{Buf, Bytes};
use checked::Layout;
use prost::Message;

/// A message whose payload this crate does not interpret.
///
/// Each payload type of [`proto`] converts into it, and back with `try_from`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RawMessage {
    /// The envelope's type.
    pub type_number: i32,
    /// The envelope's payload.
    pub payload: Bytes,
}

impl RawMessage {
    /// A message of this type, given as a number or a [`MessageType`].
    pub fn new(type_number: impl Into<i32>, payload: impl Into<Bytes>) -> Self {
        Self { type_number: type_number.into(), payload: payload.into() }
    }
}

macro_rules! client_messages {
    ($($name:ident: $layout:expr,)*) => {
        /// A checked and decoded message from a client.
        ///
        /// In [`Handler::on_message`](crate::Handler::on_message) its fields own their bytes, so
        /// keeping one keeps no read buffer alive.
        #[derive(Clone, Debug, PartialEq)]
        #[non_exhaustive]
        pub enum ClientMessage {
            $(
                #[doc = concat!("See [`proto::", stringify!($name), "`].")]
                $name(proto::$name),
            )*
            /// A message of a type given to [`ConfigBuilder::extra_type`](crate::ConfigBuilder::extra_type).
            Raw(RawMessage),
        }

        impl ClientMessage {
            /// True for the schema's types that a handler receives.
            pub(crate) fn has_type(type_number: i32) -> bool {
                matches!(MessageType::try_from(type_number), $(Ok(MessageType::$name))|*)
            }

            /// Only for a payload that its type's `Layout` accepts.
            fn decode(type_number: i32, mut payload: impl Buf) -> Self {
                match MessageType::try_from(type_number) {
                    $(Ok(MessageType::$name) => Self::$name(Message::decode(payload).expect("it was checked")),)*
                    _ => Self::Raw(RawMessage::new(type_number, payload.copy_to_bytes(payload.remaining()))),
                }
            }
        }

        /// `None` for a type that a handler receives as raw bytes.
        fn payload_layout(type_number: i32) -> Option<&'static Layout> {
            match MessageType::try_from(type_number) {
                $(Ok(MessageType::$name) => Some(&$layout),)*
                _ => None,
            }
        }
    };
}

macro_rules! server_messages {
    ($($name:ident,)*) => {
        /// A message for a client. Each payload type converts into it.
        ///
        /// Errors are not among them: those are sent as an [`Error`](crate::Error).
        #[derive(Clone, Debug, PartialEq)]
        #[non_exhaustive]
        pub enum ServerMessage {
            $(
                #[doc = concat!("See [`proto::", stringify!($name), "`].")]
                $name(proto::$name),
            )*
            /// A payload that is encoded already, of any type but 0, `ERROR` and `AUTH_ERROR`.
            Raw(RawMessage),
        }

        $(impl From<proto::$name> for ServerMessage {
            fn from(message: proto::$name) -> Self {
                Self::$name(message)
            }
        })*

        impl ServerMessage {
            /// The variant for `raw`'s type. It stays [`Raw`](Self::Raw) if that is unknown, or if it does not decode.
            pub fn decode(raw: RawMessage) -> Self {
                match MessageType::try_from(raw.type_number) {
                    $(Ok(MessageType::$name) => raw.try_into().map_or_else(Self::Raw, Self::$name),)*
                    _ => Self::Raw(raw),
                }
            }

            #[inline(never)]
            fn type_and_len(&self) -> (i32, usize) {
                match self {
                    $(Self::$name(message) => (MessageType::$name.into(), message.encoded_len()),)*
                    Self::Raw(raw) => (raw.type_number, raw.payload.len()),
                }
            }

            fn write_typed_payload(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$name(message) => message.encode(out).expect("a Vec grows"),)*
                    Self::Raw(_) => {}
                }
            }
        }
    };
}

macro_rules! payloads {
    ($($name:ident,)*) => {$(
        impl From<proto::$name> for RawMessage {
            fn from(payload: proto::$name) -> Self {
                Self::new(MessageType::$name, payload.encode_to_vec())
            }
        }

        impl TryFrom<RawMessage> for proto::$name {
            /// The message itself, if it is of another type or does not decode.
            type Error = RawMessage;

            fn try_from(raw: RawMessage) -> Result<Self, RawMessage> {
                if raw.type_number != i32::from(MessageType::$name) {
                    return Err(raw);
                }
                Self::decode(raw.payload.clone()).map_err(|_| raw)
            }
        }
    )*};
}

include!(concat!(env!("OUT_DIR"), "/message_table.rs"));

/// The numbers of the types that get a reply only when they fail.
#[cfg(feature = "client")]
pub(crate) const UNANSWERED: &[i32] = &include!(concat!(env!("OUT_DIR"), "/unanswered.rs"));

impl From<RawMessage> for ServerMessage {
    fn from(message: RawMessage) -> Self {
        Self::Raw(message)
    }
}
