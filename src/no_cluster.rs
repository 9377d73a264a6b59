//! Takes the place of `cluster/` when the `nats` feature is off. No value of these types can exist.

use crate::{
    ids::UserId,
    registry::{Recipient, Remote, WhenFull},
    sanctions::Sanction,
};
use bytes::Bytes;

pub(crate) enum Cluster {}

#[derive(Debug)]
pub(crate) enum Interest {}

impl Cluster {
    pub(crate) async fn hold(&self, _: &UserId) -> Interest {
        match *self {}
    }

    pub(crate) async fn forward(
        &self,
        _: &Recipient,
        _: &Bytes,
        _: WhenFull,
        _is_here: bool,
    ) -> Remote {
        match *self {}
    }

    pub(crate) async fn store(&self, _: &Sanction) -> Result<(), String> {
        match *self {}
    }

    pub(crate) fn store_later(&self, _: Sanction) {
        match *self {}
    }
}
