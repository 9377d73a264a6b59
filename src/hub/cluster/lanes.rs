//! Keeps the pushes that wait for room in order, for each connection.

use crate::{
    hub::registry::{Delivery, Recipient, Registry, WhenFull},
    wire::ids::ConnectionId,
};
use bytes::Bytes;
use futures::future::join_all;
use std::collections::HashMap;
use tokio::sync::oneshot::{self, error::TryRecvError};

/// For each connection that has pushes waiting, a channel that closes when the last one is done.
#[derive(Default)]
pub(super) struct Lanes(HashMap<ConnectionId, oneshot::Receiver<()>>);

impl Lanes {
    /// Returns what became of the push at once, and a future for the connections that it waits for.
    pub(super) fn push<'a>(
        &mut self,
        registry: &'a Registry,
        connections: &[ConnectionId],
        envelope: Bytes,
        when_full: WhenFull,
    ) -> (Delivery, Option<impl Future<Output = Delivery> + use<'a>>) {
        self.0.retain(|_, last| last.try_recv() == Err(TryRecvError::Empty));
        let (mut at_once, mut waits) = (Delivery::default(), Vec::new());
        for &id in connections {
            let to = Recipient::Connection(id);
            if when_full == WhenFull::Report {
                at_once = at_once.plus(registry.push(&to, &envelope));
                continue;
            }
            let ((done, this_one), envelope) = (oneshot::channel(), envelope.clone());
            let before = self.0.insert(id, this_one);
            waits.push(async move {
                if let Some(before) = before {
                    _ = before.await;
                }
                let outcome = registry.deliver(&to, &envelope, WhenFull::Wait).await;
                drop(done);
                outcome
            });
        }
        if waits.is_empty() {
            return (at_once, None);
        }
        let later =
            async { join_all(waits).await.into_iter().fold(Delivery::default(), Delivery::plus) };
        (at_once, Some(later))
    }
}
