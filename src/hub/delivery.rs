//! Pushes, and what is known of their fate.

use super::{ConnectionId, Hub, Outbox, UserId, registry::Registry};
use crate::message::{SendError, ServerMessage, encode};
use bytes::Bytes;
use futures_util::future::join_all;
use std::sync::Arc;

/// Whom a push is for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Recipient {
    /// Every logged-in connection of a user.
    User(UserId),
    /// One connection, logged in or not.
    Connection(ConnectionId),
}

/// What became of a push for one recipient. Queued is not yet received: only an ack proves that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery {
    /// How many connections on this node queued it.
    pub queued: usize,
    /// How many connections on this node had no room, and will not get it.
    pub full: usize,
    /// What is known of other nodes.
    pub remote: Remote,
}

/// What became of a push beyond this node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Remote {
    /// No other node holds the recipient. Always so without a cluster.
    #[default]
    Nobody,
    /// Another node queued it for all its connections of the recipient.
    Queued,
    /// Another node holds a connection that had no room.
    Full,
    /// The recipient is on this node, so the push was published for any others without waiting for word.
    Unconfirmed,
    /// The broker, or the node behind it, did not answer. The push may or may not arrive.
    Unreachable,
}

impl Delivery {
    /// True if at least one connection is known to have queued it, here or elsewhere.
    pub fn is_queued(&self) -> bool {
        self.queued > 0 || self.remote == Remote::Queued
    }

    /// True if the recipient is known not to be connected anywhere.
    pub fn is_offline(&self) -> bool {
        *self == Self::default()
    }

    fn count(mut self, outcome: Result<(), SendError>) -> Self {
        self.queued += usize::from(outcome.is_ok());
        self.full += usize::from(outcome == Err(SendError::Full));
        self
    }
}

/// What a push does when a queue is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum WhenFull {
    Report,
    Wait,
}

impl Hub {
    /// Pushes a message without waiting for room. Fails only if the message cannot be sent to anyone.
    pub async fn send(
        &self,
        to: impl Into<Recipient>,
        message: impl Into<ServerMessage>,
    ) -> Result<Delivery, SendError> {
        Ok(self.deliver(&to.into(), &self.encode_push(message)?, WhenFull::Report).await)
    }

    /// Like [`send`](Self::send), but waits up to the write timeout for room. Made for backlogs.
    ///
    /// A handler that waits for its own connection is not timed out while the client keeps reading.
    pub async fn send_waiting(
        &self,
        to: impl Into<Recipient>,
        message: impl Into<ServerMessage>,
    ) -> Result<Delivery, SendError> {
        Ok(self.deliver(&to.into(), &self.encode_push(message)?, WhenFull::Wait).await)
    }

    /// Like [`send`](Self::send) for each recipient, encoding once. The outcomes are in the recipients' order.
    pub async fn send_many(
        &self,
        to: impl IntoIterator<Item: Into<Recipient>>,
        message: impl Into<ServerMessage>,
    ) -> Result<Vec<Delivery>, SendError> {
        let envelope = self.encode_push(message)?;
        let recipients: Vec<Recipient> = to.into_iter().map(Into::into).collect();
        if self.cluster().is_some() {
            return Ok(join_all(
                recipients.iter().map(|to| self.deliver(to, &envelope, WhenFull::Report)),
            )
            .await);
        }
        let registry = self.0.registry.read();
        Ok(recipients.iter().map(|to| self.push_here(&registry, to, &envelope)).collect())
    }

    pub(super) async fn deliver_here(
        &self,
        to: &Recipient,
        envelope: &Bytes,
        when_full: WhenFull,
    ) -> Delivery {
        if when_full == WhenFull::Report {
            return self.push_here(&self.0.registry.read(), to, envelope);
        }
        let outboxes: Vec<_> = self.outboxes(&self.0.registry.read(), to).cloned().collect();
        let outcomes = join_all(outboxes.iter().map(|outbox| outbox.push_waiting(envelope))).await;
        outcomes.into_iter().fold(Delivery::default(), Delivery::count)
    }

    async fn deliver(&self, to: &Recipient, envelope: &Bytes, when_full: WhenFull) -> Delivery {
        let mut delivery = self.deliver_here(to, envelope, when_full).await;
        if let Some(cluster) = self.cluster() {
            delivery.remote =
                Box::pin(cluster.forward(to, envelope, when_full, !delivery.is_offline())).await;
        }
        delivery
    }

    fn push_here(&self, registry: &Registry, to: &Recipient, envelope: &Bytes) -> Delivery {
        self.outboxes(registry, to)
            .map(|outbox| outbox.push(envelope))
            .fold(Delivery::default(), Delivery::count)
    }

    fn outboxes<'a>(
        &self,
        registry: &'a Registry,
        to: &'a Recipient,
    ) -> impl Iterator<Item = &'a Arc<Outbox>> + use<'a> {
        let (of_user, single) = match to {
            Recipient::User(user) => (Some(registry.of_user(user)), None),
            Recipient::Connection(id) => {
                (None, registry.outbox(id.serial).filter(|_| id.node == self.0.node))
            }
        };
        of_user.into_iter().flatten().map(|(_, outbox)| outbox).chain(single)
    }

    fn encode_push(&self, message: impl Into<ServerMessage>) -> Result<Bytes, SendError> {
        encode(&message.into(), "", self.0.config.max_envelope_bytes)
    }
}

impl From<UserId> for Recipient {
    fn from(user: UserId) -> Self {
        Self::User(user)
    }
}

impl From<&UserId> for Recipient {
    fn from(user: &UserId) -> Self {
        Self::User(user.clone())
    }
}

impl From<ConnectionId> for Recipient {
    fn from(connection: ConnectionId) -> Self {
        Self::Connection(connection)
    }
}
