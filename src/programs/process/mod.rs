//! What a server's process has beside its clients: logs, metrics, problems, signals, a certificate and a heap.

pub(super) mod certificate;
pub mod heap;
mod histogram;
pub(super) mod logging;
pub(super) mod metrics;
pub(super) mod page;
pub(super) mod problems;
mod recorder;
pub(super) mod signals;
pub(super) mod systemd;
