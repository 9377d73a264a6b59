//! Joining a cluster.

use super::Hub;
use crate::hub::cluster::Cluster;

/// Why a hub did not join a cluster. *Needs the `nats` feature.*
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum JoinError {
    /// The prefix cannot be part of subjects and bucket names.
    #[error("the prefix must be 1 to 64 ASCII letters, digits, '-' or '_'")]
    BadPrefix,
    /// The hub has connections, or has joined already.
    #[error("a hub joins once, before it has connections")]
    TooLate,
}

impl Hub {
    /// Makes sends, revocations, disablings and bans work across all nodes that share `prefix`.
    /// *Needs the `nats` feature.*
    ///
    /// Call it before serving. It returns when the stored sanctions are loaded, which may take up to a
    /// minute. If NATS cannot be reached in 5 s, the node serves by itself and catches up later.
    /// [The guide](crate::guide::cluster) lists the guarantees.
    pub async fn join_cluster(
        &self,
        client: async_nats::Client,
        prefix: &str,
    ) -> Result<(), JoinError> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_';
        if !(1..=64).contains(&prefix.len()) || !prefix.bytes().all(is_plain) {
            return Err(JoinError::BadPrefix);
        }
        if self.cluster().is_some() || self.counts().connections > 0 {
            return Err(JoinError::TooLate);
        }
        let cluster = Cluster::start(self.registry().clone(), client, prefix);
        self.0.cluster.set(cluster).map_err(|_| JoinError::TooLate)?;
        if let Some(cluster) = self.cluster() {
            cluster.first_catch_up().await;
        }
        Ok(())
    }

    /// True while this node reaches NATS and has applied the stored sanctions.
    /// *Needs the `nats` feature.*
    ///
    /// Alert on it, but use [`is_ready`](Self::is_ready) for a readiness probe: this one is false on
    /// every node at once when NATS is down, although each still serves its own clients.
    pub fn is_in_cluster(&self) -> bool {
        self.cluster().is_some_and(Cluster::is_in_step)
    }
}
