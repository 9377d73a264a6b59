//! Puts the wire contract in front of a relay that is written in any language.

pub mod delivery;
mod downstream;
mod ending;
mod flags;
mod handler;
mod health;
mod kept;
mod link;
mod liveness;
mod outbox;
mod people;
mod proxy;
mod records;
mod registration;
mod rig;
mod state_file;
mod upstream;
mod user_sockets;

pub use rig::Rig;

use super::{
    Failure, Program,
    process::problems::{Kind, Problems},
    serve::Finding,
    settings::{Flags as _, MetricsAt, Settings},
};
use crate::{
    Config, Hub, Server, UserId,
    hub::sanctions::Subject,
    runtime::{
        telemetry::{Counter, LogBudget, series_table},
        time::RunningTime,
    },
};
use axum::Router;
use flags::{Flags, LoginMode, RegistrationMode};
use health::Health;
use kept::Kept;
use people::People;
use state_file::{Options, StateFile, StoreError, WriterRuns};
use std::{
    net::SocketAddr,
    path::Path,
    process::ExitCode,
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};
use tokio::{
    sync::{Semaphore, watch},
    time::{Instant, sleep, timeout_at},
};
use upstream::Upstream;
use user_sockets::UserSockets;

/// With a state file, what a slow client has not read by then is saved for it.
const QUICK_SHUTDOWN: Duration = Duration::from_secs(1);
/// How much longer than the clients the upstream sockets are waited for.
const LAST_LINKS: Duration = Duration::from_millis(300);
/// The links drain for this part of the shutdown's time, which leaves the rest for their closing handshakes.
const DRAIN_SHARE: f64 = 2.0 / 3.0;
/// A small part of the smallest SD card, and some million ordinary messages.
const KEPT_BYTES: usize = 1 << 30;
/// Each takes a descriptor beyond those of the connections.
const MAX_STALLED: usize = 1024;
const FORGET_INTERVAL: Duration = Duration::from_secs(3600);

series_table! {
    struct Metrics {
        stopped: Counter = "sovereign_kept_stops_total", "Upstream sockets that were closed because their user was at a bound";
        unkept: Counter = "sovereign_unkept_pushes_total", "Pushes that were passed on without being kept, because their user was not known";
    }
}

/// The handler. Its links share it.
#[derive(Clone)]
pub(super) struct Gateway(Arc<Shared>);

struct Shared {
    hub: Hub,
    upstream: Upstream,
    health: Health,
    problems: Problems,
    people: Arc<People>,
    logins: LogBudget,
    registration: RegistrationMode,
    kept: Option<Arc<Kept>>,
    user_sockets: Option<Arc<UserSockets>>,
    /// A place for each socket that we have closed and the relay has not.
    stalled_sockets: Semaphore,
    metrics: Metrics,
    /// In a shutdown, when the links stop waiting for the upstream to fall quiet.
    stop_draining_at: OnceLock<Instant>,
    /// Each link has a receiver.
    links: watch::Sender<()>,
}

/// Runs `sovereign-gateway`.
pub fn main() -> ExitCode {
    super::main::<Gateway>(|_| None)
}

impl Gateway {
    async fn new(
        flags: &Flags,
        hub: &Hub,
        upstream: Upstream,
        writer: WriterRuns,
        problems: Problems,
    ) -> Result<Self, Failure> {
        let keep_for = Some(flags.redeliver).filter(|time| !time.is_zero());
        let max_bytes =
            flags.max_kept_bytes.unwrap_or(KEPT_BYTES.max(hub.current_config().memory_budget()))
                as u64;
        let file = flags.state_file.as_deref().map(|path| Options { path, max_bytes, writer });
        let (people, mut kept) = (People::new(), None);
        _ = hub.context().telemetry.observer.set(Box::new(people.clone()));
        if keep_for.is_some() || file.is_some() {
            let started = Kept::start(keep_for, file, hub, people.clone(), problems.clone()).await;
            kept = Some(started.map_err(|why| state_failure(flags.state_file.as_deref(), &why))?);
        }
        let shared = Arc::new(Shared {
            hub: hub.clone(),
            upstream,
            health: Health::new(problems.clone()),
            problems,
            people,
            logins: LogBudget::new(),
            registration: flags.registration,
            kept,
            user_sockets: flags.one_socket_per_user.then(UserSockets::new),
            stalled_sockets: Semaphore::new(MAX_STALLED),
            metrics: Metrics::register(),
            stop_draining_at: OnceLock::new(),
            links: watch::Sender::new(()),
        });
        tokio::spawn(health::keep_probing(shared.clone()));
        tokio::spawn(keep_forgetting(Arc::downgrade(&shared)));
        Ok(Self(shared))
    }
}

impl Shared {
    fn now(&self) -> RunningTime {
        self.hub.context().clock.running_time()
    }

    fn keeps_pushes(&self) -> bool {
        self.kept.as_ref().is_some_and(|kept| kept.keeps_pushes())
    }

    fn state_file(&self) -> Option<&StateFile> {
        self.kept.as_ref()?.file()
    }

    /// A ban that matched nobody when it was made falls on whoever turns out to have that name.
    fn apply_ban_on_name(&self, user: &UserId, name: &str) {
        let (name, registry) = (UserId::from(name), self.hub.registry());
        if let Some((left, reason)) = registry.terms(&Subject::BannedUser(name.clone()))
            && self.people.get(&name).is_none()
        {
            registry.ban_at_least(Subject::BannedUser(user.clone()), left, &reason);
        }
    }
}

async fn keep_forgetting(shared: Weak<Shared>) {
    while let Some(shared) = shared.upgrade() {
        shared.people.forget_absent(|user| {
            !shared.hub.connections_of(user).is_empty()
                || shared.hub.registry().terms(&Subject::BannedUser(user.clone())).is_some()
                || shared.kept.as_ref().is_some_and(|kept| kept.totals_of(user).0 > 0)
        });
        drop(shared);
        sleep(FORGET_INTERVAL).await;
    }
}

async fn refuse_loop(
    settings: &Settings<Flags>,
    upstream: &Upstream,
    own: SocketAddr,
) -> Result<(), Failure> {
    if upstream.is_at(own).await {
        return Err(settings.sources.blame(
            "upstream",
            format!("this is the gateway's own address, {own}; give --listen another port"),
        ));
    }
    Ok(())
}

fn state_failure(path: Option<&Path>, why: &StoreError) -> Failure {
    format!("{}: {why}", path.unwrap_or("the state file".as_ref()).display()).into()
}

impl Program for Gateway {
    type Flags = Flags;

    const SOCKETS_PER_CLIENT: u64 = 2;

    fn config(settings: &Settings<Flags>) -> Result<Config, Failure> {
        let Settings { flags, sources, .. } = settings;
        let mut defaults = Flags::default_limits()
            // A call waits for room and then for a login's answer. It is the link that gives up on those.
            .handler_timeout(3 * flags.upstream_timeout);
        if flags.state_file.is_some() && !flags.redeliver.is_zero() {
            defaults = defaults.shutdown_timeout(QUICK_SHUTDOWN);
        }
        let mut builder = settings.limits(defaults)?;
        if let Some(login) = flags.login {
            builder = builder.login_required(login == LoginMode::Required);
        }
        let config = settings.build(builder)?;
        if flags
            .max_upstream_bytes
            .is_some_and(|bytes| !(128..=config.max_queued_bytes() / 2).contains(&bytes))
        {
            return Err(sources
                .blame("max_upstream_bytes", "it must be from 128 to half of max_queued_bytes"));
        }
        Ok(config)
    }

    fn metrics_at(flags: &Flags) -> MetricsAt {
        flags.metrics
    }

    async fn start(
        settings: &Settings<Flags>,
        hub: &Hub,
        address: SocketAddr,
        problems: &Problems,
    ) -> Result<(Self, Router), Failure> {
        let upstream = Upstream::new(settings, hub)?;
        refuse_loop(settings, &upstream, address).await?;
        Ok((
            Self::new(&settings.flags, hub, upstream, WriterRuns::OnItsOwnThread, problems.clone())
                .await?,
            Router::new(),
        ))
    }

    async fn check(settings: &Settings<Flags>, hub: &Hub) -> Vec<Finding> {
        let probe = async {
            let upstream = Upstream::new(settings, hub)?;
            if let Ok(own) = settings.server.listen.parse() {
                refuse_loop(settings, &upstream, own).await?;
            }
            match health::probe(&upstream).await {
                Ok(()) => Ok("it takes connections".into()),
                Err(refusal) if refusal.is_about_the_client() => {
                    Ok(format!("it answers, though not a probe: {refusal}"))
                }
                Err(failure) => Err(failure.into()),
            }
        };
        let mut findings = vec![("upstream", probe.await)];
        if let Some(path) = &settings.flags.state_file {
            findings.push(("state file", state_file::check(path)));
        }
        findings
    }

    fn inspect(&self) {
        self.0.health.inspect();
        let failure = self.0.state_file().and_then(StateFile::failure);
        self.0.problems.set(
            Kind::StateNotSaved,
            failure.map(|why| format!("The state file cannot be saved: {why}.")),
        );
    }

    fn is_ready(&self) -> bool {
        self.0.health.is_up()
    }

    fn kept_bytes(&self) -> usize {
        self.0.kept.as_ref().map_or(0, |kept| kept.heap_bytes())
    }

    fn reload(&self) -> Result<(), Failure> {
        self.0.upstream.reload_roots()
    }

    async fn shut_down(&self, server: &Server<Arc<Self>>) -> Result<(), Failure> {
        let (start, time) = (Instant::now(), server.hub().current_config().shutdown_timeout());
        self.0.stop_draining_at.get_or_init(|| start + time.mul_f64(DRAIN_SHARE));
        // The disconnect hooks wait for the links, so they get no more time than those.
        let all_gone = async { tokio::join!(server.shutdown(), self.0.links.closed()) };
        _ = timeout_at(start + time + LAST_LINKS, all_gone).await;
        if let Some(kept) = &self.0.kept {
            kept.report();
        }
        match self.0.state_file() {
            Some(file) => file.stop().await.map_err(|why| state_failure(None, &why)),
            None => Ok(()),
        }
    }
}
