//! Whether the upstream takes new connections.
//!
//! Only a probe of the gateway's own decides that, so no client's request can mark the upstream as
//! down. Probes are made when somebody asks or something has failed, so a healthy relay sees few.

use super::upstream::Upstream;
use crate::CloseCode;
use metrics::{describe_gauge, gauge};
use std::{sync::Arc, time::Duration};
use tokio::{
    sync::{Notify, watch},
    time::{sleep, timeout},
};
use tracing::{info, warn};

const UP: &str = "sovereign_upstream_up";
/// The least time between two probes.
const PROBE_GAP: Duration = Duration::from_millis(100);
/// The most time between them while the upstream is down.
const RETRY: Duration = Duration::from_secs(1);
/// How long a fresh result is waited for, before the last one is given.
const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Health {
    is_up: watch::Receiver<bool>,
    probe_wanted: Arc<Notify>,
}

impl Health {
    pub fn start(upstream: Arc<Upstream>) -> Self {
        describe_gauge!(UP, "1 if the last probe reached the upstream");
        let ((results, is_up), probe_wanted) = (watch::channel(true), Arc::<Notify>::default());
        tokio::spawn(keep_probing(upstream, results, probe_wanted.clone()));
        Self { is_up, probe_wanted }
    }

    /// The last probe's result.
    pub fn is_up(&self) -> bool {
        *self.is_up.borrow()
    }

    pub fn request_probe(&self) {
        self.probe_wanted.notify_one();
    }

    /// The result of a fresh probe, if that is quick.
    pub async fn check(&self) -> bool {
        let mut results = self.is_up.clone();
        results.mark_unchanged();
        self.request_probe();
        _ = timeout(PATIENCE, results.changed()).await;
        self.is_up()
    }
}

async fn keep_probing(upstream: Arc<Upstream>, results: watch::Sender<bool>, wanted: Arc<Notify>) {
    loop {
        let (socket, failure) = match upstream.connect(None).await {
            Ok(socket) => (Some(socket), None),
            Err(refusal) if refusal.is_about_the_client() => (None, None),
            Err(failure) => (None, Some(failure)),
        };
        let (is_up, was_up) = (failure.is_none(), results.send_replace(failure.is_none()));
        gauge!(UP).set(u8::from(is_up));
        match failure {
            Some(cause) if was_up => warn!(%cause, "the upstream is down"),
            None if !was_up => info!("the upstream is back"),
            _ => {}
        }
        if let Some(socket) = socket {
            _ = timeout(PROBE_GAP, socket.close(CloseCode::NORMAL)).await;
        }
        sleep(PROBE_GAP).await;
        if is_up {
            wanted.notified().await;
        } else {
            _ = timeout(RETRY, wanted.notified()).await;
        }
    }
}
