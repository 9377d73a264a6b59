//! From a key to its value, and to where that was written.

use super::{
    file,
    key::{Key, Kind, flag, variable},
};
use crate::{
    config::{FromValue, Value},
    programs::Failure,
};
use clap::{ArgMatches, parser::ValueSource};
use std::{
    ffi::OsString,
    fmt::Display,
    path::{Path, PathBuf},
};

/// The key that names the file, and so cannot stand in it.
pub(super) const CONFIG: Key =
    Key::path("config", "TOML file of settings; flags and variables override it");

/// All that the user has written.
pub(crate) struct Sources {
    keys: Vec<Key>,
    file: Option<PathBuf>,
    /// The file's come first, so that the last one of a key holds.
    settings: Vec<Setting>,
}

pub(super) struct Setting {
    pub key: String,
    pub value: Value,
    pub origin: Origin,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    File,
    Variable,
    Flag,
}

impl Sources {
    /// Reads the command line, the variables and the file that they name.
    pub(super) fn read(keys: Vec<Key>, given: &ArgMatches) -> Result<Self, Failure> {
        let mut sources = Self { keys, file: None, settings: Vec::new() };
        for key in &sources.keys {
            sources.settings.extend(Setting::given(*key, given)?);
        }
        sources.file = sources.path(CONFIG.name)?;
        if let Some(path) = &sources.file {
            let in_file = file::read_keys(path)?.into_iter();
            let in_file = in_file.map(|(key, value)| Setting { key, value, origin: Origin::File });
            sources.settings.splice(..0, in_file);
        }
        Ok(sources)
    }

    pub(crate) fn file(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    /// In the order in which they override each other.
    pub(super) fn all(&self) -> &[Setting] {
        &self.settings
    }

    /// The setting of `key` that holds.
    pub(super) fn get(&self, key: &str) -> Option<&Setting> {
        self.settings.iter().rfind(|setting| setting.key == key)
    }

    pub(super) fn key(&self, name: &str) -> Option<Key> {
        self.keys.iter().find(|key| key.name == name).copied()
    }

    /// False if the setting `key` has its default.
    pub(crate) fn is_set(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    /// The value of a key that has a default.
    pub(crate) fn parse<T, E: Display>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, Failure> {
        Ok(self.parse_if_set(key, parse)?.expect("the key has a default"))
    }

    pub(crate) fn parse_if_set<T, E: Display>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Failure> {
        let Some(text) = self.text(key)? else { return Ok(None) };
        parse(&text).map(Some).map_err(|why| {
            let value_name = self.key(key).map_or("", |key| key.value_name);
            let problem = format!(
                "invalid value '{}' for '{} <{value_name}>': {why}",
                text.escape_debug(),
                flag(key)
            );
            match self.get(key) {
                Some(Setting { origin: Origin::Flag, .. }) => problem.into(),
                _ => self.blame(key, problem),
            }
        })
    }

    pub(crate) fn text(&self, key: &str) -> Result<Option<String>, Failure> {
        let kind = match self.get(key).map(|setting| &setting.value) {
            None => return Ok(self.key(key).expect("it is a key").default.map(String::from)),
            Some(Value::Text(text)) => return Ok(Some(text.clone())),
            Some(Value::Integer(number)) => return Ok(Some(number.to_string())),
            Some(Value::Bool(_)) => "a boolean",
            Some(Value::Float(_)) => "a fraction",
            Some(Value::List(_)) => "a list",
            Some(Value::Table(_) | Value::Null | Value::Path(_)) => "a table or a date",
        };
        Err(format!("{} cannot be {kind}", self.name(key)).into())
    }

    pub(crate) fn path(&self, key: &str) -> Result<Option<PathBuf>, Failure> {
        if let Some(Setting { value: Value::Path(path), .. }) = self.get(key) {
            return Ok(Some(path.clone()));
        }
        // So that the file means the same wherever the program is started.
        let folder = self.file().map(|file| file.with_file_name("")).unwrap_or_default();
        Ok(self.text(key)?.map(|path| folder.join(path)))
    }

    pub(crate) fn switch(&self, key: &str) -> Result<bool, Failure> {
        let Some(setting) = self.get(key) else { return Ok(false) };
        Ok(bool::from_value(&setting.value).map_err(|why| format!("{} {why}", self.name(key)))?)
    }

    /// Whether `key` means here what it does in `other`, however it is spelt.
    pub(super) fn agrees_with(&self, other: &Self, key: Key) -> bool {
        match key.kind {
            Kind::Path => self.path(key.name).ok() == other.path(key.name).ok(),
            Kind::Switch => self.switch(key.name).ok() == other.switch(key.name).ok(),
            Kind::Text | Kind::Secret | Kind::List => {
                self.text(key.name).ok() == other.text(key.name).ok()
            }
        }
    }

    /// The setting `key` as the user wrote it, or could.
    pub(crate) fn name(&self, key: &str) -> String {
        match self.get(key) {
            Some(setting) => self.name_of(setting),
            None if self.key(key).is_some() => flag(key),
            None => key.into(),
        }
    }

    pub(super) fn name_of(&self, Setting { key, origin, .. }: &Setting) -> String {
        match (origin, self.file()) {
            (Origin::File, Some(file)) => format!("{}: {}", file.display(), key.escape_debug()),
            (Origin::Variable, _) => variable(key),
            _ => flag(key),
        }
    }

    pub(crate) fn blame(&self, key: &str, problem: impl Display) -> Failure {
        format!("{}: {problem}", self.name(key)).into()
    }
}

impl Setting {
    /// What the flag or the variable of `key` says.
    fn given(key: Key, given: &ArgMatches) -> Result<Option<Self>, Failure> {
        let Some(words) = given.get_many::<OsString>(key.name) else { return Ok(None) };
        let text = words.cloned().collect::<Vec<_>>().join(",".as_ref());
        let (origin, name) = match given.value_source(key.name) {
            Some(ValueSource::EnvVariable) => (Origin::Variable, variable(key.name)),
            _ => (Origin::Flag, flag(key.name)),
        };
        // Container files often set a variable to nothing when they mean to leave it out.
        if origin == Origin::Variable && text.as_encoded_bytes().trim_ascii().is_empty() {
            return Ok(None);
        }
        let value = match key.kind {
            Kind::Path => Value::Path(text.into()),
            _ => Value::Text(text.into_string().map_err(|_| format!("{name} is not UTF-8"))?),
        };
        Ok(Some(Self { key: key.name.into(), value, origin }))
    }
}
