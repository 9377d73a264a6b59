//! The gateway's own flags.

use crate::{
    config::parse_size,
    programs::{process::metrics::MetricsAt, settings::flags::ServerFlags},
};
use clap::{Parser, ValueEnum, builder::BoolishValueParser};
use std::{path::PathBuf, time::Duration};

/// Serves Sovereign's wire contract in front of a relay, with one upstream WebSocket for each client.
#[derive(Parser)]
#[command(name = "sovereign-gateway", version)]
pub(in crate::programs) struct Flags {
    /// The relay's WebSocket, such as ws://127.0.0.1:8081/ws [required]
    #[arg(long, env = "SOVEREIGN_UPSTREAM", hide_env_values = true, value_name = "URL")]
    pub upstream: Option<String>,
    /// PEM certificates that a wss upstream is checked against; SIGHUP reads them again [default: the system's]
    #[arg(long, env = "SOVEREIGN_UPSTREAM_CA", value_name = "FILE")]
    pub upstream_ca: Option<PathBuf>,
    /// An upstream that answers nothing for this long is dead
    #[arg(long, env = "SOVEREIGN_UPSTREAM_TIMEOUT", default_value = "60s", value_parser = parse_timeout, value_name = "TIME")]
    pub upstream_timeout: Duration,
    /// Whose Host header the upstream gets [default: the client's if --upstream is an IP address or localhost]
    #[arg(long, env = "SOVEREIGN_UPSTREAM_HOST", value_enum, value_name = "WHOSE")]
    pub upstream_host: Option<HostHeader>,
    /// The largest envelope that is passed down [default: twice --max-envelope-bytes]
    #[arg(long, env = "SOVEREIGN_MAX_UPSTREAM_BYTES", value_parser = parse_size, value_name = "SIZE")]
    pub max_upstream_bytes: Option<usize>,
    /// Whether clients log in over the WebSocket [default: required]
    #[arg(long, env = "SOVEREIGN_LOGIN", value_enum, value_name = "MODE")]
    pub login: Option<LoginMode>,
    /// Keep each push for up to this long, until its user has it, and send it again at their next login [default: off]
    #[arg(long, env = "SOVEREIGN_REDELIVER", default_value = "off", hide_default_value = true, value_parser = parse_keeping, value_name = "TIME")]
    pub redeliver: Duration,
    /// For a relay that forgets a user's live socket when another of theirs closes, as Sovereign's Go relay does
    #[arg(long, env = "SOVEREIGN_ONE_SOCKET_PER_USER", value_parser = BoolishValueParser::new())]
    pub one_socket_per_user: bool,
    /// Carry what --redeliver keeps, and the bans, over a restart in this file
    #[arg(long, env = "SOVEREIGN_STATE_FILE", value_name = "FILE")]
    pub state_file: Option<PathBuf>,
    /// Serve /metrics at this IP address and port
    #[arg(long, env = "SOVEREIGN_METRICS", default_value = "off", value_parser = parse_metrics, value_name = "ADDRESS")]
    pub metrics: MetricsAt,
    #[command(flatten)]
    pub server: ServerFlags,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(in crate::programs) enum LoginMode {
    /// Only auth messages go up until the upstream has granted a login
    #[value(alias = "any")]
    Required,
    /// Every message goes up from the start
    None,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(in crate::programs) enum HostHeader {
    /// The one that the client sent
    Client,
    /// The one in --upstream
    Upstream,
}

impl AsRef<ServerFlags> for Flags {
    fn as_ref(&self) -> &ServerFlags {
        &self.server
    }
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    match humantime::parse_duration(text) {
        Ok(time) if (Duration::from_secs(1)..=Duration::from_secs(120)).contains(&time) => Ok(time),
        _ => Err("expected a time from 1s to 2m"),
    }
}

/// Zero is off.
fn parse_keeping(text: &str) -> Result<Duration, &'static str> {
    match humantime::parse_duration(text.trim()) {
        _ if text.trim() == "off" => Ok(Duration::ZERO),
        Ok(time) if time <= Duration::from_secs(365 * 24 * 3600) => Ok(time),
        _ => Err("expected off, or a time of up to a year, such as 7d"),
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
