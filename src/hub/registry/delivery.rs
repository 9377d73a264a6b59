//! Pushes to this node's connections, and what is known of a push's fate.

use super::{Registry, connections::Connections};
use crate::{
    hub::shared::{Caller, SharedConnection},
    wire::{
        error::Error,
        ids::{ConnectionId, UserId},
        message::{ReplyTo, SendError},
    },
};
use bytes::Bytes;
use futures::future::join_all;
use std::{slice, sync::Arc};

/// Whom a push is for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Recipient {
    /// Every logged-in connection of a user.
    User(UserId),
    /// One connection, logged in or not.
    Connection(ConnectionId),
    /// Every logged-in connection of a user but this one, such as the one that sent the message.
    UserExcept(UserId, ConnectionId),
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

/// Whether a user is connected. Given by [`Hub::presence`](crate::Hub::presence).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Presence {
    /// The user has an open connection, on this node or another.
    Online,
    /// No node that reaches the broker holds the user.
    Offline,
    /// The user is not on this node, and the broker or another node did not answer.
    Unknown,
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

    #[cfg(feature = "nats")]
    pub(crate) fn plus(self, other: Self) -> Self {
        Self { queued: self.queued + other.queued, full: self.full + other.full, ..self }
    }

    fn count(mut self, outcome: Result<(), SendError>) -> Self {
        self.queued += usize::from(outcome.is_ok());
        self.full += usize::from(outcome == Err(SendError::Full));
        self
    }
}

/// What a push does when a queue is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WhenFull {
    Report,
    Wait,
}

impl Registry {
    /// Queues `envelope` where there is room.
    pub(crate) fn push(&self, to: &Recipient, envelope: &Bytes) -> Delivery {
        let tables = self.tables.read();
        let outcomes =
            self.recipients(&tables.connections, to).map(|connection| connection.push(envelope));
        outcomes.fold(Delivery::default(), Delivery::count)
    }

    /// Ends a connection with a fatal error. Returns whether it was open.
    pub(crate) fn close(&self, id: ConnectionId, error: Error) -> bool {
        let connection =
            self.recipients(&self.tables.read().connections, &id.into()).next().cloned();
        connection.is_some_and(|connection| {
            connection.fail(error, ReplyTo::default(), Caller::Elsewhere).is_ok()
        })
    }

    /// True if the recipient has an open connection on this node.
    pub(crate) fn holds(&self, to: &Recipient) -> bool {
        self.recipients(&self.tables.read().connections, to).any(|connection| connection.is_open())
    }

    pub(crate) async fn deliver(
        &self,
        to: &Recipient,
        envelope: &Bytes,
        when_full: WhenFull,
    ) -> Delivery {
        if when_full == WhenFull::Report {
            return self.push(to, envelope);
        }
        // A login takes the register's lock, so each epoch is that of the user who was looked for.
        let recipients: Vec<_> = self
            .recipients(&self.tables.read().connections, to)
            .map(|it| (it.clone(), it.user_epoch()))
            .collect();
        let outcomes =
            join_all(recipients.iter().map(|(it, epoch)| it.push_waiting(envelope, *epoch))).await;
        outcomes.into_iter().fold(Delivery::default(), Delivery::count)
    }

    fn recipients<'a>(
        &self,
        connections: &'a Connections,
        to: &'a Recipient,
    ) -> impl Iterator<Item = &'a Arc<SharedConnection>> + use<'a> {
        let serials = match to {
            Recipient::User(user) | Recipient::UserExcept(user, _) => connections.of_user(user),
            Recipient::Connection(id) if id.node == self.node => slice::from_ref(&id.serial),
            Recipient::Connection(_) => &[],
        };
        let recipients = serials.iter().filter_map(|&serial| connections.get(serial));
        recipients.filter(
            move |connection| !matches!(to, Recipient::UserExcept(_, id) if *id == connection.id()),
        )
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

impl From<&str> for Recipient {
    /// The user with this id.
    fn from(user: &str) -> Self {
        Self::User(user.into())
    }
}

impl From<&String> for Recipient {
    /// The user with this id.
    fn from(user: &String) -> Self {
        Self::User(user.into())
    }
}

impl From<String> for Recipient {
    /// The user with this id.
    fn from(user: String) -> Self {
        Self::User(user.into())
    }
}
