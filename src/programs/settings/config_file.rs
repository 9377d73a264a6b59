//! The TOML file of `--config`.

use crate::config::parse_switch;
use clap::{Arg, ArgAction};
use std::{
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
};
use toml::{Table, Value};

/// Empty if there is no file.
#[derive(Default)]
pub struct ConfigFile {
    path: PathBuf,
    /// Those that have not been taken yet.
    keys: Table,
    taken: Vec<String>,
}

impl ConfigFile {
    pub fn read(path: &Path) -> Result<Self, String> {
        let refuse = |why: String| format!("{}: {why}", path.display());
        let text =
            decode(&fs::read(path).map_err(|why| refuse(why.to_string()))?).map_err(refuse)?;
        let keys = text.parse().map_err(|mistake: toml::de::Error| {
            let before = mistake.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            refuse(format!("line {}: {}", before.split('\n').count(), mistake.message()))
        })?;
        Ok(Self { path: path.into(), keys, taken: Vec::new() })
    }

    /// Drops a key that a flag or a variable overrides.
    pub fn forget(&mut self, key: &str) {
        self.keys.remove(key);
    }

    /// Takes the key that has the name of `flag`, and spells it as that flag.
    pub fn take_as_flag(&mut self, flag: &Arg) -> Result<Option<OsString>, String> {
        let key = flag.get_id().as_str();
        let mut word = OsString::from(format!("--{}", key.replace('_', "-")));
        let is_switch = matches!(flag.get_action(), ArgAction::SetTrue);
        let is_path =
            flag.get_value_names().is_some_and(|names| names.iter().any(|name| name == "FILE"));
        let value = self.keys.remove(key);
        self.taken.extend(value.as_ref().map(|_| key.into()));
        let value: OsString = match value {
            None => return Ok(None),
            Some(Value::Boolean(is_on)) if is_switch => return Ok(is_on.then_some(word)),
            Some(Value::String(text)) if is_switch => {
                let is_on = parse_switch(&text)
                    .ok_or_else(|| format!("{} must be true or false", self.name(key)))?;
                return Ok(is_on.then_some(word));
            }
            // So that the file means the same wherever the program is started.
            Some(Value::String(path)) if is_path => self.path.with_file_name("").join(path).into(),
            Some(Value::String(text)) => text.into(),
            Some(Value::Integer(number)) if !is_switch => number.to_string().into(),
            Some(other) => {
                return Err(format!("{} cannot be a {}", self.name(key), other.type_str()));
            }
        };
        word.push("=");
        word.push(value);
        Ok(Some(word))
    }

    /// The keys that have not been taken, as the library reads them.
    pub fn limits(&self) -> impl Iterator<Item = (&str, Result<serde_json::Value, String>)> {
        self.keys.iter().map(|(key, value)| match serde_json::to_value(value) {
            // JSON has no such number, and its null means off.
            Ok(serde_json::Value::Null) | Err(_) => {
                (key.as_str(), Err(format!("{} cannot be nan or inf", self.name(key))))
            }
            Ok(value) => (key.as_str(), Ok(value)),
        })
    }

    pub fn had(&self, key: &str) -> bool {
        self.keys.contains_key(key) || self.taken.iter().any(|taken| taken == key)
    }

    pub fn name(&self, key: &str) -> String {
        format!("{}: {}", self.path.display(), key.escape_debug())
    }
}

/// Follows a byte-order mark. PowerShell's `>` writes UTF-16.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, String> {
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
