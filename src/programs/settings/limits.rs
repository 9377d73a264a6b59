//! The flags that go into a `Config`. The library reads their values, as it does a file's.

use super::{Sources, is_given, machine};
use crate::{
    config::{ConfigBuilder, parse_size},
    programs::Failure,
};
use clap::{Arg, ArgAction, Command};
use serde_json::Value;

const HEADING: &str = "Limits";
const LISTS: [&str; 2] = ["trusted_proxy", "allowed_origin"];

/// Each flag's key, the name of its value, and its help. A burst follows its rate.
#[rustfmt::skip]
const FLAGS: [(&str, &str, &str); 19] = [
    ("rate", "COUNT", "Messages a second that one connection may send [default: 30]"),
    ("burst", "COUNT", "Messages that one connection may send at once [default: 10]"),
    ("pace", "TIME", "Let a message wait this long for its token, in place of refusing it; 0s is off [default: off; in the gateway, 10s]"),
    ("user_rate", "COUNT", "Messages a second that one user may send, over all their connections [default: off]"),
    ("user_burst", "COUNT", "Messages that one user may send at once [default: 10]"),
    ("address_rate", "COUNT", "Connections a second that one address may open [default: off]"),
    ("address_burst", "COUNT", "Connections that one address may open at once [default: 10]"),
    ("max_envelope_bytes", "SIZE", "The largest envelope [default: 64KiB]"),
    ("max_queued_bytes", "SIZE", "What may wait for one client [default: 1MiB; in the gateway, 16MiB]"),
    ("memory_budget", "SIZE", "What all connections may hold together [default: a quarter of the memory, up to 512MiB]"),
    ("max_connections", "COUNT", "The most connections at once [default: 10000]"),
    ("max_connections_per_address", "COUNT", "The most connections from one address [default: off]"),
    ("idle_timeout", "TIME", "Close a connection after this long without a message [default: 90s]"),
    ("write_timeout", "TIME", "Close a connection that has read nothing for this long [default: 10s; in the gateway, 90s]"),
    ("shutdown_timeout", "TIME", "How long a shutdown waits for clients [default: 10s]"),
    ("abuse_window", "TIME", "The period over which bad messages count towards a close [default: 10s]"),
    ("close_on_text", "BOOL", "Close with 1003 on a text message, in place of answering 3005"),
    ("trusted_proxy", "CIDR", "Believe X-Forwarded-For from this address or CIDR block; repeatable"),
    ("allowed_origin", "ORIGIN", "Let browsers connect only from this origin; repeatable [default: from any]"),
];

pub(crate) fn add_flags(command: Command) -> Command {
    command.args(FLAGS.map(|(key, value_name, help)| {
        let flag = Arg::new(key)
            .long(key.replace('_', "-"))
            .env(format!("SOVEREIGN_{}", key.to_uppercase()));
        let flag = flag.value_name(value_name).help(help).help_heading(HEADING);
        match value_name {
            "BOOL" => flag.num_args(0..=1).require_equals(true).default_missing_value("true"),
            _ if LISTS.contains(&key) => flag.action(ArgAction::Append),
            _ => flag,
        }
    }))
}

pub(crate) fn is_limit(flag: &Arg) -> bool {
    flag.get_help_heading() == Some(HEADING)
}

/// Lays the file over the program's defaults, and the flags and variables over both.
pub(crate) fn apply(
    sources: &Sources,
    mut builder: ConfigBuilder,
) -> Result<ConfigBuilder, Failure> {
    let Sources { given, file, .. } = sources;
    builder = builder.memory_budget(machine::default_budget());
    // The builder would add one list to the other.
    let is_replaced = |key: &str| LISTS.contains(&key) && is_given(given, key);
    for (key, value) in file.limits().filter(|(key, _)| !is_replaced(key)) {
        builder = builder.set(key, &value?).map_err(|why| format!("{} {why}", file.name(key)))?;
    }
    for (key, ..) in FLAGS {
        let Some(values) = given.get_many::<String>(key) else { continue };
        let text = values.map(String::as_str).collect::<Vec<_>>().join(",");
        let outcome = match key.strip_suffix("burst") {
            Some(prefix) => set_burst(builder, prefix, &text),
            None => builder.set(key, &Value::String(text)),
        };
        builder = outcome.map_err(|why| format!("{} {why}", sources.name(key)))?;
    }
    Ok(builder)
}

fn set_burst(
    mut builder: ConfigBuilder,
    prefix: &str,
    text: &str,
) -> Result<ConfigBuilder, String> {
    let burst = parse_size(text)
        .ok()
        .and_then(|burst| burst.try_into().ok())
        .ok_or("must be a whole number")?;
    let Some(rate) = builder.rate_mut(&format!("{prefix}rate")) else {
        return Err(format!("needs --{}rate", prefix.replace('_', "-")));
    };
    *rate = rate.with_burst(burst);
    Ok(builder)
}
