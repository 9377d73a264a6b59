//! What all connections of one server share.

use crate::{
    buckets::BucketTable, clock::Clock, config::Config, ids::UserId, memory::MemoryBudget,
    proto::MessageType, telemetry::Telemetry,
};
use parking_lot::Mutex;
use std::sync::Arc;

#[derive(Debug)]
pub(crate) struct ServerContext {
    pub config: Arc<Config>,
    pub telemetry: Telemetry,
    pub clock: Clock,
    pub memory: Arc<MemoryBudget>,
    /// Used only with a `user_rate`.
    pub user_buckets: Mutex<BucketTable<UserId>>,
}

impl ServerContext {
    pub(crate) fn new(config: Config) -> Arc<Self> {
        for &(type_number, _) in &config.type_rates {
            let is_heartbeat =
                matches!(type_number.try_into(), Ok(MessageType::Ping | MessageType::Pong));
            if !is_heartbeat && !config.is_for_handler(type_number) {
                tracing::warn!(
                    type_number,
                    "rate_for names a type that is never accepted; is an extra_type missing?"
                );
            }
        }
        Arc::new(Self {
            memory: MemoryBudget::new(config.memory_budget),
            config: Arc::new(config),
            telemetry: Telemetry::new(),
            clock: Clock::new(),
            user_buckets: Mutex::new(BucketTable::new()),
        })
    }
}
