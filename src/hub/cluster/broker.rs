//! The link to NATS: its names, and whether it works.

use crate::{
    hub::registry::Registry,
    runtime::{context::ServerContext, telemetry::ClusterMetrics},
    wire::ids::UserId,
};
use async_nats::{Client, Request, RequestErrorKind, connection::State, subject::ToSubject};
use bytes::Bytes;
use ring::digest::{SHA256, digest};
use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

const LOG_TARGET: &str = "sovereign_envelope::cluster::broker";

/// The limit of every wait for the broker.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);
/// The pause between checks of a link, and between attempts to restore it.
pub(super) const CHECK_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct Broker {
    pub client: Client,
    pub prefix: String,
    pub node: u64,
    pub context: Arc<ServerContext>,
    pub registry: Arc<Registry>,
    pub metrics: ClusterMetrics,
    answers: watch::Sender<bool>,
}

#[derive(Clone, Copy)]
pub(super) enum Topic<'a> {
    User(&'a UserId),
    Node(u64),
    /// Apart from pushes, where a node that does not know it would pass the error on and stay open.
    Close(u64),
    Changed,
    NewInbox,
}

impl Broker {
    pub(super) fn new(registry: Arc<Registry>, client: Client, prefix: &str) -> Self {
        Self {
            client,
            prefix: prefix.to_owned(),
            node: registry.node,
            context: registry.context.clone(),
            registry,
            metrics: ClusterMetrics::register(),
            answers: watch::Sender::new(false),
        }
    }

    /// While this is false nothing is handed to the client, which would hold it and send it late.
    pub(super) fn is_up(&self) -> bool {
        *self.answers.borrow() && self.client.connection_state() == State::Connected
    }

    pub(super) async fn until_up(&self) {
        _ = self.answers.subscribe().wait_for(|up| *up).await;
    }

    /// Checks the link for ever. The client alone takes minutes to notice a silent one.
    pub(super) async fn monitor(self: Arc<Self>) {
        let mut reported = None;
        loop {
            let up = self.client.connection_state() == State::Connected && self.check_link().await;
            self.answers.send_if_modified(|answers| std::mem::replace(answers, up) != up);
            if reported.replace(up) != Some(up) {
                self.metrics.pushes_up.set(f64::from(u8::from(up)));
                if up {
                    tracing::info!(target: LOG_TARGET, "NATS is reachable");
                } else {
                    tracing::warn!(target: LOG_TARGET, "NATS is unreachable; pushes stay on this node");
                }
            }
            sleep(if up { CHECK_INTERVAL } else { CHECK_INTERVAL / 5 }).await;
        }
    }

    /// Under the prefix, where any node may publish. `docs/cluster.md` lists them.
    pub(super) fn subject(&self, topic: Topic<'_>) -> String {
        let prefix = &self.prefix;
        match topic {
            Topic::User(user) => format!("{prefix}.user.{}", token(user.as_str())),
            Topic::Node(node) => format!("{prefix}.node.{node:016x}"),
            Topic::Close(node) => format!("{prefix}.close.{node:016x}"),
            Topic::Changed => format!("{prefix}.changed"),
            Topic::NewInbox => format!("{prefix}.inbox.{:016x}.{:x}", self.node, fastrand::u64(..)),
        }
    }

    /// How often the client has connected.
    pub(super) fn connects(&self) -> u64 {
        self.client.statistics().connects.load(Relaxed)
    }

    /// Has the client try another server if this one says nothing at all.
    async fn check_link(&self) -> bool {
        let traffic = || (self.connects(), self.client.statistics().in_messages.load(Relaxed));
        // Two tries, because the first may have been lost to a pause of this process.
        if self.round_trip().await {
            return true;
        }
        let before = traffic();
        if self.round_trip().await {
            return true;
        }
        if traffic() == before && self.client.connection_state() == State::Connected {
            tracing::warn!(target: LOG_TARGET, "the NATS server is silent; reconnecting");
            _ = timeout(PATIENCE, self.client.force_reconnect()).await;
        }
        false
    }

    /// True if the broker answers, which also proves that it has seen every earlier command.
    ///
    /// The request goes to its own inbox, so no other subscriber can change the outcome: it comes
    /// back, or a client that has turned its echo off hears that nobody listens.
    pub(super) async fn round_trip(&self) -> bool {
        let inbox = self.subject(Topic::NewInbox);
        let request = Request::new().inbox(inbox.clone()).timeout(None);
        match timeout(PATIENCE / 2, self.client.send_request(inbox, request)).await {
            Ok(Err(failure)) => failure.kind() == RequestErrorKind::NoResponders,
            outcome => outcome.is_ok(),
        }
    }

    /// Publishes without waiting for more than room in the client. Returns whether there was.
    pub(super) async fn publish(&self, subject: impl ToSubject, payload: Bytes) -> bool {
        matches!(timeout(PATIENCE, self.client.publish(subject, payload)).await, Ok(Ok(())))
    }

    /// The client renews a subscription by itself after a reconnect.
    pub(super) async fn subscribe(&self, topic: Topic<'_>) -> async_nats::Subscriber {
        loop {
            self.until_up().await;
            match self.client.subscribe(self.subject(topic)).await {
                Ok(subscriber) => return subscriber,
                Err(_) => sleep(CHECK_INTERVAL).await,
            }
        }
    }
}

/// Any id as one subject token or key of fixed length, in which no character has a meaning.
pub(super) fn token(id: &str) -> String {
    let hash = digest(&SHA256, id.as_bytes());
    let digits = hash.as_ref().iter().flat_map(|byte| [byte >> 4, byte & 0xf]);
    digits.filter_map(|digit| char::from_digit(digit.into(), 16)).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_token_is_the_sha_256_that_every_release_uses() {
        assert_eq!(
            super::token("abc"),
            "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
        );
    }
}
