//! A setting's name and kind, from which its flag and its variable follow.

use clap::{Arg, ArgAction, builder::OsStringValueParser};

/// One setting. `max_connections` in the file is `--max-connections` and `SOVEREIGN_MAX_CONNECTIONS`.
#[derive(Clone, Copy)]
pub(crate) struct Key {
    pub name: &'static str,
    pub kind: Kind,
    pub value_name: &'static str,
    pub help: &'static str,
    pub default: Option<&'static str>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Text,
    /// Text that may hold a token, which the help does not show.
    Secret,
    /// In the file it is relative to the file.
    Path,
    Switch,
    /// Its flag may be repeated. It replaces the file's list.
    List,
}

impl Key {
    pub(crate) const fn text(
        name: &'static str,
        value_name: &'static str,
        help: &'static str,
    ) -> Self {
        Self { name, kind: Kind::Text, value_name, help, default: None }
    }

    pub(crate) const fn secret(
        name: &'static str,
        value_name: &'static str,
        help: &'static str,
    ) -> Self {
        Self { kind: Kind::Secret, ..Self::text(name, value_name, help) }
    }

    pub(crate) const fn list(
        name: &'static str,
        value_name: &'static str,
        help: &'static str,
    ) -> Self {
        Self { kind: Kind::List, ..Self::text(name, value_name, help) }
    }

    pub(crate) const fn path(name: &'static str, help: &'static str) -> Self {
        Self { kind: Kind::Path, ..Self::text(name, "FILE", help) }
    }

    pub(crate) const fn switch(name: &'static str, help: &'static str) -> Self {
        Self { kind: Kind::Switch, ..Self::text(name, "BOOL", help) }
    }

    pub(crate) const fn or(self, default: &'static str) -> Self {
        Self { default: Some(default), ..self }
    }

    /// Its flag. clap only collects the words, so that all values are read in one way.
    pub(super) fn to_arg(self, default: Option<&str>) -> Arg {
        let help = match default {
            Some(default) => format!("{} [default: {default}]", self.help),
            None => self.help.into(),
        };
        let arg = Arg::new(self.name)
            .long(self.name.replace('_', "-"))
            .env(variable(self.name))
            .value_name(self.value_name)
            .value_parser(OsStringValueParser::new())
            .help(help);
        match self.kind {
            Kind::Text | Kind::Path => arg,
            Kind::Secret => arg.hide_env_values(true),
            Kind::Switch => arg.num_args(0..=1).require_equals(true).default_missing_value("true"),
            Kind::List => arg.action(ArgAction::Append),
        }
    }
}

pub(super) fn flag(key: &str) -> String {
    format!("--{}", key.replace('_', "-"))
}

pub(super) fn variable(key: &str) -> String {
    format!("SOVEREIGN_{}", key.to_uppercase())
}
