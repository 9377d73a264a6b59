//! Takes the place of `metrics.rs` when the `metrics` feature is off.

use crate::runtime::time::Time;
use crate::wire::error::{CloseCode, ErrorCode};
use std::ops::Range;

#[derive(Debug)]
pub(crate) struct Metrics;

impl Metrics {
    pub(super) fn new() -> Self {
        Self
    }
    pub(crate) fn connection_admitted(&self) {}
    pub(crate) fn connection_removed(&self) {}
    pub(super) fn opened(&self) {}
    pub(super) fn closed(&self, _: Option<CloseCode>) {}
    pub(super) fn error(&self, _: ErrorCode) {}
    pub(crate) fn messages(&self, _: usize, _: usize) {}
    pub(crate) fn memory_held(&self, _: usize) {}
    #[cfg(feature = "tls")]
    pub(super) fn failed_tls_handshake(&self) {}
    pub(crate) fn evicted(&self) {}
    pub(super) fn discarded(&self, _: usize) {}
    pub(crate) fn bytes_in(&self, _: usize) {}
    pub(crate) fn bytes_out(&self, _: usize) {}
    pub(crate) fn handled(&self, _: Range<Time>, _: u32) {}
    #[cfg(feature = "nats")]
    pub(crate) fn cluster_link(&self, _: &'static str, _: bool) {}
    #[cfg(feature = "nats")]
    pub(crate) fn cluster_failure(&self, _: &'static str) {}
}
