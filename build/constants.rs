//! Writes catalog entries as Rust.

use crate::catalog::{ClientView, Entry, Row};

/// The array of all entries.
pub fn table(entries: &[Entry]) -> String {
    let rows = entries.iter().map(|Entry { origin, client, .. }| {
        let Row { code: id, name, category, description, http, http_is_ours, deprecated, .. } = origin;
        let ClientView { code, message, close, retry, advice } = client;
        let close = close.map_or("None".into(), |close| format!("CloseCode::new({close})"));
        format!(
            "Entry {{ id: Some({id:?}), code: ErrorCode::new({code}), name: {name:?}, category: {category:?}, \
             description: {description:?}, message: {message:?}, http_status: {http}, \
             http_status_is_ours: {http_is_ours}, close_code: {close}, retry: Retry::{retry:?}, \
             advice: {advice:?}, deprecated: {deprecated} }},\n"
        )
    });
    format!("[\n{}]", rows.collect::<String>())
}

/// Associated constants of `ErrorCode`.
pub fn error_codes(entries: &[Entry]) -> String {
    let constants = entries
        .iter()
        .map(|entry| constant(entry, "Self", format!("Self::new({})", entry.client.code)));
    format!("impl ErrorCode {{\n{}}}", constants.collect::<String>())
}

/// Constants that name the table's entries from index `first` on.
pub fn backend_entries(entries: &[Entry], first: usize) -> String {
    let indexed = entries.iter().zip(first..);
    indexed
        .map(|(entry, index)| constant(entry, "super::Entry", format!("super::ENTRIES[{index}]")))
        .collect()
}

fn constant(entry: &Entry, of_type: &str, value: String) -> String {
    let Row { code, description, deprecated, .. } = &entry.origin;
    let retired = if *deprecated { "#[deprecated = \"this code is retired\"]\n" } else { "" };
    format!(
        "/// `{code}`: {description}.\n{retired}pub const {}: {of_type} = {value};\n",
        entry.constant
    )
}
