//! Reads the settings again, for a server that runs.

use super::Program;
use crate::{
    Hub,
    programs::{Failure, settings::Settings},
};
use std::path::PathBuf;
use tracing::{info, warn};

const LOG_TARGET: &str = "sovereign_envelope::programs::reload";

/// Applies all that has changed in the file, or nothing.
pub(super) fn reload_settings<P: Program>(running: &Settings<P::Flags>, hub: &Hub) {
    let Some(path) = running.sources.given.get_one::<PathBuf>("config") else { return };
    // A pipe has been read already, and would look like an empty file.
    if (path.is_file() || !path.exists())
        && let Err(cause) = apply::<P>(running, hub)
    {
        warn!(target: LOG_TARGET, cause = cause.to_string(), "keeping the old settings");
    }
}

fn apply<P: Program>(running: &Settings<P::Flags>, hub: &Hub) -> Result<(), Failure> {
    let settings = Settings::read(std::env::args_os().collect())?;
    let (old, new) = (&running.sources.flags_from_file, &settings.sources.flags_from_file);
    if let Some(key) = old.keys().chain(new.keys()).find(|key| old.get(*key) != new.get(*key)) {
        return Err(
            format!("{} cannot change without a restart", settings.sources.file.name(key)).into()
        );
    }
    let config = P::config(&settings)?;
    let changes = hub.current_config().changes_to(&config);
    hub.set_config(config)?;
    for (setting, from, to) in &changes {
        info!(target: LOG_TARGET, setting, from, to, "changed for new connections");
    }
    info!(target: LOG_TARGET, changes = changes.len(), "reloaded the settings");
    Ok(())
}
