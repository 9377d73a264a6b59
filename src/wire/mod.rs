//! What travels: the schema's messages, the envelopes around them, error codes and ids.

pub(crate) mod error;
pub(crate) mod ids;
pub(crate) mod message;
pub mod proto;
