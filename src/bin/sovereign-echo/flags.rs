//! The command line.

use crate::{export::Format, logging::LogFormat, login::LoginMode};
use clap::{Args, Parser, Subcommand, builder::BoolishValueParser};
use humantime::parse_duration;
use sovereign_envelope::{Config, ConfigError, Rate};
use std::{net::SocketAddr, path::PathBuf, time::Duration};
use tracing_subscriber::filter::Targets;

/// Returns every valid Sovereign message to its sender, and answers the rest with the documented error.
#[derive(Parser)]
#[command(name = "sovereign-echo", version, args_conflicts_with_subcommands = true)]
pub struct Flags {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub serve: ServeFlags,
}

#[derive(Subcommand)]
pub enum Command {
    /// Say what an error code or a close code means, and what a client should do
    Explain {
        /// A number (3004), a backend's code (DB0201, auth_101) or a name (RateLimited)
        code: String,
    },
    /// Print the error catalogs
    Catalog {
        #[arg(long, value_enum, default_value = "json")]
        format: Format,
    },
}

#[derive(Args)]
pub struct ServeFlags {
    /// Host and port to listen on; port 0 picks a free one
    #[arg(
        long,
        env = "SOVEREIGN_LISTEN",
        default_value = "127.0.0.1:8080",
        value_name = "ADDRESS"
    )]
    pub listen: String,
    /// Whether clients log in
    #[arg(long, env = "SOVEREIGN_LOGIN", value_enum, default_value = "none", value_name = "MODE")]
    pub login: LoginMode,
    /// Messages a second that one connection may send
    #[arg(long, env = "SOVEREIGN_RATE", default_value_t = 30)]
    pub rate: u32,
    /// Messages that one connection may send at once
    #[arg(long, env = "SOVEREIGN_BURST", default_value_t = 10)]
    pub burst: u32,
    /// Let a message wait this long for its token, in place of refusing it; 0s is off
    #[arg(long, env = "SOVEREIGN_PACE", default_value = "0s", value_parser = parse_duration, value_name = "TIME")]
    pace: Duration,
    /// The largest envelope
    #[arg(
        long,
        env = "SOVEREIGN_MAX_ENVELOPE_BYTES",
        default_value_t = 65_536,
        value_name = "BYTES"
    )]
    pub max_envelope_bytes: usize,
    /// The most connections at once
    #[arg(long, env = "SOVEREIGN_MAX_CONNECTIONS", default_value_t = 10_000, value_name = "COUNT")]
    pub max_connections: usize,
    /// The most connections from one address [default: no limit]
    #[arg(long, env = "SOVEREIGN_MAX_CONNECTIONS_PER_ADDRESS", value_name = "COUNT")]
    max_connections_per_address: Option<usize>,
    /// Close a connection after this long without a message
    #[arg(long, env = "SOVEREIGN_IDLE_TIMEOUT", default_value = "90s", value_parser = parse_duration, value_name = "TIME")]
    idle_timeout: Duration,
    /// How long a shutdown waits for clients
    #[arg(long, env = "SOVEREIGN_SHUTDOWN_TIMEOUT", default_value = "10s", value_parser = parse_duration, value_name = "TIME")]
    shutdown_timeout: Duration,
    /// The period over which bad messages count towards a close
    #[arg(long, env = "SOVEREIGN_ABUSE_WINDOW", default_value = "10s", value_parser = parse_duration, value_name = "TIME")]
    abuse_window: Duration,
    /// Close with 1003 on a text message, in place of answering 3005
    #[arg(long, env = "SOVEREIGN_CLOSE_ON_TEXT", value_parser = BoolishValueParser::new())]
    close_on_text: bool,
    /// Threads that serve connections [default: one per core]
    #[arg(long, env = "SOVEREIGN_WORKERS", value_parser = clap::value_parser!(u16).range(1..=1024), value_name = "COUNT")]
    pub workers: Option<u16>,
    /// Believe X-Forwarded-For from this address or CIDR block; repeatable
    #[arg(long, env = "SOVEREIGN_TRUSTED_PROXY", value_delimiter = ',', value_name = "CIDR")]
    trusted_proxy: Vec<String>,
    /// Let browsers connect only from this origin; repeatable [default: from any]
    #[arg(long, env = "SOVEREIGN_ALLOWED_ORIGIN", value_delimiter = ',', value_name = "ORIGIN")]
    allowed_origin: Vec<String>,
    /// PEM certificate chain; SIGHUP reads it again
    #[arg(long, env = "SOVEREIGN_TLS_CERT", requires = "tls_key", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// PEM private key
    #[arg(long, env = "SOVEREIGN_TLS_KEY", requires = "tls_cert", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// Where /metrics is served: on (beside /ws), off, or an IP address and port of its own
    #[arg(long, env = "SOVEREIGN_METRICS", default_value = "on", value_parser = parse_metrics, value_name = "WHERE")]
    pub metrics: MetricsAt,
    /// Serve no playground at /
    #[arg(long, env = "SOVEREIGN_NO_PLAYGROUND", value_parser = BoolishValueParser::new())]
    pub no_playground: bool,
    /// What is logged: a level, or target=level pairs with commas
    #[arg(long, env = "SOVEREIGN_LOG", default_value = "info", value_parser = parse_filter, value_name = "FILTER")]
    pub log: Targets,
    /// How log lines look
    #[arg(
        long,
        env = "SOVEREIGN_LOG_FORMAT",
        value_enum,
        default_value = "text",
        value_name = "FORMAT"
    )]
    pub log_format: LogFormat,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MetricsAt {
    MainAddress,
    Address(SocketAddr),
    Off,
}

impl ServeFlags {
    pub fn config(&self) -> Result<Config, ConfigError> {
        let builder = Config::builder()
            .login_required(self.login == LoginMode::Any)
            .rate(Rate::per_second(self.rate, self.burst))
            .pace(Some(self.pace).filter(|pace| !pace.is_zero()))
            .max_envelope_bytes(self.max_envelope_bytes)
            .max_connections(self.max_connections)
            .max_connections_per_address(self.max_connections_per_address)
            .idle_timeout(self.idle_timeout)
            .shutdown_timeout(self.shutdown_timeout)
            .abuse_window(self.abuse_window)
            .close_on_text(self.close_on_text);
        let builder =
            items(&self.trusted_proxy).fold(builder, |builder, proxy| builder.trusted_proxy(proxy));
        items(&self.allowed_origin)
            .fold(builder, |builder, origin| builder.allowed_origin(origin))
            .build()
    }
}

/// A variable may be empty, or have spaces after its commas.
fn items(list: &[String]) -> impl Iterator<Item = &str> {
    list.iter().map(|item| item.trim()).filter(|item| !item.is_empty())
}

fn parse_metrics(text: &str) -> Result<MetricsAt, &'static str> {
    match text {
        "on" => Ok(MetricsAt::MainAddress),
        "off" => Ok(MetricsAt::Off),
        _ => text
            .parse()
            .map(MetricsAt::Address)
            .map_err(|_| "expected on, off or an address such as 127.0.0.1:9090"),
    }
}

/// `Targets` alone would take a misspelt level for a target's name, and log nothing.
fn parse_filter(text: &str) -> Result<Targets, String> {
    if !text.contains('=') {
        text.parse::<tracing::level_filters::LevelFilter>()
            .map_err(|_| "expected off, error, warn, info, debug or trace")?;
    }
    text.parse().map_err(|why| format!("{why}"))
}
