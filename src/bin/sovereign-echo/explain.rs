//! The `explain` subcommand.

use crate::Failure;
use sovereign_envelope::{
    ErrorCode,
    catalog::{CLOSE_ENTRIES, CloseEntry, ENTRIES, Entry},
};

/// Everything that `query` names, whatever its case and punctuation.
pub fn explain(query: &str) -> Result<String, Failure> {
    let plain = |text: &str| text.replace(['_', '-', ' '], "").to_lowercase();
    let is_named = |names: [&str; 2]| names.iter().any(|name| plain(name) == plain(query));
    let number = query.trim().parse().ok();
    let by_wire_code = number.and_then(|number| ErrorCode::new(number).entry());
    let errors = ENTRIES.iter().filter(|&entry| {
        is_named([entry.id.unwrap_or_default(), entry.name]) || by_wire_code == Some(entry)
    });
    let closes =
        CLOSE_ENTRIES.iter().filter(|entry| is_named([&entry.code.to_string(), entry.name]));
    let found: Vec<_> = errors.map(describe_error).chain(closes.map(describe_close)).collect();
    match (found.is_empty(), number) {
        (false, _) => Ok(found.join("\n")),
        (true, Some(8000..=8999)) => {
            Err("8000 to 8999 are a relay's own codes; see that relay's documentation".into())
        }
        (true, _) => Err(format!(
            "no code or name {query:?}; `sovereign-echo catalog --format markdown` lists them"
        )
        .into()),
    }
}

fn describe_error(entry: &Entry) -> String {
    let Entry { code, name, category, description, http_status, advice, .. } = entry;
    let id = entry.id.unwrap_or_default();
    let retired = if entry.deprecated { ", retired" } else { "" };
    let ours =
        if entry.http_status_is_ours { " (our choice: the contract gives none)" } else { "" };
    let fatal = if entry.close_code.is_some() { "yes" } else { "no" };
    let close = entry.close_code.map_or("none".into(), |close| close.to_string());
    let retry = entry.retry.as_str().replace('_', " ");
    format!(
        "Error {id} {name} ({category}{retired})\n  {description}.\n  Sent as:     {code}\n  HTTP status: {http_status}{ours}\n  \
         Fatal:       {fatal}\n  Close code:  {close}\n  Retry:       {retry}\n  What to do:  {advice}\n"
    )
}

fn describe_close(entry: &CloseEntry) -> String {
    let CloseEntry { code, name, description, advice, .. } = entry;
    format!("Close code {code} {name}\n  {description}.\n  What to do:  {advice}\n")
}
