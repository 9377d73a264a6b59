//! The server's series.

use super::series::{Counter, Gauge, Histogram, Series, series_table};
use crate::wire::error::{CloseCode, ErrorCode, catalog};
use std::{collections::BTreeMap, ops::RangeInclusive};

/// The codes that a relay may define. They are too many to show before they occur.
const RELAY_CODES: RangeInclusive<i32> = 8000..=8999;

series_table! {
    /// Those whose labels are fixed.
    pub(crate) struct Metrics {
        open_connections: Gauge = "sovereign_open_connections", "Connections held, closing ones included";
        opened: Counter = "sovereign_connections_opened_total", "Connections opened";
        // To OpenMetrics parsers these two are a single family, which is why they were renamed.
        old_open_connections: Gauge = "sovereign_connections", "The older name of sovereign_open_connections";
        old_opened: Counter = "sovereign_connections_total", "The older name of sovereign_connections_opened_total";
        messages_in: Counter = "sovereign_messages_total" {"direction": "in"}, "Data messages";
        messages_out: Counter = "sovereign_messages_total" {"direction": "out"}, "Data messages";
        bytes_in: Counter = "sovereign_bytes_total" {"direction": "in"}, "WebSocket bytes";
        bytes_out: Counter = "sovereign_bytes_total" {"direction": "out"}, "WebSocket bytes";
        handler_seconds: Histogram = "sovereign_handler_seconds", "Time in on_message";
        memory_held: Gauge = "sovereign_memory_held_bytes", "What connections hold of the memory budget";
        evictions: Counter = "sovereign_memory_evictions_total", "Connections closed because the memory budget was spent";
        discarded: Counter = "sovereign_messages_discarded_total", "Messages that had been read and never reached the handler";
        #[cfg(feature = "tls")]
        tls_failures: Counter = "sovereign_tls_handshake_failures_total", "TLS handshakes that failed or timed out";
    }
}

#[cfg(feature = "nats")]
series_table! {
    /// Those of a node that has joined a cluster.
    pub(crate) struct ClusterMetrics {
        pushes_up: Gauge = "sovereign_cluster_up" {"link": "pushes"}, "1 while this link to NATS works";
        sanctions_up: Gauge = "sovereign_cluster_up" {"link": "sanctions"}, "1 while this link to NATS works";
        push_unreachable: Counter = "sovereign_cluster_failures_total" {"kind": "push_unreachable"}, "Pushes and records that did not cross nodes";
        push_full: Counter = "sovereign_cluster_failures_total" {"kind": "push_full"}, "Pushes and records that did not cross nodes";
        push_too_large: Counter = "sovereign_cluster_failures_total" {"kind": "push_too_large"}, "Pushes and records that did not cross nodes";
        record_not_stored: Counter = "sovereign_cluster_failures_total" {"kind": "record_not_stored"}, "Pushes and records that did not cross nodes";
        record_unreadable: Counter = "sovereign_cluster_failures_total" {"kind": "record_unreadable"}, "Pushes and records that did not cross nodes";
    }
}

impl Metrics {
    pub(crate) fn connection_admitted(&self) {
        self.open_connections.increment(1.0);
        self.old_open_connections.increment(1.0);
    }

    pub(crate) fn connection_removed(&self) {
        self.open_connections.decrement(1.0);
        self.old_open_connections.decrement(1.0);
    }
}

/// A counter for each error code of the catalogs, and one for all unknown codes.
#[derive(Debug)]
pub(crate) struct ErrorCounts {
    name: &'static str,
    help: &'static str,
    known: BTreeMap<ErrorCode, Counter>,
    other: Counter,
}

impl ErrorCounts {
    pub(crate) fn register(name: &'static str, help: &'static str) -> Self {
        let known =
            catalog::ENTRIES.iter().map(|entry| (entry.code, by_code(name, help, entry.code)));
        Self { name, help, known: known.collect(), other: by_code(name, help, "other") }
    }

    pub(crate) fn count(&self, code: ErrorCode) {
        match self.known.get(&code) {
            Some(counter) => counter.increment(1),
            None if RELAY_CODES.contains(&code.get()) => {
                by_code(self.name, self.help, code).increment(1)
            }
            None => self.other.increment(1),
        }
    }
}

/// A client chooses its own close code, so only the known ones become labels.
#[derive(Debug)]
pub(super) struct CloseCounts {
    known: BTreeMap<u16, Counter>,
    other: Counter,
    none: Counter,
}

impl CloseCounts {
    pub(super) fn register() -> Self {
        let counter = |code: &str| {
            by_code("sovereign_closes_total", "Connections ended, by close code", code)
        };
        let known = catalog::CLOSE_ENTRIES
            .iter()
            .map(|entry| (entry.code.get(), counter(&entry.code.to_string())));
        Self { known: known.collect(), other: counter("other"), none: counter("none") }
    }

    pub(super) fn count(&self, code: Option<CloseCode>) {
        match code {
            Some(code) => self.known.get(&code.get()).unwrap_or(&self.other).increment(1),
            None => self.none.increment(1),
        }
    }
}

fn by_code(name: &'static str, help: &'static str, code: impl ToString) -> Counter {
    Counter::register(name, help, &[("code", code.to_string())])
}
