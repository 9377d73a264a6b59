//! The flags of a server.

use super::{key::Key, one_of, sources::Sources};
use crate::programs::Failure;
use std::{net::SocketAddr, path::PathBuf, str::FromStr, time::Duration};
use tracing::{Level, level_filters::LevelFilter};
use tracing_subscriber::filter::Targets;

const CALL_SPANS: &str = "sovereign_envelope::call";

pub struct ServerFlags {
    pub listen: String,
    pub drain_delay: Duration,
    pub workers: Option<usize>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub admin: Option<SocketAddr>,
    pub admin_token_file: Option<PathBuf>,
    pub log: Targets,
    pub log_format: LogFormat,
}

#[derive(Clone, Copy)]
pub enum LogFormat {
    Text,
    Json,
}

/// Where `/metrics` is served.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MetricsAt {
    MainAddress,
    Address(SocketAddr),
    Off,
}

impl FromStr for MetricsAt {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (text, text.parse()) {
            ("on", _) => Ok(Self::MainAddress),
            ("off", _) => Ok(Self::Off),
            (_, Ok(address)) => Ok(Self::Address(address)),
            (_, Err(_)) => Err("expected on, off or an address such as 127.0.0.1:9090"),
        }
    }
}

impl ServerFlags {
    #[rustfmt::skip]
    pub(super) const KEYS: &[Key] = &[
        Key::text("listen", "ADDRESS", "Host and port to listen on; port 0 picks a free one").or("127.0.0.1:8080"),
        Key::text("drain_delay", "TIME", "After the first signal, serve for this long while /readyz says 503").or("0s"),
        Key::text("workers", "COUNT", "Threads that serve connections [default: one per core]"),
        Key::path("tls_cert", "PEM certificate chain, which is read again when it changes"),
        Key::path("tls_key", "PEM private key"),
        Key::text("admin", "ADDRESS", "Serve the admin page, its API and /metrics at this IP address and port [default: off]"),
        Key::path("admin_token_file", "File with the token for --admin, which any address but loopback needs"),
        Key::text("log", "FILTER", "What is logged: a level, or target=level pairs with commas").or("info"),
        Key::text("log_format", "FORMAT", "How log lines look: text or json").or("text"),
    ];

    pub(super) fn read(sources: &Sources) -> Result<Self, Failure> {
        let formats = [("text", LogFormat::Text), ("json", LogFormat::Json)];
        Ok(Self {
            listen: sources.parse("listen", String::from_str)?,
            drain_delay: sources.parse("drain_delay", humantime::parse_duration)?,
            workers: sources.parse_if_set("workers", parse_workers)?,
            tls_cert: sources.path("tls_cert")?,
            tls_key: sources.path("tls_key")?,
            admin: sources.parse_if_set("admin", SocketAddr::from_str)?,
            admin_token_file: sources.path("admin_token_file")?,
            log: sources.parse("log", parse_filter)?,
            log_format: sources.parse("log_format", one_of(&formats))?,
        })
    }

    /// `plain` is `ws` or `http`.
    pub fn scheme(&self, plain: &str) -> String {
        format!("{plain}{}", if self.tls_cert.is_some() { "s" } else { "" })
    }
}

fn parse_workers(text: &str) -> Result<usize, &'static str> {
    match text.parse() {
        Ok(count @ 1..=1024) => Ok(count),
        _ => Err("expected a number from 1 to 1024"),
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
