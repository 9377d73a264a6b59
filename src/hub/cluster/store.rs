//! What this node knows of the stored sanctions, and whether that is all of them.

use super::{
    broker::Broker,
    bucket::{Bucket, Kind},
    keys::Keys,
};
use crate::{
    hub::sanctions::{Claim, Sanction, Subject},
    wire::error::BoxError,
};
use parking_lot::{Mutex, MutexGuard};
use std::{collections::HashMap, sync::Arc, time::Duration};
use tokio::{
    sync::{Notify, Semaphore, oneshot, watch},
    task::JoinSet,
    time::{Instant, timeout},
};

const LOG_TARGET: &str = "sovereign_envelope::cluster::store";

const CONCURRENT_WRITES: usize = 32;

pub(super) struct Store {
    pub broker: Arc<Broker>,
    pub unsaved: Mutex<HashMap<Subject, Decision>>,
    /// The write-backs' turns. Each bucket has its own, so that revocations never wait behind bans.
    pub writes: [Semaphore; 2],
    pub checks: watch::Sender<Checks>,
    pub check_wanted: Notify,
    keys: [Mutex<Keys>; 2],
}

/// How the checks stand.
#[derive(Default)]
pub(super) struct Checks {
    pub begun: u64,
    pub ended: u64,
    /// Until when the last one vouches for this node. `None` after a failure.
    pub lease: Option<Instant>,
}

pub(super) type Caller = oneshot::Sender<Result<(), String>>;

/// One that the store may lack.
pub(super) struct Decision {
    pub sanction: Sanction,
    pub claim: Claim,
    /// With those of the decisions that it has replaced.
    pub callers: Vec<Caller>,
    /// It ends when the decision is dropped.
    pub _writer: JoinSet<()>,
}

impl Store {
    pub(super) fn new(broker: Arc<Broker>) -> Arc<Self> {
        let (unsaved, checks, check_wanted, keys) = Default::default();
        let writes = [(); 2].map(|()| Semaphore::new(CONCURRENT_WRITES));
        Arc::new(Self { broker, unsaved, writes, checks, check_wanted, keys })
    }

    pub(super) fn bucket(&self, kind: Kind) -> Bucket<'_> {
        Bucket { broker: &self.broker, kind }
    }

    pub(super) fn is_in_step(&self) -> bool {
        self.broker.is_up() && self.checks.borrow().lease.is_some_and(|end| Instant::now() < end)
    }

    /// Waits for a check that begins after this call. All who wait share it.
    pub(super) async fn check(&self, limit: Duration) {
        let mut checks = self.checks.subscribe();
        let begun = checks.borrow().begun;
        self.check_wanted.notify_one();
        if timeout(limit, checks.wait_for(|checks| checks.ended > begun)).await.is_err() {
            // The caller goes on without it, so the node must not claim to be in step.
            self.set_lease(Err("the check took too long".into()));
        }
    }

    pub(super) fn set_lease(&self, outcome: Result<Instant, BoxError>) {
        self.broker.metrics.sanctions_up.set(f64::from(u8::from(outcome.is_ok())));
        self.checks.send_modify(|checks| {
            match &outcome {
                Ok(_) if checks.lease.is_none() => tracing::info!(target: LOG_TARGET, "caught up with the cluster's sanctions"),
                Err(cause) if checks.lease.is_some() || checks.ended == 0 => {
                    tracing::warn!(target: LOG_TARGET, cause = ?cause.to_string(), "cannot read the cluster's sanctions; trying again");
                }
                _ => {}
            }
            checks.lease = outcome.ok();
        });
    }

    pub(super) fn keys(&self, kind: Kind) -> MutexGuard<'_, Keys> {
        self.keys[kind as usize].lock()
    }
}
