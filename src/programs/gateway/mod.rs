//! Puts the wire contract in front of a relay that is written in any language.

mod ending;
mod frames;
mod handler;
mod health;
mod link;
mod liveness;
mod socket;
mod upstream;

use super::{ConfigFile, Failure, MetricsAt, ServerFlags, Site, parse_size};
use crate::Config;
use axum::Router;
use clap::{Parser, ValueEnum};
use handler::Gateway;
use std::{path::PathBuf, process::ExitCode, time::Duration};
use upstream::Upstream;

/// Sovereign's app never resends, so a message waits for its token and is not refused.
const PACE: Duration = Duration::from_secs(10);
/// Room for an offline backlog, which the upstream sends faster than a phone reads it.
const MAX_QUEUED_BYTES: usize = 16 * 1024 * 1024;

/// Serves Sovereign's wire contract in front of a relay, with one upstream WebSocket for each client.
#[derive(Parser)]
#[command(name = "sovereign-gateway", version)]
struct Flags {
    /// The relay's WebSocket, such as ws://127.0.0.1:8081/ws
    #[arg(long, env = "SOVEREIGN_UPSTREAM", hide_env_values = true, value_name = "URL")]
    upstream: String,
    /// PEM certificates that a wss upstream is checked against [default: the system's]
    #[arg(long, env = "SOVEREIGN_UPSTREAM_CA", value_name = "FILE")]
    upstream_ca: Option<PathBuf>,
    /// An upstream that answers nothing for this long is dead
    #[arg(long, env = "SOVEREIGN_UPSTREAM_TIMEOUT", default_value = "20s", value_parser = parse_timeout, value_name = "TIME")]
    upstream_timeout: Duration,
    /// The largest envelope that is passed down [default: twice --max-envelope-bytes]
    #[arg(long, env = "SOVEREIGN_MAX_UPSTREAM_BYTES", value_parser = parse_size, value_name = "SIZE")]
    max_upstream_bytes: Option<usize>,
    /// Whether clients log in over the WebSocket [default: required]
    #[arg(long, env = "SOVEREIGN_LOGIN", value_enum, value_name = "MODE")]
    login: Option<LoginMode>,
    /// Serve /metrics at this IP address and port
    #[arg(long, env = "SOVEREIGN_METRICS", default_value = "off", value_parser = parse_metrics, value_name = "ADDRESS")]
    metrics: MetricsAt,
    #[command(flatten)]
    server: ServerFlags,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum LoginMode {
    /// Only auth messages go up until the upstream has granted a login
    #[value(alias = "any")]
    Required,
    /// Every message goes up from the start
    None,
}

/// Runs `sovereign-gateway`.
pub fn main() -> ExitCode {
    let (flags, file) = super::parse_arguments::<Flags>();
    super::exit_code(serve(&flags, file))
}

fn serve(flags: &Flags, file: ConfigFile) -> Result<(), Failure> {
    let defaults = Config::builder()
        .pace(PACE)
        .max_queued_bytes(MAX_QUEUED_BYTES)
        // A call waits for room and then for a login's answer. It is the link that gives up on those.
        .handler_timeout(3 * flags.upstream_timeout);
    let mut builder = flags.server.limits.apply(defaults, file)?;
    if let Some(login) = flags.login {
        builder = builder.login_required(login == LoginMode::Required);
    }
    let config = builder.build()?;

    let max_bytes = flags.max_upstream_bytes.unwrap_or(2 * config.max_envelope_bytes());
    if !(128..=config.max_queued_bytes() / 2).contains(&max_bytes) {
        return Err("--max-upstream-bytes must be from 128 to half of --max-queued-bytes".into());
    }
    let upstream = Upstream::new(
        &flags.upstream,
        flags.upstream_ca.as_deref(),
        flags.upstream_timeout,
        max_bytes,
    )?;
    super::run(&flags.server, &config, flags.metrics, async |_| {
        Ok(Site { handler: Gateway::start(upstream), routes: Router::new() })
    })
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    match humantime::parse_duration(text) {
        Ok(time) if (Duration::from_secs(1)..=Duration::from_secs(120)).contains(&time) => Ok(time),
        _ => Err("expected a time from 1s to 2m"),
    }
}

/// The main address faces the internet, so the metrics are never served there.
fn parse_metrics(text: &str) -> Result<MetricsAt, &'static str> {
    match text.parse() {
        Ok(MetricsAt::MainAddress) | Err(_) => {
            Err("expected off or an address such as 127.0.0.1:9090")
        }
        Ok(at) => Ok(at),
    }
}
