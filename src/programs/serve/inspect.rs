//! Looks for the problems that no event announces.

use super::Program;
use crate::{
    Hub,
    programs::process::{
        certificate::Certificate,
        problems::{Kind, Problems},
    },
};
use bytesize::ByteSize;
use std::{sync::Arc, time::Duration};

const INTERVAL: Duration = Duration::from_millis(500);

/// Looks once before it returns, so that the first status is true.
pub(super) fn keep_inspecting<P: Program>(
    hub: Hub,
    program: Arc<P>,
    certificate: Option<Certificate>,
    problems: Problems,
) {
    let inspect = move || {
        inspect_limits(&hub, &problems);
        program.inspect();
        if let Some(certificate) = &certificate {
            certificate.inspect(&problems);
        }
        problems.expire();
    };
    inspect();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(INTERVAL).await;
            inspect();
        }
    });
}

fn inspect_limits(hub: &Hub, problems: &Problems) {
    let (config, counts) = (hub.current_config(), hub.counts());
    let is_full = counts.connections >= config.max_connections();
    let cause = || {
        format!(
            "All {} connections are taken, so new clients are refused.",
            config.max_connections()
        )
    };
    problems.set(Kind::ConnectionsFull, is_full.then(cause));
    if hub.context().memory.is_short() {
        let [held, budget] =
            [counts.held_bytes, config.memory_budget()].map(|bytes| ByteSize(bytes as u64));
        let cause = format!(
            "Connections have held {held} of the budget of {budget}, so clients are slowed and may be closed."
        );
        problems.set(Kind::MemoryShort, Some(cause));
    }
}
