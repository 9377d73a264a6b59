//! Starts the echo server and stops it.

use crate::{
    Failure,
    echo::Echo,
    flags::{MetricsAt, ServeFlags},
    logging, print, routes,
    signals::{Signals, Wish},
};
use sovereign_envelope::{Config, Listener, Server, Tls, TlsError};
use std::io;
use tokio::{
    net::{TcpListener, TcpSocket, lookup_host},
    runtime,
};
use tracing::{info, warn};

/// Descriptors beyond one per connection: listeners, the runtime, and requests that are being refused.
const SPARE_DESCRIPTORS: u64 = 64;
/// Room for the reconnects that follow a restart.
const BACKLOG: u32 = 4096;

pub fn run(flags: ServeFlags) -> Result<(), Failure> {
    let config = flags.config()?;
    logging::start(flags.log.clone(), flags.log_format)?;
    let mut builder = match flags.workers {
        Some(1) => runtime::Builder::new_current_thread(),
        _ => runtime::Builder::new_multi_thread(),
    };
    if let Some(workers) = flags.workers {
        builder.worker_threads(workers.into());
    }
    builder.enable_all().build()?.block_on(serve(flags, config))
}

async fn serve(flags: ServeFlags, config: Config) -> Result<(), Failure> {
    let tls = read_tls(&flags).transpose()?;
    let tcp = bind(&flags.listen).await?;
    let address = tcp.local_addr()?;
    let metrics = (flags.metrics != MetricsAt::Off).then(routes::metrics).transpose()?;
    let server = Server::new(config, Echo(flags.login));

    let mut app = routes::base(&server);
    match (flags.metrics, metrics) {
        (MetricsAt::Address(own), Some(metrics)) => {
            let (tcp, server) = (bind(&own.to_string()).await?, server.clone());
            info!("metrics at http://{}/metrics", tcp.local_addr()?);
            tokio::spawn(async move { server.serve_app(tcp, metrics).await });
        }
        (_, metrics) => app = app.merge(metrics.unwrap_or_default()),
    }
    let secure = if tls.is_some() { "s" } else { "" };
    if !flags.no_playground {
        app = app.merge(routes::playground(&flags));
        info!("playground at http{secure}://{address}/");
    }
    raise_descriptor_limit(flags.max_connections as u64);
    let mut signals = Signals::listen()?;
    print(&format!("listening on ws{secure}://{address}/ws\n"))?;

    let listener = match &tls {
        Some(tls) => Listener::with_tls(tcp, tls.clone()),
        None => tcp.into(),
    };
    let operator = async {
        while let Wish::Reload = signals.next().await {
            reload(tls.as_ref(), &flags);
        }
        info!("shutting down");
        server.shutdown().await;
    };
    tokio::join!(server.serve_app(listener, app), operator);
    Ok(())
}

fn read_tls(flags: &ServeFlags) -> Option<Result<Tls, TlsError>> {
    Some(Tls::from_pem_files(flags.tls_cert.as_ref()?, flags.tls_key.as_ref()?))
}

fn reload(tls: Option<&Tls>, flags: &ServeFlags) {
    match tls.zip(read_tls(flags)) {
        Some((tls, Ok(newer))) => {
            tls.replace(newer);
            info!("reloaded the certificate");
        }
        Some((_, Err(cause))) => warn!(%cause, "keeping the old certificate"),
        None => info!("there is no certificate to reload"),
    }
}

async fn bind(address: &str) -> Result<TcpListener, Failure> {
    let attempt = async {
        let address = lookup_host(address).await?.next().ok_or(io::ErrorKind::AddrNotAvailable)?;
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // On Windows this option would let two servers share the port.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    Ok(attempt
        .await
        .map_err(|why: io::Error| format!("cannot listen on {}: {why}", address.escape_debug()))?)
}

fn raise_descriptor_limit(max_connections: u64) {
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(limit) if limit >= max_connections.saturating_add(SPARE_DESCRIPTORS) => {}
        Ok(limit) => warn!(
            limit,
            max_connections, "too few file descriptors for the connection limit; raise ulimit -n"
        ),
        Err(cause) => warn!(%cause, "cannot raise the limit on file descriptors"),
    }
}
