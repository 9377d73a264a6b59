//! What all connections of one server share.

use crate::{
    buckets::BucketTable, clock::Clock, config::Config, ids::UserId, memory::MemoryBudget,
    telemetry::Telemetry,
};
use parking_lot::Mutex;
use std::sync::Arc;

#[derive(Debug)]
pub(crate) struct ServerContext {
    pub config: Arc<Config>,
    pub telemetry: Telemetry,
    pub clock: Clock,
    pub memory: MemoryBudget,
    /// Used only with a `user_rate`.
    pub user_buckets: Mutex<BucketTable<UserId>>,
}

impl ServerContext {
    pub(crate) fn new(config: Config) -> Arc<Self> {
        Arc::new(Self {
            memory: MemoryBudget::new(config.memory_budget),
            config: Arc::new(config),
            telemetry: Telemetry::new(),
            clock: Clock::new(),
            user_buckets: Mutex::new(BucketTable::new()),
        })
    }
}
