//! The flags that go into a `Config`. One that is left out keeps the value that it finds.

use super::{ConfigFile, Failure};
use crate::{ConfigBuilder, Rate};
use bytesize::ByteSize;
use clap::{Args, builder::BoolishValueParser};
use humantime::parse_duration;
use std::time::Duration;

pub const HEADING: &str = "Limits";
/// For a rate that is turned on without one.
const DEFAULT_BURST: u32 = 10;

#[derive(Args)]
#[command(next_help_heading = HEADING)]
pub struct LimitFlags {
    /// Messages a second that one connection may send [default: 30]
    #[arg(long, env = "SOVEREIGN_RATE", value_name = "COUNT")]
    rate: Option<u32>,
    /// Messages that one connection may send at once [default: 10]
    #[arg(long, env = "SOVEREIGN_BURST", value_name = "COUNT")]
    burst: Option<u32>,
    /// Let a message wait this long for its token, in place of refusing it; 0s is off [default: off; in the gateway, 10s]
    #[arg(long, env = "SOVEREIGN_PACE", value_parser = parse_duration, value_name = "TIME")]
    pace: Option<Duration>,
    /// Messages a second that one user may send, over all their connections [default: no limit]
    #[arg(long, env = "SOVEREIGN_USER_RATE", value_name = "COUNT")]
    user_rate: Option<u32>,
    /// Messages that one user may send at once [default: 10]
    #[arg(long, env = "SOVEREIGN_USER_BURST", value_name = "COUNT")]
    user_burst: Option<u32>,
    /// Connections a second that one address may open [default: no limit]
    #[arg(long, env = "SOVEREIGN_ADDRESS_RATE", value_name = "COUNT")]
    address_rate: Option<u32>,
    /// Connections that one address may open at once [default: 10]
    #[arg(long, env = "SOVEREIGN_ADDRESS_BURST", value_name = "COUNT")]
    address_burst: Option<u32>,
    /// The largest envelope [default: 64KiB]
    #[arg(long, env = "SOVEREIGN_MAX_ENVELOPE_BYTES", value_parser = parse_size, value_name = "SIZE")]
    max_envelope_bytes: Option<usize>,
    /// What may wait for one client [default: 1MiB; in the gateway, 16MiB]
    #[arg(long, env = "SOVEREIGN_MAX_QUEUED_BYTES", value_parser = parse_size, value_name = "SIZE")]
    max_queued_bytes: Option<usize>,
    /// What all connections may hold together [default: 512MiB]
    #[arg(long, env = "SOVEREIGN_MEMORY_BUDGET", value_parser = parse_size, value_name = "SIZE")]
    memory_budget: Option<usize>,
    /// The most connections at once [default: 10000]
    #[arg(long, env = "SOVEREIGN_MAX_CONNECTIONS", value_name = "COUNT")]
    max_connections: Option<usize>,
    /// The most connections from one address [default: no limit]
    #[arg(long, env = "SOVEREIGN_MAX_CONNECTIONS_PER_ADDRESS", value_name = "COUNT")]
    max_connections_per_address: Option<usize>,
    /// Close a connection after this long without a message [default: 90s]
    #[arg(long, env = "SOVEREIGN_IDLE_TIMEOUT", value_parser = parse_duration, value_name = "TIME")]
    idle_timeout: Option<Duration>,
    /// How long a shutdown waits for clients [default: 10s]
    #[arg(long, env = "SOVEREIGN_SHUTDOWN_TIMEOUT", value_parser = parse_duration, value_name = "TIME")]
    shutdown_timeout: Option<Duration>,
    /// The period over which bad messages count towards a close [default: 10s]
    #[arg(long, env = "SOVEREIGN_ABUSE_WINDOW", value_parser = parse_duration, value_name = "TIME")]
    abuse_window: Option<Duration>,
    /// Close with 1003 on a text message, in place of answering 3005
    #[arg(
        long, env = "SOVEREIGN_CLOSE_ON_TEXT", value_parser = BoolishValueParser::new(), value_name = "BOOL",
        num_args = 0..=1, require_equals = true, default_missing_value = "true"
    )]
    close_on_text: Option<bool>,
    /// Believe X-Forwarded-For from this address or CIDR block; repeatable
    #[arg(long, env = "SOVEREIGN_TRUSTED_PROXY", value_delimiter = ',', value_name = "CIDR")]
    trusted_proxy: Vec<String>,
    /// Let browsers connect only from this origin; repeatable [default: from any]
    #[arg(long, env = "SOVEREIGN_ALLOWED_ORIGIN", value_delimiter = ',', value_name = "ORIGIN")]
    allowed_origin: Vec<String>,
}

impl LimitFlags {
    /// Lays the file over the program's `defaults`, and the flags over both.
    pub fn apply(
        &self,
        defaults: ConfigBuilder,
        mut file: ConfigFile,
    ) -> Result<ConfigBuilder, Failure> {
        // The builder would add one list to the other.
        if !self.trusted_proxy.is_empty() {
            file.forget("trusted_proxy");
        }
        if !self.allowed_origin.is_empty() {
            file.forget("allowed_origin");
        }
        let mut builder = file.apply(defaults)?;
        macro_rules! set {
            ($($name:ident),*) => {$(
                if let Some(value) = self.$name {
                    builder = builder.$name(value);
                }
            )*};
        }
        set!(max_envelope_bytes, max_queued_bytes, memory_budget, max_connections, close_on_text);
        set!(idle_timeout, shutdown_timeout, abuse_window);
        if self.max_connections_per_address.is_some() {
            builder = builder.max_connections_per_address(self.max_connections_per_address);
        }
        if let Some(pace) = self.pace {
            builder = builder.pace(if pace.is_zero() { None } else { Some(pace) });
        }
        for proxy in items(&self.trusted_proxy) {
            builder = builder.trusted_proxy(proxy);
        }
        for origin in items(&self.allowed_origin) {
            // As a browser's address bar shows it.
            builder = builder.allowed_origin(origin.strip_suffix('/').unwrap_or(origin));
        }

        let before = builder.clone().build()?;
        if let Some(rate) = rate("", Some(before.rate()), self.rate, self.burst)? {
            builder = builder.rate(rate);
        }
        let user_rate = rate("user-", before.user_rate(), self.user_rate, self.user_burst)?;
        let address_rate =
            rate("address-", before.address_rate(), self.address_rate, self.address_burst)?;
        Ok(builder.user_rate(user_rate).address_rate(address_rate))
    }
}

/// Lays a pair of flags, `--PREFIXrate` and `--PREFIXburst`, over the rate `before` them.
fn rate(
    prefix: &str,
    before: Option<Rate>,
    per_second: Option<u32>,
    burst: Option<u32>,
) -> Result<Option<Rate>, String> {
    let rate = match per_second {
        Some(count) => Some(Rate::per_second(count, before.map_or(DEFAULT_BURST, Rate::burst))),
        None => before,
    };
    match (rate, burst) {
        (Some(rate), Some(burst)) => Ok(Some(rate.with_burst(burst))),
        (None, Some(_)) => Err(format!("--{prefix}burst needs --{prefix}rate")),
        (rate, None) => Ok(rate),
    }
}

/// A variable may have spaces after its commas.
fn items(list: &[String]) -> impl Iterator<Item = &str> {
    list.iter().map(|item| item.trim()).filter(|item| !item.is_empty())
}

pub fn parse_size(text: &str) -> Result<usize, &'static str> {
    let size = text.trim().parse::<ByteSize>().ok().and_then(|size| size.as_u64().try_into().ok());
    size.ok_or("expected a number of bytes, or a size such as 64KiB or 512MiB")
}
