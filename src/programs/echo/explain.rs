//! The `explain` subcommand.

use crate::programs::Failure;
use crate::{
    CloseCode, ErrorCode,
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
        (true, Some(number)) => Err(format!("no code {number}; {}", range_of(number)).into()),
        (true, None) => Err(format!(
            "no code or name {query:?}; `sovereign-echo catalog --format markdown` lists them"
        )
        .into()),
    }
}

/// What can be said of a number that the catalogs do not have.
fn range_of(number: i32) -> String {
    let errors = match number {
        1000..=1999 => "1000 to 1999 are Sovereign's authentication errors",
        2000..=2999 => "2000 to 2999 are Sovereign's authorization errors",
        3000..=3999 => "3000 to 3999 are Sovereign's protocol errors",
        4000..=4999 => "4000 to 4999 are Sovereign's group errors",
        5000..=5999 => "5000 to 5999 are Sovereign's MLS errors",
        6000..=6999 => "6000 to 6999 are the database's errors",
        7000..=7999 => "7000 to 7999 are the authorization errors of UMS",
        8000..=8999 => "8000 to 8999 are a relay's own codes; see that relay's documentation",
        9000..=9999 => "9000 to 9999 are Sovereign's internal errors",
        _ => "it lies in no range: error codes run from 1000 to 9999",
    };
    let closes = match number {
        1005 | 1006 | 1015 => "a client's own report of a connection that ended without one",
        1000..=2999 => "one of the WebSocket standard's, 1000 to 2999",
        3000..=3999 => "one of those registered with IANA, 3000 to 3999",
        4900..=4999 => "one of a relay's own, 4900 to 4999",
        4000..=4899 => "one of an application's own, 4000 to 4999",
        _ => return errors.into(),
    };
    format!("{errors}. As a close code, it is {closes}")
}

/// An error that is not fatal by its code, but is when the server ends a connection with it.
fn fatal_form(code: ErrorCode) -> Option<(CloseCode, &'static str)> {
    match code {
        ErrorCode::MESSAGE_TOO_LARGE => Some((CloseCode::TOO_BIG, "far too much has been sent")),
        ErrorCode::RATE_LIMITED => {
            Some((CloseCode::ABUSE, "the client is banned; retry_after_ms is the time left"))
        }
        ErrorCode::INVALID_ENVELOPE => Some((CloseCode::ABUSE, "it is repeated too often")),
        ErrorCode::INTERNAL_ERROR => {
            Some((CloseCode::SETUP_FAILED, "the relay cannot set up the connection"))
        }
        _ => None,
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
    let mut text = format!(
        "Error {id} {name} ({category}{retired})\n  {description}.\n  Sent as:     {code}\n  HTTP status: {http_status}{ours}\n  \
         Fatal:       {fatal}\n  Close code:  {close}\n  Retry:       {retry}\n  What to do:  {advice}\n"
    );
    if let Some((close, when)) = fatal_form(entry.code) {
        text += &format!("  Fatal form:  with close code {close}, when {when}.\n");
    }
    text
}

fn describe_close(entry: &CloseEntry) -> String {
    let CloseEntry { code, name, description, advice, .. } = entry;
    format!("Close code {code} {name}\n  {description}.\n  What to do:  {advice}\n")
}
