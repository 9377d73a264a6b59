//! The link to NATS: its names, and whether it works.

use crate::{context::ServerContext, registry::Registry};
use async_nats::{Client, Message, Request, RequestErrorKind, connection::State};
use bytes::Bytes;
use sha2::{Digest, Sha256};
use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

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
    answers: watch::Sender<bool>,
    inboxes: AtomicU64,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Unanswered {
    #[error("nothing in NATS listens; is JetStream on?")]
    NobodyListens,
    #[error("NATS did not answer in time")]
    Failed,
}

impl Broker {
    pub(super) fn new(registry: Arc<Registry>, client: Client, prefix: &str) -> Self {
        Self {
            client,
            prefix: prefix.to_owned(),
            node: registry.node,
            context: registry.context.clone(),
            registry,
            answers: watch::Sender::new(false),
            inboxes: AtomicU64::new(0),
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
                self.context.telemetry.metrics.cluster_link("pushes", up);
                if up {
                    tracing::info!("NATS is reachable");
                } else {
                    tracing::warn!("NATS is unreachable; pushes stay on this node");
                }
            }
            sleep(if up { CHECK_INTERVAL } else { CHECK_INTERVAL / 5 }).await;
        }
    }

    /// Under the prefix, where any node may publish.
    pub(super) fn new_inbox(&self) -> String {
        format!("{}.inbox.{:016x}.{:x}", self.prefix, self.node, self.inboxes.fetch_add(1, Relaxed))
    }

    /// Every node listens here, and checks the buckets at once.
    pub(super) fn changed_subject(&self) -> String {
        format!("{}.changed", self.prefix)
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
            tracing::warn!("the NATS server is silent; reconnecting");
            _ = timeout(PATIENCE, self.client.force_reconnect()).await;
        }
        false
    }

    /// True if the broker answers, which also proves that it has seen every earlier command.
    ///
    /// The request goes to its own inbox, so no other subscriber can change the outcome: it comes
    /// back, or a client that has turned its echo off hears that nobody listens.
    pub(super) async fn round_trip(&self) -> bool {
        let inbox = self.new_inbox();
        let request = Request::new().inbox(inbox.clone());
        !matches!(self.send(inbox, request, PATIENCE / 2).await, Err(Unanswered::Failed))
    }

    /// A request whose answer may take the [`PATIENCE`].
    pub(super) async fn request(
        &self,
        subject: String,
        request: Request,
    ) -> Result<Message, Unanswered> {
        // An inbox of its own, because the client's shared one never forgets an unanswered request.
        self.send(subject, request.inbox(self.new_inbox()), PATIENCE).await
    }

    /// Publishes without waiting for more than room in the client. Returns whether there was.
    pub(super) async fn publish(
        &self,
        subject: impl async_nats::subject::ToSubject,
        payload: Bytes,
    ) -> bool {
        matches!(timeout(PATIENCE, self.client.publish(subject, payload)).await, Ok(Ok(())))
    }

    /// The client renews a subscription by itself after a reconnect.
    pub(super) async fn subscribe(&self, subject: String) -> async_nats::Subscriber {
        loop {
            self.until_up().await;
            match self.client.subscribe(subject.clone()).await {
                Ok(subscriber) => return subscriber,
                Err(_) => sleep(CHECK_INTERVAL).await,
            }
        }
    }

    async fn send(
        &self,
        subject: String,
        request: Request,
        limit: Duration,
    ) -> Result<Message, Unanswered> {
        match timeout(limit, self.client.send_request(subject, request.timeout(None))).await {
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(failure)) if failure.kind() == RequestErrorKind::NoResponders => {
                Err(Unanswered::NobodyListens)
            }
            _ => Err(Unanswered::Failed),
        }
    }
}

/// Any id as one subject token or key of fixed length, in which no character has a meaning.
pub(super) fn token(id: &str) -> String {
    format!("{:x}", Sha256::digest(id))
}
