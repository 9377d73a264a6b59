//! What travels between nodes for a push.

use bytes::Bytes;

/// Protobuf, so that later versions can add to it.
#[derive(prost::Message)]
pub(super) struct Push {
    #[prost(fixed64, tag = "1")]
    pub from_node: u64,
    #[prost(bytes = "bytes", tag = "2")]
    pub envelope: Bytes,
    #[prost(bool, tag = "3")]
    pub wait_for_room: bool,
    /// The connection: on a node's subject the recipient, and on a user's the one to leave out.
    #[prost(uint64, tag = "4")]
    pub serial: u64,
    /// The node of the one to leave out.
    #[prost(fixed64, tag = "5")]
    pub except_node: u64,
}

/// Asks who holds a user. It is no valid [`Push`], so a node that does not know it stays silent.
pub(super) const PROBE: &[u8] = b"\xff";

// A node's answers.
pub(super) const QUEUED: &[u8] = b"queued";
pub(super) const FULL: &[u8] = b"full";
pub(super) const NOBODY: &[u8] = b"nobody";
/// Only to a probe.
pub(super) const ONLINE: &[u8] = b"online";
