//! Puts the wire contract in front of a relay that is written in any language.

mod ending;
mod flags;
mod handler;
mod health;
mod kept;
mod link;
mod liveness;
mod outbox;
mod proxy;
mod rig;
mod state_file;
mod upstream;
mod user_sockets;

pub use rig::Rig;

use super::{
    Failure, Program,
    settings::{Flags as _, MetricsAt, Settings},
};
use crate::{Config, Hub, Server};
use axum::Router;
use flags::{Flags, LoginMode};
use health::Health;
use kept::Kept;
use state_file::StateFile;
use std::{
    net::SocketAddr,
    process::ExitCode,
    sync::{Arc, OnceLock},
    time::Duration,
};
use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};
use upstream::Upstream;
use user_sockets::UserSockets;

/// With a state file, what a slow client has not read by then is saved for it.
const QUICK_SHUTDOWN: Duration = Duration::from_secs(1);
/// How much longer than the clients the upstream sockets are waited for.
const LAST_LINKS: Duration = Duration::from_millis(300);

/// The handler. Its links share it.
#[derive(Clone)]
pub(super) struct Gateway(Arc<Shared>);

struct Shared {
    upstream: Upstream,
    health: Health,
    kept: Option<Arc<Kept>>,
    user_sockets: Option<Arc<UserSockets>>,
    state_file: Option<Arc<StateFile>>,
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
    async fn new(flags: &Flags, hub: &Hub, upstream: Upstream) -> Result<Self, Failure> {
        let keep_for = Some(flags.redeliver).filter(|time| !time.is_zero());
        let is_keeping = keep_for.is_some() || flags.state_file.is_some();
        let kept = is_keeping.then(|| Kept::start(keep_for, hub.current_config().memory_budget()));
        let state_file = match (&flags.state_file, &kept) {
            (Some(path), Some(kept)) => Some(StateFile::open(path, hub, kept.clone()).await?),
            _ => None,
        };
        let shared = Arc::new(Shared {
            upstream,
            health: Health::new(),
            kept,
            user_sockets: flags.one_socket_per_user.then(UserSockets::new),
            state_file,
            stop_draining_at: OnceLock::new(),
            links: watch::Sender::new(()),
        });
        tokio::spawn(health::keep_probing(shared.clone()));
        Ok(Self(shared))
    }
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
    ) -> Result<(Self, Router), Failure> {
        let upstream = Upstream::new(settings, hub)?;
        if upstream.is_at(address).await {
            let problem =
                format!("this is the gateway's own address, {address}; give --listen another port");
            return Err(settings.sources.blame("upstream", problem));
        }
        Ok((Self::new(&settings.flags, hub, upstream).await?, Router::new()))
    }

    fn is_ready(&self) -> bool {
        self.0.health.is_up()
    }

    fn kept_bytes(&self) -> usize {
        self.0.kept.as_ref().map_or(0, |kept| kept.totals().bytes)
    }

    fn reload(&self) {
        self.0.upstream.reload_roots();
    }

    async fn shut_down(&self, server: &Server<Arc<Self>>) -> Result<(), Failure> {
        let (start, time) = (Instant::now(), server.hub().current_config().shutdown_timeout());
        self.0.stop_draining_at.get_or_init(|| start + time / 3 * 2);
        // The disconnect hooks wait for the links, so they get no more time than those.
        let all_gone = async { tokio::join!(server.shutdown(), self.0.links.closed()) };
        _ = timeout_at(start + time + LAST_LINKS, all_gone).await;
        match &self.0.state_file {
            Some(file) => Ok(file.save().await?),
            None => Ok(()),
        }
    }
}
