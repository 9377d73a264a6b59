//! What all connections of one server share.

use crate::{
    config::{Config, ConfigError, changeable},
    runtime::{buckets::BucketTable, memory::MemoryBudget, telemetry::Telemetry, time::Clock},
    wire::{ids::UserId, proto::MessageType},
};
use parking_lot::{Mutex, RwLock};
use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

const LOG_TARGET: &str = "sovereign_envelope::context";

#[derive(Debug)]
pub(crate) struct ServerContext {
    /// As the server was made. Only the settings that cannot change are read from it.
    pub first_config: Arc<Config>,
    config: RwLock<Arc<Config>>,
    /// That of `config`, so that a push takes no lock for it.
    max_envelope_bytes: AtomicUsize,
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
                    target: LOG_TARGET, type_number,
                    "rate_for names a type that is never accepted; is an extra_type missing?"
                );
            }
        }
        let config = Arc::new(config);
        Arc::new(Self {
            memory: MemoryBudget::new(config.memory_budget),
            max_envelope_bytes: config.max_envelope_bytes.into(),
            config: config.clone().into(),
            first_config: config,
            telemetry: Telemetry::new(),
            clock: Clock::new(),
            user_buckets: Mutex::new(BucketTable::new()),
        })
    }

    /// The latest. A connection keeps the one that it was opened under.
    pub(crate) fn config(&self) -> Arc<Config> {
        self.config.read().clone()
    }

    pub(crate) fn max_envelope_bytes(&self) -> usize {
        self.max_envelope_bytes.load(Relaxed)
    }

    pub(crate) fn set_config(&self, config: Config) -> Result<(), ConfigError> {
        changeable(&self.first_config, &config)?;
        let mut latest = self.config.write();
        self.max_envelope_bytes.store(config.max_envelope_bytes, Relaxed);
        *latest = Arc::new(config);
        Ok(())
    }
}
