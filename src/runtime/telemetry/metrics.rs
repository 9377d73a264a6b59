//! The server's series in the `metrics` crate, looked up once so that a message costs no look-up.

use crate::{
    runtime::time::Time,
    wire::error::{CloseCode, ErrorCode, catalog},
};
use metrics::{
    Counter, Gauge, Histogram, counter, describe_counter, describe_gauge, describe_histogram,
    gauge, histogram,
};
use parking_lot::Mutex;
use std::{collections::BTreeMap, ops::Range};

const ERRORS: &str = "sovereign_errors_total";
const CLOSES: &str = "sovereign_closes_total";

/// Describes a series and returns its handle.
macro_rules! series {
    ($describe:ident, $register:ident, $name:literal, $help:literal $(, $label:literal => $value:literal)?) => {{
        $describe!($name, $help);
        $register!($name $(, $label => $value)?)
    }};
}

#[derive(Debug)]
pub(crate) struct Metrics {
    /// Each under its name and under an older one, whose pair is a single family to OpenMetrics parsers.
    connections: [Gauge; 2],
    opened: [Counter; 2],
    messages_in: Counter,
    messages_out: Counter,
    bytes_in: Counter,
    bytes_out: Counter,
    handler_seconds: Histogram,
    memory_held: Gauge,
    evictions: Counter,
    discarded: Counter,
    #[cfg(feature = "tls")]
    tls_failures: Counter,
    errors: BTreeMap<ErrorCode, Counter>,
    /// Each is looked up at its first use, so that no series shows before it has counted.
    closes: Mutex<BTreeMap<Option<u16>, Counter>>,
}

impl Metrics {
    pub(super) fn new() -> Self {
        describe_counter!(ERRORS, "Errors sent to clients, refused handshakes included");
        describe_counter!(CLOSES, "Connections ended, by close code");
        let sovereign =
            catalog::ENTRIES.iter().filter(|entry| !(6000..8000).contains(&entry.code.get()));
        Self {
            connections: [
                series!(
                    describe_gauge,
                    gauge,
                    "sovereign_open_connections",
                    "Connections held, closing ones included"
                ),
                series!(
                    describe_gauge,
                    gauge,
                    "sovereign_connections",
                    "The older name of sovereign_open_connections"
                ),
            ],
            opened: [
                series!(
                    describe_counter,
                    counter,
                    "sovereign_connections_opened_total",
                    "Connections opened"
                ),
                series!(
                    describe_counter,
                    counter,
                    "sovereign_connections_total",
                    "The older name of sovereign_connections_opened_total"
                ),
            ],
            messages_in: series!(describe_counter, counter, "sovereign_messages_total", "Data messages", "direction" => "in"),
            messages_out: counter!("sovereign_messages_total", "direction" => "out"),
            bytes_in: series!(describe_counter, counter, "sovereign_bytes_total", "WebSocket bytes", "direction" => "in"),
            bytes_out: counter!("sovereign_bytes_total", "direction" => "out"),
            handler_seconds: series!(
                describe_histogram,
                histogram,
                "sovereign_handler_seconds",
                "Time in on_message"
            ),
            memory_held: series!(
                describe_gauge,
                gauge,
                "sovereign_memory_held_bytes",
                "What connections hold of the memory budget"
            ),
            evictions: series!(
                describe_counter,
                counter,
                "sovereign_memory_evictions_total",
                "Connections closed because the memory budget was spent"
            ),
            discarded: series!(
                describe_counter,
                counter,
                "sovereign_messages_discarded_total",
                "Messages that had been read and never reached the handler"
            ),
            #[cfg(feature = "tls")]
            tls_failures: series!(
                describe_counter,
                counter,
                "sovereign_tls_handshake_failures_total",
                "TLS handshakes that failed or timed out"
            ),
            errors: sovereign
                .map(|entry| (entry.code, counter!(ERRORS, "code" => entry.code.to_string())))
                .collect(),
            closes: Mutex::default(),
        }
    }

    pub(crate) fn connection_admitted(&self) {
        for gauge in &self.connections {
            gauge.increment(1);
        }
    }

    pub(crate) fn connection_removed(&self) {
        for gauge in &self.connections {
            gauge.decrement(1);
        }
    }

    pub(super) fn opened(&self) {
        for counter in &self.opened {
            counter.increment(1);
        }
    }

    /// A client chooses its own close code, so only the known ones become labels.
    pub(super) fn closed(&self, code: Option<CloseCode>) {
        const OTHER: u16 = 0;
        let known = code.map(|code| if code.entry().is_some() { code.get() } else { OTHER });
        let look_up = || match known {
            None => counter!(CLOSES, "code" => "none"),
            Some(OTHER) => counter!(CLOSES, "code" => "other"),
            Some(code) => counter!(CLOSES, "code" => code.to_string()),
        };
        self.closes.lock().entry(known).or_insert_with(look_up).increment(1);
    }

    pub(super) fn error(&self, code: ErrorCode) {
        match self.errors.get(&code) {
            Some(errors) => errors.increment(1),
            None if (6000..9000).contains(&code.get()) => {
                counter!(ERRORS, "code" => code.to_string()).increment(1)
            }
            None => counter!(ERRORS, "code" => "other").increment(1),
        }
    }

    pub(crate) fn messages(&self, received: usize, sent: usize) {
        if received > 0 {
            self.messages_in.increment(received as u64);
        }
        if sent > 0 {
            self.messages_out.increment(sent as u64);
        }
    }

    pub(crate) fn memory_held(&self, bytes: usize) {
        self.memory_held.set(bytes as f64);
    }

    #[cfg(feature = "tls")]
    pub(super) fn failed_tls_handshake(&self) {
        self.tls_failures.increment(1);
    }

    pub(crate) fn evicted(&self) {
        self.evictions.increment(1);
    }

    pub(super) fn discarded(&self, messages: usize) {
        self.discarded.increment(messages as u64);
    }

    pub(crate) fn bytes_in(&self, bytes: usize) {
        self.bytes_in.increment(bytes as u64);
    }

    pub(crate) fn bytes_out(&self, bytes: usize) {
        self.bytes_out.increment(bytes as u64);
    }

    /// Records `calls` that took up `period` together.
    pub(crate) fn handled(&self, period: Range<Time>, calls: u32) {
        let seconds = (period.end.0 - period.start.0) as f64 / 1e9;
        self.handler_seconds.record_many(seconds / f64::from(calls), calls as usize);
    }

    #[cfg(feature = "nats")]
    pub(crate) fn cluster_link(&self, link: &'static str, up: bool) {
        describe_gauge!("sovereign_cluster_up", "1 while this link to NATS works");
        gauge!("sovereign_cluster_up", "link" => link).set(u8::from(up));
    }

    #[cfg(feature = "nats")]
    pub(crate) fn cluster_failure(&self, kind: &'static str) {
        describe_counter!(
            "sovereign_cluster_failures_total",
            "Pushes and records that did not cross nodes"
        );
        counter!("sovereign_cluster_failures_total", "kind" => kind).increment(1);
    }
}
