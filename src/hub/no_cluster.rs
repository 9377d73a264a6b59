//! Takes the place of `cluster/` when the `nats` feature is off. No value of these types can exist.

use super::{Recipient, Remote, UserId, delivery::WhenFull, sanctions::Sanction};
use bytes::Bytes;

pub(super) enum Cluster {}

#[derive(Debug)]
pub(super) enum Interest {}

impl Cluster {
    pub(super) async fn hold(&self, _: &UserId) -> Interest {
        match *self {}
    }

    pub(super) async fn forward(
        &self,
        _: &Recipient,
        _: &Bytes,
        _: WhenFull,
        _is_here: bool,
    ) -> Remote {
        match *self {}
    }

    pub(super) async fn store(&self, _: &Sanction) -> Result<(), String> {
        match *self {}
    }

    pub(super) fn store_later(&self, _: Sanction) {
        match *self {}
    }
}
