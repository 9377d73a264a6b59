//! What all connections of one server share.

use crate::{clock::Clock, config::Config, memory::MemoryBudget, telemetry::Telemetry};
use std::sync::Arc;

#[derive(Debug)]
pub(crate) struct ServerContext {
    pub config: Arc<Config>,
    pub telemetry: Telemetry,
    pub clock: Clock,
    pub memory: MemoryBudget,
}

impl ServerContext {
    pub(crate) fn new(config: Config) -> Arc<Self> {
        Arc::new(Self {
            memory: MemoryBudget::new(config.memory_budget),
            config: Arc::new(config),
            telemetry: Telemetry::new(),
            clock: Clock::new(),
        })
    }
}
