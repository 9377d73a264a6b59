//! Reads the settings again, for a server that runs.

use super::Program;
use crate::{
    Hub,
    programs::{Failure, settings::Settings},
};
use tracing::{info, warn};

const LOG_TARGET: &str = "sovereign_envelope::programs::reload";

/// Applies all that has changed in the file, or nothing.
pub(super) fn reload_settings<P: Program>(running: &Settings<P::Flags>, hub: &Hub) {
    let Some(path) = running.sources.file() else { return };
    // A pipe has been read already, and would look like an empty file.
    if (path.is_file() || !path.exists())
        && let Err(cause) = apply::<P>(running, hub)
    {
        warn!(target: LOG_TARGET, cause = cause.to_string(), "keeping the old settings");
    }
}

fn apply<P: Program>(running: &Settings<P::Flags>, hub: &Hub) -> Result<(), Failure> {
    let config = P::config(&running.read_again()?)?;
    let changes = hub.current_config().changes_to(&config);
    hub.set_config(config)?;
    for (setting, from, to) in &changes {
        info!(target: LOG_TARGET, setting, from, to, "changed for new connections");
    }
    info!(target: LOG_TARGET, changes = changes.len(), "reloaded the settings");
    Ok(())
}
