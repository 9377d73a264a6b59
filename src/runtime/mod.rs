//! What all connections of a server share: time, memory, token buckets, logs and metrics.

pub(crate) mod boxed;
pub(crate) mod buckets;
pub(crate) mod context;
pub(crate) mod memory;
pub(crate) mod telemetry;
pub(crate) mod time;
