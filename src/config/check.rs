//! What makes a configuration valid.

use super::{Config, LONGEST_WAIT, Rate};
use crate::wire::proto::MessageType;
use std::time::Duration;

/// A setting that cannot work.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field} {problem}")]
pub struct ConfigError {
    field: &'static str,
    problem: String,
}

impl ConfigError {
    /// The name of the builder method that was given the bad value.
    pub fn field(&self) -> &'static str {
        self.field
    }

    pub(super) fn new(field: &'static str, problem: impl Into<String>) -> Self {
        Self { field, problem: problem.into() }
    }
}

/// The range that every setting of a type must keep to, and how it is written.
pub(super) trait Setting: std::fmt::Debug {
    fn check(&self) -> Result<(), &'static str>;

    fn describe(&self) -> String {
        format!("{self:?}")
    }
}

impl Setting for bool {
    fn check(&self) -> Result<(), &'static str> {
        Ok(())
    }
}

impl Setting for usize {
    fn check(&self) -> Result<(), &'static str> {
        if *self == 0 { Err("must be at least 1") } else { Ok(()) }
    }
}

impl<T: Setting> Setting for Option<T> {
    fn check(&self) -> Result<(), &'static str> {
        match self {
            Some(value) => value.check(),
            None => Ok(()),
        }
    }

    fn describe(&self) -> String {
        self.as_ref().map_or("off".into(), T::describe)
    }
}

impl Setting for Duration {
    fn check(&self) -> Result<(), &'static str> {
        if self.is_zero() || *self > LONGEST_WAIT {
            return Err("must be above zero and at most a year");
        }
        Ok(())
    }
}

impl Setting for Rate {
    fn check(&self) -> Result<(), &'static str> {
        Rate::check(*self)
    }

    fn describe(&self) -> String {
        format!("{} in {:?}, burst {}", self.count, self.per, self.burst)
    }
}

/// Refuses a change to a setting that a running server has built on.
pub(crate) fn changeable(old: &Config, new: &Config) -> Result<(), ConfigError> {
    const FIXED: [&str; 4] =
        ["login_required", "memory_budget", "sanction_lifetime", "max_sanctions"];
    match old.changes_to(new).into_iter().find(|(name, ..)| FIXED.contains(name)) {
        Some((name, ..)) => Err(ConfigError::new(name, "cannot change while the server runs")),
        None => Ok(()),
    }
}

/// The rules that go beyond a setting's range.
pub(super) fn consistency(config: &Config) -> Result<(), ConfigError> {
    let refuse = |field, problem: String| Err(ConfigError::new(field, problem));
    // Below 128 bytes an error would not fit.
    if !(128..=config.max_discarded_message_bytes).contains(&config.max_envelope_bytes) {
        let most = config.max_discarded_message_bytes;
        return refuse(
            "max_envelope_bytes",
            format!("must be from 128 to {most} (max_discarded_message_bytes)"),
        );
    }
    if config.max_queued_bytes() / 4 < config.max_envelope_bytes {
        return refuse("max_queued_bytes", "must be at least 4 times max_envelope_bytes".into());
    }
    if config.memory_budget < 64 * 1024 {
        return refuse("memory_budget", "must be at least 64 KiB".into());
    }
    if config.ban_duration > config.sanction_lifetime {
        return refuse("ban_duration", "must not be longer than sanction_lifetime".into());
    }
    for (type_number, rate) in &config.type_rates {
        if let Err(why) = Rate::check(*rate) {
            return refuse("rate_for", format!("type {type_number} {why}"));
        }
    }
    if let Some(taken) =
        config.extra_types.iter().find(|&&n| n < 0 || MessageType::try_from(n).is_ok())
    {
        return refuse("extra_type", format!("{taken} is negative or belongs to the schema"));
    }
    Ok(())
}
