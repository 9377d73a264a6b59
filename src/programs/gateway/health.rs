//! Whether the upstream takes new connections.
//!
//! Only a probe of the gateway's own can mark it as down, so no client's request can. A probe has no
//! credentials, so its refusal says little, and a client's success says more.

use super::{
    Shared, link,
    upstream::{ConnectError, Upstream},
};
use crate::{
    CloseCode, ErrorCode,
    programs::process::problems::{Kind, Problems},
    runtime::telemetry::ErrorCounts,
};
use metrics::{describe_gauge, gauge};
use parking_lot::Mutex;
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
/// A probe that has no answer after this long shows a frozen upstream, before it times out.
const OVERDUE: Duration = Duration::from_secs(3);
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
    last_success: Mutex<Option<Instant>>,
    evidence: Mutex<Evidence>,
    errors: ErrorCounts,
    problems: Problems,
}

/// What the operator is told. It is stricter than `State`, which decides whether clients are sent here.
#[derive(Default)]
struct Evidence {
    probe_began: Option<Instant>,
    /// Of the last probe, unless a client has got through since.
    failure: Option<ConnectError>,
    /// When the last client got through, unless one has failed since.
    served_at: Option<Instant>,
}

impl Health {
    pub(super) fn new(problems: Problems) -> Self {
        describe_gauge!(UP, "1 while the upstream takes connections");
        gauge!(UP).set(1);
        let errors = ErrorCounts::register(
            "sovereign_upstream_errors_total",
            "Errors that the upstream itself has given",
        );
        let (probe_wanted, was_heard, last_success, evidence) = Default::default();
        Self {
            state: watch::Sender::new(State::Up),
            probe_wanted,
            was_heard,
            last_success,
            evidence,
            errors,
            problems,
        }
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
        *self.evidence.lock() = Evidence { served_at: Some(Instant::now()), ..Evidence::default() };
        self.set(State::Up, None);
    }

    pub(super) fn client_failed(&self, failure: &ConnectError) {
        if !failure.may_be_about_the_request() {
            self.suspect();
        }
        if !failure.is_about_the_client() && self.evidence.lock().served_at.take().is_some() {
            self.probe_wanted.notify_one();
        }
    }

    /// Counts an error of the upstream's, and reports one that says that it has failed.
    pub(super) fn gave_error(&self, code: ErrorCode) {
        self.errors.count(code);
        if (9000..=9999).contains(&code.get()) {
            self.problems.count(Kind::UpstreamErrors, 1, |count| {
                format!("Requests that the relay has failed: {count}. The last got error {code}.")
            });
        }
    }

    pub(super) fn inspect(&self) {
        let Evidence { probe_began, failure, served_at } = &*self.evidence.lock();
        let has_served = served_at.is_some_and(|at| at.elapsed() < SUCCESS_COUNTS);
        let (down, refuses) = match failure {
            Some(ConnectError::Silent(cause)) => {
                (Some(format!("The relay cannot be reached: {cause}.")), None)
            }
            _ if probe_began.is_some_and(|at| at.elapsed() >= OVERDUE) => {
                (Some("The relay has stopped answering.".into()), None)
            }
            Some(cause) if !has_served && !cause.is_about_the_client() => {
                (None, Some(format!("The relay takes no new connections: {cause}.")))
            }
            _ => (None, None),
        };
        self.problems.set(Kind::UpstreamDown, down);
        self.problems.set(Kind::UpstreamRefuses, refuses);
    }

    /// Notes a failure that may be the upstream's as a whole.
    pub(super) fn suspect(&self) {
        *self.last_success.lock() = None;
        self.probe_wanted.notify_one();
    }

    /// Its open sockets say nothing of whether this is over.
    fn is_refusing(&self) -> bool {
        self.evidence.lock().failure.as_ref().is_some_and(|failure| !failure.is_about_the_client())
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
        health.evidence.lock().probe_began = Some(Instant::now());
        let failure = probe(upstream).await.err();
        health.set(
            failure.as_ref().map_or(State::Up, |failure| health.judge(failure)),
            failure.as_ref(),
        );
        {
            let mut evidence = health.evidence.lock();
            (evidence.probe_began, evidence.failure) = (None, failure);
        }
        let is_silent = *health.state.borrow() == State::Silent;
        let (mut quiet, interval) =
            if is_silent { (LEAST_GAP, RETRY) } else { (PATIENCE, INTERVAL) };
        sleep(quiet).await;
        while quiet < interval && timeout(PATIENCE, health.probe_wanted.notified()).await.is_err() {
            let is_well =
                health.was_heard.swap(false, Relaxed) && health.is_up() && !health.is_refusing();
            quiet = if is_well { Duration::ZERO } else { quiet + PATIENCE };
        }
    }
}

/// One handshake without credentials.
pub(super) async fn probe(upstream: &Upstream) -> Result<(), ConnectError> {
    let (socket, _) = upstream.connect(None).await?;
    tokio::spawn(link::close_unused(socket, CloseCode::NORMAL));
    Ok(())
}
