//! The gateway's own flags.

use crate::{
    Config, ConfigBuilder,
    config::parse_size,
    programs::{
        Failure,
        settings::{self, Key, MetricsAt, Sources, one_of},
    },
};
use clap::Command;
use std::{path::PathBuf, time::Duration};

/// Sovereign's app never resends, so a message waits for its token and is not refused.
const PACE: Duration = Duration::from_secs(10);
/// Room for an offline backlog, which the upstream sends faster than a phone reads it.
const MAX_QUEUED_BYTES: usize = 16 * 1024 * 1024;
/// Longer than a tunnel. The memory budget deals with those who hold too much for that long.
const WRITE_TIMEOUT: Duration = Duration::from_secs(90);
/// The least memory budget, which is what it would default to.
const LEAST_KEPT_BYTES: usize = 64 * 1024;

pub(in crate::programs) struct Flags {
    pub upstream: Option<String>,
    pub upstream_ca: Option<PathBuf>,
    pub upstream_timeout: Duration,
    pub upstream_host: Option<HostHeader>,
    pub max_upstream_bytes: Option<usize>,
    pub login: Option<LoginMode>,
    pub registration: RegistrationMode,
    pub redeliver: Duration,
    pub one_socket_per_user: bool,
    pub state_file: Option<PathBuf>,
    pub max_kept_bytes: Option<usize>,
    pub metrics: MetricsAt,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::programs) enum LoginMode {
    /// Only auth messages go up until the upstream has granted a login.
    Required,
    /// Every message goes up from the start.
    None,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::programs) enum RegistrationMode {
    /// The relay decides.
    Open,
    Closed,
}

/// Whose `Host` header the upstream gets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::programs) enum HostHeader {
    Client,
    Upstream,
}

impl settings::Flags for Flags {
    #[rustfmt::skip]
    const KEYS: &[Key] = &[
        Key::secret("upstream", "URL", "The relay's WebSocket, such as ws://127.0.0.1:8081/ws [required]"),
        Key::path("upstream_ca", "PEM certificates that a wss upstream is checked against; SIGHUP reads them again [default: the system's]"),
        Key::text("upstream_timeout", "TIME", "An upstream that answers nothing for this long is dead").or("60s"),
        Key::text("upstream_host", "WHOSE", "Whose Host header the upstream gets: client or upstream [default: client if --upstream is an IP address or localhost]"),
        Key::text("max_upstream_bytes", "SIZE", "The largest envelope that is passed down [default: twice --max-envelope-bytes]"),
        Key::text("login", "MODE", "Whether clients log in over the WebSocket: required or none [default: required]"),
        Key::text("registration", "MODE", "Whether new users may register: open, or closed, which answers them with 1003").or("open"),
        Key::text("redeliver", "TIME", "Keep each push for up to this long, until its user has it, and send it again at their next login").or("off"),
        Key::switch("one_socket_per_user", "For a relay that forgets a user's live socket when another of theirs closes, as Sovereign's Go relay does"),
        Key::path("state_file", "Carry what --redeliver keeps, and the bans, over a restart or a crash in this SQLite file"),
        Key::text("max_kept_bytes", "SIZE", "What --state-file may take of the disk [default: 1GiB, or the memory budget if that is more]"),
        Key::text("metrics", "ADDRESS", "Serve /metrics at this IP address and port").or("off"),
    ];

    fn command() -> Command {
        Command::new("sovereign-gateway").about("Serves Sovereign's wire contract in front of a relay, with one upstream WebSocket for each client")
    }

    fn default_limits() -> ConfigBuilder {
        Config::builder().pace(PACE).write_timeout(WRITE_TIMEOUT).max_queued_bytes(MAX_QUEUED_BYTES)
    }

    fn read(sources: &Sources) -> Result<Self, Failure> {
        let hosts = [("client", HostHeader::Client), ("upstream", HostHeader::Upstream)];
        // `any` is the echo server's word, so that one variable serves both programs.
        let logins = [
            ("required", LoginMode::Required),
            ("any", LoginMode::Required),
            ("none", LoginMode::None),
        ];
        Ok(Self {
            upstream: sources.text("upstream")?,
            upstream_ca: sources.path("upstream_ca")?,
            upstream_timeout: sources.parse("upstream_timeout", parse_timeout)?,
            upstream_host: sources.parse_if_set("upstream_host", one_of(&hosts))?,
            max_upstream_bytes: sources.parse_if_set("max_upstream_bytes", parse_size)?,
            login: sources.parse_if_set("login", one_of(&logins))?,
            registration: sources.parse(
                "registration",
                one_of(&[("open", RegistrationMode::Open), ("closed", RegistrationMode::Closed)]),
            )?,
            redeliver: sources.parse("redeliver", parse_keeping)?,
            one_socket_per_user: sources.switch("one_socket_per_user")?,
            state_file: sources.path("state_file")?,
            max_kept_bytes: sources.parse_if_set("max_kept_bytes", parse_kept_bytes)?,
            metrics: sources.parse("metrics", parse_metrics)?,
        })
    }
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    match humantime::parse_duration(text) {
        Ok(time) if (Duration::from_secs(1)..=Duration::from_secs(120)).contains(&time) => Ok(time),
        _ => Err("expected a time from 1s to 2m"),
    }
}

fn parse_kept_bytes(text: &str) -> Result<usize, &'static str> {
    match parse_size(text)? {
        ..LEAST_KEPT_BYTES => Err("expected at least 64KiB"),
        bytes => Ok(bytes),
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
