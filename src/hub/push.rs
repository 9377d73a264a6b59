//! The calls that push a message to users and connections.

use super::Hub;
use crate::{
    message::{SendError, ServerMessage, encode},
    registry::{Delivery, Recipient, WhenFull},
};
use bytes::Bytes;
use futures_util::future::join_all;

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
        Ok(recipients.iter().map(|to| self.registry().push(to, &envelope)).collect())
    }

    async fn deliver(&self, to: &Recipient, envelope: &Bytes, when_full: WhenFull) -> Delivery {
        let mut delivery = self.registry().deliver(to, envelope, when_full).await;
        if let Some(cluster) = self.cluster() {
            delivery.remote =
                Box::pin(cluster.forward(to, envelope, when_full, !delivery.is_offline())).await;
        }
        delivery
    }

    fn encode_push(&self, message: impl Into<ServerMessage>) -> Result<Bytes, SendError> {
        encode(&message.into(), "", self.context().config.max_envelope_bytes)
    }
}
