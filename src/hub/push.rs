//! The calls that push a message to users and connections.

use super::Hub;
use crate::{
    hub::registry::{Delivery, Presence, Recipient, WhenFull},
    wire::{
        ids::UserId,
        message::{SendError, ServerMessage, encode},
    },
};
use bytes::Bytes;
use futures::future::{join, join_all};

impl Hub {
    /// Pushes a message without waiting for room. Fails only if the message cannot be sent to anyone.
    pub async fn send(
        &self,
        to: impl Into<Recipient>,
        message: impl Into<ServerMessage>,
    ) -> Result<Delivery, SendError> {
        Ok(self.deliver(&to.into(), &self.encode_push(message)?, WhenFull::Report).await)
    }

    /// Like [`send`](Self::send), but waits up to the write timeout for room. It leaves room for
    /// `send`, which may overtake it. For a backlog, use [`send_stream`](crate::Connection::send_stream).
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
        Ok(recipients.iter().map(|to| self.registry().push(to, &envelope)).collect())
    }

    /// Whether the user is connected, on this node or on any other of the cluster.
    pub async fn presence(&self, user: impl Into<UserId>) -> Presence {
        let user = user.into();
        match self.cluster() {
            _ if self.registry().holds(&(&user).into()) => Presence::Online,
            Some(cluster) => Box::pin(cluster.presence(&user)).await,
            None => Presence::Offline,
        }
    }

    async fn deliver(&self, to: &Recipient, envelope: &Bytes, when_full: WhenFull) -> Delivery {
        let here = self.registry().deliver(to, envelope, when_full);
        let Some(cluster) = self.cluster() else { return here.await };
        // Side by side, so that no device elsewhere waits for one here that does not read.
        let elsewhere = Box::pin(cluster.forward(to, envelope, when_full));
        let (delivery, remote) = join(here, elsewhere).await;
        Delivery { remote, ..delivery }
    }

    fn encode_push(&self, message: impl Into<ServerMessage>) -> Result<Bytes, SendError> {
        encode(&message.into(), "", self.context().max_envelope_bytes())
    }
}
