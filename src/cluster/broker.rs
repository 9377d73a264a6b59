//! The link to NATS: its names, and whether it works.

use crate::{context::ServerContext, registry::Registry};
use async_nats::{Client, Message, Request, RequestErrorKind, connection::State};
use bytes::Bytes;
use sha2::{Digest, Sha256};
use std::{sync::Arc, time::Duration};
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
}

pub(super) enum Unanswered {
    NobodyListens,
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
            let up = self.client.connection_state() == State::Connected && self.round_trip().await;
            self.answers.send_if_modified(|answers| std::mem::replace(answers, up) != up);
            if reported.replace(up) != Some(up) {
                self.context.telemetry.metrics.cluster_link("pushes", up);
                match up {
                    true => tracing::info!("NATS is reachable"),
                    false => tracing::warn!("NATS is unreachable; pushes stay on this node"),
                }
            }
            sleep(CHECK_INTERVAL).await;
        }
    }

    /// True if the broker answers, which also proves that it has seen every earlier command.
    pub(super) async fn round_trip(&self) -> bool {
        let answer = self.request(format!("{}.nobody", self.prefix), Bytes::new(), PATIENCE).await;
        !matches!(answer, Err(Unanswered::Failed))
    }

    pub(super) async fn request(
        &self,
        subject: String,
        payload: Bytes,
        limit: Duration,
    ) -> Result<Message, Unanswered> {
        // An inbox of its own, because the client's shared one never forgets an unanswered request.
        let request = Request::new().payload(payload).inbox(self.client.new_inbox()).timeout(None);
        match timeout(limit, self.client.send_request(subject, request)).await {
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
