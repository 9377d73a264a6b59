//! What SIGHUP does: reads the settings, the certificates and the token again.

use super::Program;
use crate::{
    Hub,
    programs::{
        Failure,
        admin::Guard,
        process::{
            certificate::Certificate,
            problems::{Kind, Problems},
        },
        settings::{Settings, file::is_read_once},
    },
};
use std::sync::Arc;
use tracing::{info, warn};

const LOG_TARGET: &str = "sovereign_envelope::programs::reload";

/// All that a running server has read from files.
pub(super) struct Loaded<P: Program> {
    pub settings: Settings<P::Flags>,
    pub program: Arc<P>,
    pub certificate: Option<Certificate>,
    pub guard: Option<Arc<Guard>>,
}

impl<P: Program> Loaded<P> {
    /// Each part that cannot be read stays as it was.
    pub(super) fn reload(&self, hub: &Hub, problems: &Problems) {
        match &self.certificate {
            Some(certificate) => certificate.reload(),
            None => info!(target: super::LOG_TARGET, "there is no certificate to reload"),
        }
        let mut causes = Vec::new();
        let outcomes = [
            ("the upstream's old authorities", self.program.reload()),
            ("the old admin token", self.guard.as_ref().map_or(Ok(()), |guard| guard.reload())),
            ("the old settings", self.reload_settings(hub)),
        ];
        for (kept, outcome) in outcomes {
            if let Err(cause) = outcome {
                warn!(target: LOG_TARGET, cause = cause.to_string(), "keeping {kept}");
                causes.push(cause.to_string());
            }
        }
        let cause =
            (!causes.is_empty()).then(|| format!("The last reload failed: {}", causes.join("; ")));
        problems.set(Kind::ReloadFailed, cause);
    }

    /// Applies all that has changed in the file, or nothing.
    fn reload_settings(&self, hub: &Hub) -> Result<(), Failure> {
        if self.settings.sources.file().is_none_or(is_read_once) {
            return Ok(());
        }
        let config = P::config(&self.settings.read_again()?)?;
        let changes = hub.current_config().changes_to(&config);
        hub.set_config(config)?;
        for (setting, from, to) in &changes {
            info!(target: LOG_TARGET, setting, from, to, "changed for new connections");
        }
        info!(target: LOG_TARGET, changes = changes.len(), "reloaded the settings");
        Ok(())
    }
}
