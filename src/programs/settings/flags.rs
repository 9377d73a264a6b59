//! The flags of a server.

use crate::programs::process::logging::LogFormat;
use clap::Args;
use humantime::parse_duration;
use std::{net::SocketAddr, path::PathBuf, time::Duration};
use tracing::{Level, level_filters::LevelFilter};
use tracing_subscriber::filter::Targets;

const CALL_SPANS: &str = "sovereign_envelope::call";

#[derive(Args)]
pub struct ServerFlags {
    /// TOML file of settings; flags and variables override it
    #[arg(long, env = "SOVEREIGN_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Host and port to listen on; port 0 picks a free one
    #[arg(
        long,
        env = "SOVEREIGN_LISTEN",
        default_value = "127.0.0.1:8080",
        value_name = "ADDRESS"
    )]
    pub listen: String,
    /// After the first signal, serve for this long while /readyz says 503
    #[arg(long, env = "SOVEREIGN_DRAIN_DELAY", default_value = "0s", value_parser = parse_duration, value_name = "TIME")]
    pub drain_delay: Duration,
    /// Threads that serve connections [default: one per core]
    #[arg(long, env = "SOVEREIGN_WORKERS", value_parser = clap::value_parser!(u16).range(1..=1024), value_name = "COUNT")]
    pub workers: Option<u16>,
    /// PEM certificate chain, which is read again when it changes
    #[arg(long, env = "SOVEREIGN_TLS_CERT", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// PEM private key
    #[arg(long, env = "SOVEREIGN_TLS_KEY", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// Serve the admin page, its API and /metrics at this IP address and port [default: off]
    #[arg(long, env = "SOVEREIGN_ADMIN", value_name = "ADDRESS")]
    pub admin: Option<SocketAddr>,
    /// File with the token for --admin, which any address but loopback needs
    #[arg(long, env = "SOVEREIGN_ADMIN_TOKEN_FILE", value_name = "FILE")]
    pub admin_token_file: Option<PathBuf>,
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

impl ServerFlags {
    /// `plain` is `ws` or `http`.
    pub fn scheme(&self, plain: &str) -> String {
        format!("{plain}{}", if self.tls_cert.is_some() { "s" } else { "" })
    }
}

/// `Targets` alone would take a misspelt level for a target's name, and log nothing.
fn parse_filter(text: &str) -> Result<Targets, String> {
    if !text.contains('=') {
        text.parse::<LevelFilter>()
            .map_err(|_| "expected off, error, warn, info, debug or trace")?;
    }
    let filter: Targets = text.parse().map_err(|why| format!("{why}"))?;
    // A span for each message would cost more than the echo, and error lines name their request anyway.
    if text.contains(CALL_SPANS) || filter.would_enable(CALL_SPANS, &Level::DEBUG) {
        return Ok(filter);
    }
    Ok(filter.with_target(CALL_SPANS, LevelFilter::OFF))
}
