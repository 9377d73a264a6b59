//! Reads the settings: flags, over `SOVEREIGN_*` variables, over the file of `--config`.

pub(super) mod config_file;
pub(super) mod flags;
pub(super) mod limits;
pub(super) mod machine;

use super::Failure;
use crate::config::{Config, ConfigBuilder};
use clap::{
    Arg, ArgMatches, Command, Parser,
    error::{ContextKind, ErrorKind},
    parser::ValueSource,
};
use config_file::ConfigFile;
use std::{collections::BTreeMap, env, ffi::OsString, fmt::Display, path::PathBuf};

pub(super) struct Settings<Flags> {
    pub flags: Flags,
    pub sources: Sources,
}

/// Where each setting came from, and the limits, which are read when they are laid over the defaults.
pub(super) struct Sources {
    /// The flags and the variables.
    pub given: ArgMatches,
    /// Without the keys that have become flags.
    pub file: ConfigFile,
    /// Those keys, as flags.
    pub flags_from_file: BTreeMap<String, OsString>,
}

impl<Flags: Parser> Settings<Flags> {
    /// `words` is the command line. It exits after printing the help or the version.
    pub(super) fn read(mut words: Vec<OsString>) -> Result<Self, Failure> {
        let command = limits::add_flags(Flags::command());
        // A subcommand starts no server, so a bad variable for one is none of its business.
        let is_server = words.get(1).is_none_or(|word| command.find_subcommand(word).is_none());
        let command = command.mut_args(|arg| {
            if is_server && !is_empty_variable(&arg) { arg } else { arg.env(None) }
        });
        let parse = |words: &[OsString], file: &ConfigFile| {
            command
                .clone()
                .try_get_matches_from(words)
                .map_err(|mistake| explain(&mistake, &command, words, file))
        };
        let given = parse(&words, &ConfigFile::default())?;
        let mut file = match given.get_one::<PathBuf>("config") {
            Some(path) => ConfigFile::read(path)?,
            None => ConfigFile::default(),
        };
        let mut flags_from_file = BTreeMap::new();
        for flag in command
            .get_arguments()
            .filter(|flag| !limits::is_limit(flag) && flag.get_id() != "config")
        {
            if is_given(&given, flag.get_id().as_str()) {
                file.forget(flag.get_id().as_str());
            } else if let Some(word) = file.take_as_flag(flag)? {
                flags_from_file.insert(flag.get_id().to_string(), word.clone());
                words.push(word);
            }
        }
        let flags = Flags::from_arg_matches(&parse(&words, &file)?)?;
        Ok(Self { flags, sources: Sources { given, file, flags_from_file } })
    }
}

impl Sources {
    /// The setting `key` as the user wrote it.
    pub(super) fn name(&self, key: &str) -> String {
        let is_flag = self.given.try_contains_id(key).is_ok();
        match if is_flag { self.given.value_source(key) } else { None } {
            Some(ValueSource::EnvVariable) => format!("SOVEREIGN_{}", key.to_uppercase()),
            None | Some(ValueSource::DefaultValue) if self.file.had(key) => self.file.name(key),
            _ if is_flag => format!("--{}", key.replace('_', "-")),
            _ => key.into(),
        }
    }

    /// False if the setting `key` has its default.
    pub(super) fn is_set(&self, key: &str) -> bool {
        is_given(&self.given, key) || self.file.had(key)
    }

    pub(super) fn blame(&self, key: &str, problem: impl Display) -> Failure {
        format!("{}: {problem}", self.name(key)).into()
    }

    pub(super) fn build(&self, builder: ConfigBuilder) -> Result<Config, Failure> {
        builder.build().map_err(|mistake| {
            let burst = mistake.field().replace("rate", "burst");
            let is_burst = mistake.to_string().contains("burst") && is_given(&self.given, &burst);
            self.blame(if is_burst { &burst } else { mistake.field() }, &mistake)
        })
    }
}

pub(super) fn is_given(given: &ArgMatches, key: &str) -> bool {
    given.try_contains_id(key).is_ok()
        && given.value_source(key).is_some_and(|source| source != ValueSource::DefaultValue)
}

/// Container files often set a variable to nothing when they mean to leave it out.
fn is_empty_variable(arg: &Arg) -> bool {
    let value = arg.get_env().and_then(env::var_os);
    value.is_some_and(|value| value.as_encoded_bytes().trim_ascii().is_empty())
}

/// clap's first paragraph as one line. clap names the flag even if the value came from elsewhere.
fn explain(
    mistake: &clap::Error,
    command: &Command,
    words: &[OsString],
    file: &ConfigFile,
) -> Failure {
    if matches!(mistake.kind(), ErrorKind::DisplayHelp | ErrorKind::DisplayVersion) {
        mistake.exit();
    }
    let text = mistake.to_string();
    let lines = text
        .trim_start_matches("error: ")
        .lines()
        .map(str::trim)
        .take_while(|line| !line.is_empty());
    let cause = lines.collect::<Vec<_>>().join(" ");
    let named = mistake.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
    let named = named.split([' ', '[', '=']).next().unwrap_or_default();
    let Some(flag) =
        command.get_arguments().find(|flag| flag.get_long() == named.strip_prefix("--"))
    else {
        return cause.into();
    };
    let is_written =
        words.iter().any(|word| word.to_string_lossy().split('=').next() == Some(named));
    match flag.get_env() {
        _ if file.had(flag.get_id().as_str()) => {
            format!("{}: {cause}", file.name(flag.get_id().as_str())).into()
        }
        Some(variable) if !is_written => format!("{}: {cause}", variable.display()).into(),
        _ => cause.into(),
    }
}
