//! Whether the upstream takes new connections.
//!
//! Only a probe of the gateway's own can mark it as down, so no client's request can. A probe has no
//! credentials, so its refusal says little, and a client's success says more.

use super::{Shared, link, upstream::ConnectError};
use crate::CloseCode;
use metrics::{describe_gauge, gauge};
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout},
};
use tracing::{info, warn};

const UP: &str = "sovereign_upstream_up";
/// The time between probes of an upstream that has shown no other sign of life.
const INTERVAL: Duration = Duration::from_secs(5);
/// The same while it does not answer, when it has no log to fill.
const RETRY: Duration = Duration::from_secs(1);
/// The least time between two probes then.
const LEAST_GAP: Duration = Duration::from_millis(100);
/// How long a client waits for a fresh result, before it is turned away.
const PATIENCE: Duration = Duration::from_millis(500);
/// How long a client's success outweighs an answer that says the upstream is unavailable.
const SUCCESS_COUNTS: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Up,
    /// It answers that it cannot serve. Clients are tried all the same.
    Unavailable,
    Silent,
}

pub(super) struct Health {
    state: watch::Sender<State>,
    probe_wanted: Notify,
    was_heard: AtomicBool,
    last_success: parking_lot::Mutex<Option<Instant>>,
}

impl Health {
    pub(super) fn new() -> Self {
        describe_gauge!(UP, "1 while the upstream takes connections");
        gauge!(UP).set(1);
        let (probe_wanted, was_heard, last_success) = Default::default();
        Self { state: watch::Sender::new(State::Up), probe_wanted, was_heard, last_success }
    }

    pub(super) fn is_up(&self) -> bool {
        *self.state.borrow() == State::Up
    }

    /// False only if it does not answer at all, even when it is asked afresh.
    pub(super) async fn is_worth_trying(&self) -> bool {
        let mut state = self.state.subscribe();
        if *state.borrow_and_update() == State::Silent {
            self.probe_wanted.notify_one();
            _ = timeout(PATIENCE, state.changed()).await;
        }
        *state.borrow() != State::Silent
    }

    /// Notes that an open socket has heard from it, which spares the next probe.
    pub(super) fn heard(&self) {
        if !self.was_heard.load(Relaxed) {
            self.was_heard.store(true, Relaxed);
        }
    }

    pub(super) fn client_succeeded(&self) {
        *self.last_success.lock() = Some(Instant::now());
        self.set(State::Up, None);
    }

    /// Notes a failure that may be the upstream's as a whole.
    pub(super) fn suspect(&self) {
        *self.last_success.lock() = None;
        self.probe_wanted.notify_one();
    }

    fn judge(&self, failure: &ConnectError) -> State {
        let has_served = self.last_success.lock().is_some_and(|at| at.elapsed() < SUCCESS_COUNTS);
        match failure {
            ConnectError::Silent(_) => State::Silent,
            _ if has_served || failure.may_be_about_the_request() => State::Up,
            ConnectError::Answered(_) => State::Unavailable,
        }
    }

    fn set(&self, state: State, cause: Option<&ConnectError>) {
        let was_up = self.state.send_replace(state) == State::Up;
        if was_up == (state == State::Up) {
            return;
        }
        gauge!(UP).set(u8::from(!was_up));
        match cause {
            Some(cause) if was_up => warn!(%cause, "the upstream is down"),
            _ => info!("the upstream is back"),
        }
    }
}

pub(super) async fn keep_probing(shared: Arc<Shared>) {
    let Shared { upstream, health, .. } = &*shared;
    while shared.stop_draining_at.get().is_none() {
        match upstream.connect(None).await {
            Ok((socket, _)) => {
                health.set(State::Up, None);
                tokio::spawn(link::close_unused(socket, CloseCode::NORMAL));
            }
            Err(failure) => health.set(health.judge(&failure), Some(&failure)),
        }
        let is_silent = *health.state.borrow() == State::Silent;
        let (gap, interval) = if is_silent { (LEAST_GAP, RETRY) } else { (PATIENCE, INTERVAL) };
        sleep(gap).await;
        while timeout(interval - gap, health.probe_wanted.notified()).await.is_err()
            && health.was_heard.swap(false, Relaxed)
            && health.is_up()
        {}
    }
}
