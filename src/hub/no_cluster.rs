//! Takes the place of `cluster/` when the `nats` feature is off. No value of this type can exist.

use crate::{
    hub::{
        registry::{Presence, Recipient, Remote, WhenFull},
        sanctions::Sanction,
        shared::Attachment,
    },
    wire::{
        error::Error,
        ids::{ConnectionId, Session, UserId},
    },
};
use bytes::Bytes;

pub(crate) enum Cluster {}

impl Cluster {
    pub(crate) async fn prepare_login(&self, _: &Session) -> Attachment {
        match *self {}
    }

    pub(crate) async fn forward(&self, _: &Recipient, _: &Bytes, _: WhenFull) -> Remote {
        match *self {}
    }

    pub(crate) async fn close(&self, _: ConnectionId, _: Error) -> Remote {
        match *self {}
    }

    pub(crate) async fn presence(&self, _: &UserId) -> Presence {
        match *self {}
    }

    pub(crate) async fn store(&self, _: impl FnOnce() -> Sanction) -> Result<(), String> {
        match *self {}
    }

    pub(crate) fn store_later(&self, _: impl FnOnce() -> Option<Sanction>) {
        match *self {}
    }
}
