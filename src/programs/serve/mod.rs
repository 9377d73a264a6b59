//! Starts a server and stops it.

mod check;
mod inspect;
mod listen;
mod reload;

pub(super) use check::{Finding, check};

use super::{
    Failure,
    admin::{self, Guard, Records},
    print,
    process::{
        certificate::Certificate,
        heap,
        logging::{self, Log},
        metrics::Metrics,
        problems::Problems,
        signals::{Command, Signals},
        systemd,
    },
    settings::{Flags, MetricsAt, Settings, machine},
};
use crate::{Config, Error, ErrorCode, Handler, Hub, Listener, Server};
use axum::{Router, http::StatusCode, routing::get};
use listen::bind;
use reload::Loaded;
use std::{net::SocketAddr, sync::Arc};
use tokio::runtime;
use tracing::{info, warn};

const LOG_TARGET: &str = "sovereign_envelope::programs::serve";

/// Descriptors beyond the connections' own: listeners, the runtime, and requests that are being refused.
const SPARE_DESCRIPTORS: u64 = 64;

/// What a program adds to its handler.
pub(super) trait Program: Handler + Records + Sized {
    type Flags: Flags;

    const SOCKETS_PER_CLIENT: u64 = 1;

    fn config(settings: &Settings<Self::Flags>) -> Result<Config, Failure>;

    fn metrics_at(flags: &Self::Flags) -> MetricsAt;

    /// Returns the routes beside the WebSocket, the probes and the metrics too.
    async fn start(
        settings: &Settings<Self::Flags>,
        hub: &Hub,
        address: SocketAddr,
        problems: &Problems,
    ) -> Result<(Self, Router), Failure>;

    /// Tries what its start needs, and changes nothing.
    async fn check(_: &Settings<Self::Flags>, _: &Hub) -> Vec<Finding> {
        Vec::new()
    }

    /// Brings its own problems up to date.
    fn inspect(&self) {}

    /// False while something that it depends on is down.
    fn is_ready(&self) -> bool {
        true
    }

    /// What it holds outside the memory budget.
    fn kept_bytes(&self) -> usize {
        0
    }

    /// Reads its own certificates again.
    fn reload(&self) -> Result<(), Failure> {
        Ok(())
    }

    async fn shut_down(&self, server: &Server<Arc<Self>>) -> Result<(), Failure> {
        server.shutdown().await;
        Ok(())
    }
}

/// Serves until a signal.
pub(super) fn run<P: Program>(settings: Settings<P::Flags>) -> Result<(), Failure> {
    let (config, flags) = (P::config(&settings)?, &settings.server);
    let log = logging::start(flags.log.clone(), flags.log_format)?;
    let mut builder = match flags.workers {
        Some(1) => runtime::Builder::new_current_thread(),
        _ => runtime::Builder::new_multi_thread(),
    };
    if let Some(workers) = flags.workers {
        builder.worker_threads(workers);
    }
    builder.enable_all().build()?.block_on(serve::<P>(settings, config, &log))
}

async fn serve<P: Program>(
    settings: Settings<P::Flags>,
    config: Config,
    log: &Log,
) -> Result<(), Failure> {
    // Everything that can fail comes before the first line of the log.
    let (flags, metrics_at) = (&settings.server, P::metrics_at(&settings.flags));
    let certificate = Certificate::follow(flags)?;
    let signals = Signals::listen()?;
    let tcp = bind(&flags.listen).await.map_err(|why| settings.sources.blame("listen", why))?;
    let metrics_tcp = match metrics_at {
        MetricsAt::Address(own) => Some(
            bind(&own.to_string()).await.map_err(|why| settings.sources.blame("metrics", why))?,
        ),
        MetricsAt::MainAddress | MetricsAt::Off => None,
    };
    let admin = match flags.admin {
        Some(address) => {
            let blame = |why| settings.sources.blame("admin", why);
            let guard = Guard::new(address, flags.admin_token_file.as_deref()).map_err(blame)?;
            Some((bind(&address.to_string()).await.map_err(blame)?, Arc::new(guard)))
        }
        None => None,
    };
    let is_counting = metrics_at != MetricsAt::Off || admin.is_some();
    let metrics = is_counting.then(|| Metrics::install(log.dropped.clone())).transpose()?;
    let (hub, address) = (Hub::new(config), tcp.local_addr()?);
    let (problems, guard) = (Problems::new(), admin.as_ref().map(|(_, guard)| guard.clone()));
    let (program, routes) = P::start(&settings, &hub, address, &problems).await?;

    let program = Arc::new(program);
    let server = Server::with_hub(hub, program.clone());
    inspect::keep_inspecting(
        server.hub().clone(),
        program.clone(),
        certificate.clone(),
        problems.clone(),
    );
    let mut app = base_routes(server.hub().clone(), program.clone()).merge(routes);
    let serve_aside = |tcp, routes| {
        let server = server.clone();
        tokio::spawn(async move { server.serve_app(tcp, routes).await });
    };
    if let Some(metrics) = metrics {
        if let Some(tcp) = metrics_tcp {
            info!(target: LOG_TARGET, "metrics at http://{}/metrics", tcp.local_addr()?);
            serve_aside(tcp, metrics.clone().routes());
        } else if metrics_at == MetricsAt::MainAddress {
            app = app.merge(metrics.clone().routes());
        }
        if let Some((tcp, guard)) = admin {
            info!(target: LOG_TARGET, "admin page at http://{}/", tcp.local_addr()?);
            serve_aside(
                tcp,
                admin::routes(
                    server.hub().clone(),
                    guard,
                    metrics,
                    problems.clone(),
                    program.clone(),
                ),
            );
        }
    }
    machine::log_budget(
        server.hub().current_config().memory_budget(),
        settings.sources.is_set("memory_budget"),
    );
    raise_descriptor_limit(
        server.hub().current_config().max_connections() as u64,
        P::SOCKETS_PER_CLIENT,
    );
    let (hub, keeper) = (server.hub().clone(), program.clone());
    heap::keep_trimming(move || (hub.counts(), keeper.kept_bytes()));
    print(&format!("listening on {}://{address}/ws\n", flags.scheme("ws")))?;
    systemd::ready();

    let listener = match &certificate {
        Some(certificate) => Listener::with_tls(tcp, certificate.tls.clone()),
        None => tcp.into(),
    };
    let serving = async {
        server.serve_beside(listener, app).await;
        std::future::pending().await
    };
    let loaded = Loaded { settings, program, certificate, guard };
    tokio::select! {
        never = serving => never,
        outcome = obey(signals, &server, &loaded, &problems) => outcome,
    }
}

fn base_routes<P: Program>(hub: Hub, program: Arc<P>) -> Router {
    let readiness = async move || {
        if hub.is_ready() && program.is_ready() {
            Ok("ok\n")
        } else {
            Err(Error::new(ErrorCode::SERVICE_UNAVAILABLE))
        }
    };
    let not_found = async || {
        let error = Error::new(ErrorCode::INVALID_ENVELOPE).with_message("The WebSocket is at /ws");
        (StatusCode::NOT_FOUND, error)
    };
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .fallback(not_found)
}

/// The first signal to stop drains the server and shuts it down. A second ends the process at once.
async fn obey<P: Program>(
    mut signals: Signals,
    server: &Server<Arc<P>>,
    loaded: &Loaded<P>,
    problems: &Problems,
) -> Result<(), Failure> {
    let flags = &loaded.settings.server;
    let mut until_stop = async || {
        while let Command::Reload = signals.next().await {
            loaded.reload(server.hub(), problems);
        }
    };
    until_stop().await;
    let stop = async {
        server.hub().start_draining();
        if !flags.drain_delay.is_zero() {
            info!(target: LOG_TARGET, "draining for {}", humantime::format_duration(flags.drain_delay));
            tokio::time::sleep(flags.drain_delay).await;
        }
        info!(target: LOG_TARGET, "shutting down");
        loaded.program.shut_down(server).await
    };
    tokio::select! {
        outcome = stop => outcome,
        () = until_stop() => std::process::exit(1),
    }
}

fn raise_descriptor_limit(max_connections: u64, sockets_each: u64) {
    let needed = max_connections.saturating_mul(sockets_each).saturating_add(SPARE_DESCRIPTORS);
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(limit) if limit >= needed => {}
        Ok(limit) => warn!(
            target: LOG_TARGET, limit,
            needed,
            max_connections,
            "too few file descriptors for the connection limit; raise ulimit -n"
        ),
        Err(cause) => {
            warn!(target: LOG_TARGET, %cause, "cannot raise the limit on file descriptors")
        }
    }
}
