//! Files that people write by hand.

use crate::config::Value;
use std::{collections::BTreeMap, fs, path::Path};

/// The keys of a TOML file. An error starts with the path.
pub(super) fn read_keys(path: &Path) -> Result<BTreeMap<String, Value>, String> {
    let text = read_text(path)?;
    toml::from_str(&text).map_err(|mistake| {
        let before = mistake.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        format!("{}: line {}: {}", path.display(), before.split('\n').count(), mistake.message())
    })
}

/// An error starts with the path.
pub(crate) fn read_text(path: &Path) -> Result<String, String> {
    let text = fs::read(path).map_err(|why| why.to_string()).and_then(|bytes| decode(&bytes));
    text.map_err(|why| format!("{}: {why}", path.display()))
}

/// Follows a byte-order mark. PowerShell's `>` writes UTF-16.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = rest.as_chunks() else { return None };
        char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.into()).ok(),
    };
    text.filter(|text| !text.contains('\0'))
        .ok_or_else(|| "cannot be read; save it as UTF-8".into())
}

/// True for a pipe, such as the shell's `<(…)`. Read again, it would look like an empty file.
pub(crate) fn is_read_once(path: &Path) -> bool {
    path.exists() && !path.is_file()
}
