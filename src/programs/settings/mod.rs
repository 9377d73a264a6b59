//! Reads the settings: flags, over `SOVEREIGN_*` variables, over the file of `--config`.
//!
//! A table of [`Key`]s says which there are, [`Sources`] gives each its value and origin, and a
//! program's [`Flags`] and its `Config` are read from that.

pub(super) mod file;
mod key;
mod limits;
pub(super) mod machine;
mod server_flags;
mod sources;

pub(super) use key::Key;
pub(super) use server_flags::{LogFormat, MetricsAt, ServerFlags};
pub(super) use sources::Sources;

use super::Failure;
use crate::config::{Config, ConfigBuilder};
use clap::{Arg, ArgAction, ArgMatches, Command, error::ErrorKind};
use std::ffi::OsString;

/// A flag that is no setting, so neither a file nor a variable can give it.
pub(super) const CHECK: &str = "check";

/// A program's own settings, beside those that every server has.
pub(super) trait Flags: Sized {
    const KEYS: &[Key];

    /// Its name, its description, and what else its command line takes.
    fn command() -> Command;

    /// Its limits where the user sets none.
    fn default_limits() -> ConfigBuilder;

    fn read(sources: &Sources) -> Result<Self, Failure>;
}

pub(super) struct Settings<F> {
    pub flags: F,
    pub server: ServerFlags,
    pub sources: Sources,
    pub command_line: ArgMatches,
}

/// Splits the command line into its flags. It exits after printing the help or the version.
pub(super) fn command_line<F: Flags>(
    words: impl IntoIterator<Item = OsString>,
) -> Result<ArgMatches, Failure> {
    let defaults = F::default_limits().build()?;
    let command = F::command()
        .version(env!("CARGO_PKG_VERSION"))
        .args(
            [sources::CONFIG]
                .into_iter()
                .chain(fixed_keys::<F>())
                .map(|key| key.to_arg(key.default)),
        )
        .arg(
            Arg::new(CHECK).long(CHECK).action(ArgAction::SetTrue).help(
                "Test the settings and all that they name, change nothing, and exit with 0 or 1",
            ),
        )
        .next_help_heading("Limits")
        .args(limits::KEYS.map(|key| key.to_arg(limits::default_of(key, &defaults).as_deref())));
    command.try_get_matches_from(words).map_err(|mistake| {
        if matches!(
            mistake.kind(),
            ErrorKind::DisplayHelp
                | ErrorKind::DisplayVersion
                | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
        ) {
            mistake.exit();
        }
        let text = mistake.to_string();
        let first_paragraph =
            text.trim_start_matches("error: ").lines().take_while(|line| !line.is_empty());
        first_paragraph.map(str::trim).collect::<Vec<_>>().join(" ").into()
    })
}

/// The keys that are no limits, and so take a restart to change.
fn fixed_keys<F: Flags>() -> impl Iterator<Item = Key> {
    F::KEYS.iter().chain(ServerFlags::KEYS).copied()
}

impl<F: Flags> Settings<F> {
    pub(super) fn read(command_line: ArgMatches) -> Result<Self, Failure> {
        let keys = fixed_keys::<F>().chain([sources::CONFIG]).chain(limits::KEYS);
        let sources = Sources::read(keys.collect(), &command_line)?;
        let (flags, server) = (F::read(&sources)?, ServerFlags::read(&sources)?);
        Ok(Self { flags, server, sources, command_line })
    }

    /// Reads the file again. It fails if anything but the limits has changed.
    pub(super) fn read_again(&self) -> Result<Self, Failure> {
        let newer = Self::read(self.command_line.clone())?;
        match fixed_keys::<F>().find(|key| !self.sources.agrees_with(&newer.sources, *key)) {
            Some(key) => {
                let written = if newer.sources.is_set(key.name) { &newer } else { self };
                Err(format!("{} cannot change without a restart", written.sources.name(key.name))
                    .into())
            }
            None => Ok(newer),
        }
    }

    /// Lays the user's limits over `defaults`.
    pub(super) fn limits(&self, defaults: ConfigBuilder) -> Result<ConfigBuilder, Failure> {
        let is_limit = |name: &str| fixed_keys::<F>().all(|key| key.name != name);
        limits::apply(&self.sources, is_limit, defaults)
    }

    pub(super) fn build(&self, limits: ConfigBuilder) -> Result<Config, Failure> {
        limits.build().map_err(|mistake| self.sources.blame(mistake.field(), &mistake))
    }
}

/// Reads the word for one of a few `choices`.
pub(super) fn one_of<T: Copy>(choices: &[(&str, T)]) -> impl Fn(&str) -> Result<T, String> {
    move |text| match choices.iter().find(|(word, _)| *word == text) {
        Some((_, choice)) => Ok(*choice),
        None => {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            Err(format!("expected {}", words.join(" or ")))
        }
    }
}
