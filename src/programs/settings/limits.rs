//! The settings that go into a `Config`. The library reads their values, as it does a file's.

use super::{
    key::{Key, Kind, flag},
    machine,
    sources::{CONFIG, Origin, Setting, Sources},
};
use crate::{
    config::{Config, ConfigBuilder, DEFAULT_BURST, FromValue, Value},
    programs::Failure,
};
use bytesize::ByteSize;

/// Those that have a flag. A burst follows its rate.
#[rustfmt::skip]
pub(super) const KEYS: [Key; 19] = [
    Key::text("rate", "COUNT", "Messages a second that one connection may send"),
    Key::text("burst", "COUNT", "Messages that one connection may send at once"),
    Key::text("pace", "TIME", "Let a message wait this long for its token, in place of refusing it; 0s is off"),
    Key::text("user_rate", "COUNT", "Messages a second that one user may send, over all their connections"),
    Key::text("user_burst", "COUNT", "Messages that one user may send at once"),
    Key::text("address_rate", "COUNT", "Connections a second that one address may open"),
    Key::text("address_burst", "COUNT", "Connections that one address may open at once"),
    Key::text("max_envelope_bytes", "SIZE", "The largest envelope"),
    Key::text("max_queued_bytes", "SIZE", "What may wait for one client"),
    Key::text("memory_budget", "SIZE", "What all connections may hold together"),
    Key::text("max_connections", "COUNT", "The most connections at once"),
    Key::text("max_connections_per_address", "COUNT", "The most connections from one address"),
    Key::text("idle_timeout", "TIME", "Close a connection after this long without a message"),
    Key::text("write_timeout", "TIME", "Close a connection that has read nothing for this long"),
    Key::text("shutdown_timeout", "TIME", "How long a shutdown waits for clients"),
    Key::text("abuse_window", "TIME", "The period over which bad messages count towards a close"),
    Key::switch("close_on_text", "Close with 1003 on a text message, in place of answering 3005"),
    Key::list("trusted_proxy", "CIDR", "Believe X-Forwarded-For from this address or CIDR block; repeatable"),
    Key::list("allowed_origin", "ORIGIN", "Let browsers connect only from this origin, and not from any; repeatable"),
];

/// The default of `key`, for the help.
pub(super) fn default_of(key: Key, defaults: &Config) -> Option<String> {
    let size = |bytes: usize| ByteSize(bytes as u64).to_string().replace(".0 ", "");
    Some(match key.name {
        _ if key.kind != Kind::Text => return None,
        "rate" => defaults.rate().count.to_string(),
        "burst" => defaults.rate().burst().to_string(),
        "user_burst" | "address_burst" => DEFAULT_BURST.to_string(),
        "max_envelope_bytes" => size(defaults.max_envelope_bytes()),
        "max_queued_bytes" => size(defaults.max_queued_bytes()),
        "memory_budget" => {
            format!("a quarter of the memory, up to {}", size(defaults.memory_budget()))
        }
        _ => defaults.describe().into_iter().find(|(name, _)| *name == key.name)?.1,
    })
}

/// Lays each setting that `is_limit` over the ones before it.
pub(super) fn apply(
    sources: &Sources,
    is_limit: impl Fn(&str) -> bool,
    mut builder: ConfigBuilder,
) -> Result<ConfigBuilder, Failure> {
    builder = builder.memory_budget(machine::default_budget());
    for setting @ Setting { key, value, origin } in sources.all() {
        let is_list = sources.key(key).is_some_and(|key| key.kind == Kind::List);
        let is_overridden = sources.get(key).is_some_and(|last| last.origin != *origin);
        let outcome = match (origin, key.strip_suffix("burst")) {
            _ if !is_limit(key) => continue,
            // The builder would add one list to the other.
            _ if is_list && is_overridden => continue,
            (Origin::File, _) => builder.set(key, value),
            _ if key == CONFIG.name => continue,
            (_, Some(prefix)) => {
                let outcome = set_burst(&mut builder, &format!("{prefix}rate"), value);
                outcome.map_err(|why| sources.blame(key, why))?;
                continue;
            }
            (_, None) => builder.set(key, value),
        };
        builder = outcome.map_err(|why| format!("{} {why}", sources.name_of(setting)))?;
    }
    Ok(builder)
}

fn set_burst(builder: &mut ConfigBuilder, rate_key: &str, burst: &Value) -> Result<(), String> {
    let burst = usize::from_value(burst).ok().and_then(|burst| burst.try_into().ok());
    let Some(rate) = builder.rate_mut(rate_key) else {
        return Err(format!("it needs {}", flag(rate_key)));
    };
    *rate = rate.with_burst(burst.ok_or("it must be a whole number")?);
    match (rate.with_burst(1).check(), rate.check()) {
        (Ok(()), Err(why)) => Err(format!("{rate_key} {why}")),
        // A bad count is the rate's own mistake, which the builder reports.
        _ => Ok(()),
    }
}
