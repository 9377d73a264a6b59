//! The protobuf messages of Sovereign 1.0, generated from `proto/messages.proto`.
//!
//! Their `Debug` output shows every field, tokens included, so keep them out of logs.

include!(concat!(env!("OUT_DIR"), "/sovereign.protocol.v1.rs"));
