//! Puts the wire contract in front of a relay that is written in any language.

mod ending;
mod flags;
mod handler;
mod health;
mod link;
mod liveness;
mod outbox;
mod proxy;
mod rig;
mod upstream;

pub use rig::Rig;

use super::{Failure, MetricsAt, Program, Settings, limits};
use crate::{Config, Hub};
use axum::Router;
use flags::{Flags, LoginMode};
use health::Health;
use std::{net::SocketAddr, process::ExitCode, sync::Arc, time::Duration};
use upstream::Upstream;

/// Sovereign's app never resends, so a message waits for its token and is not refused.
const PACE: Duration = Duration::from_secs(10);
/// Room for an offline backlog, which the upstream sends faster than a phone reads it.
const MAX_QUEUED_BYTES: usize = 16 * 1024 * 1024;

/// The handler. Its links share it.
#[derive(Clone)]
pub(super) struct Gateway(Arc<Shared>);

struct Shared {
    upstream: Upstream,
    health: Health,
}

/// Runs `sovereign-gateway`.
pub fn main() -> ExitCode {
    super::main(super::run::<Gateway>)
}

impl Gateway {
    fn new(upstream: Upstream) -> Self {
        let gateway = Self(Arc::new(Shared { upstream, health: Health::new() }));
        tokio::spawn(health::keep_probing(gateway.0.clone()));
        gateway
    }
}

impl Program for Gateway {
    type Flags = Flags;

    const SOCKETS_PER_CLIENT: u64 = 2;

    fn config(Settings { flags, sources }: &Settings<Flags>) -> Result<Config, Failure> {
        let defaults = Config::builder()
            .pace(PACE)
            .max_queued_bytes(MAX_QUEUED_BYTES)
            // A call waits for room and then for a login's answer. It is the link that gives up on those.
            .handler_timeout(3 * flags.upstream_timeout);
        let mut builder = limits::apply(sources, defaults)?;
        if let Some(login) = flags.login {
            builder = builder.login_required(login == LoginMode::Required);
        }
        sources.build(builder)
    }

    fn metrics_at(flags: &Flags) -> MetricsAt {
        flags.metrics
    }

    async fn start(
        settings: &Settings<Flags>,
        hub: &Hub,
        address: SocketAddr,
    ) -> Result<(Self, Router), Failure> {
        let upstream = Upstream::new(settings, hub.config())?;
        if upstream.is_at(address).await {
            let problem =
                format!("this is the gateway's own address, {address}; give --listen another port");
            return Err(settings.sources.blame("upstream", problem));
        }
        Ok((Self::new(upstream), Router::new()))
    }

    fn is_ready(&self) -> bool {
        self.0.health.is_up()
    }

    fn reload(&self) {
        self.0.upstream.reload_roots();
    }
}
