//! The Prometheus recorder and its page.

use super::{
    Failure,
    histogram::{self, HandlerSeconds},
};
use axum::{Router, http::header::CONTENT_TYPE, routing::get};
use metrics::{
    Counter, Gauge, Histogram, Key, KeyName, Metadata, SharedString, Unit, counter,
    describe_counter,
};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use std::{net::SocketAddr, str::FromStr, sync::Arc};
use tracing_appender::non_blocking::ErrorCounter;

const DROPPED_LINES: &str = "sovereign_log_lines_dropped_total";

/// Where `/metrics` is served.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MetricsAt {
    MainAddress,
    Address(SocketAddr),
    Off,
}

impl FromStr for MetricsAt {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (text, text.parse()) {
            ("on", _) => Ok(Self::MainAddress),
            ("off", _) => Ok(Self::Off),
            (_, Ok(address)) => Ok(Self::Address(address)),
            (_, Err(_)) => Err("expected on, off or an address such as 127.0.0.1:9090"),
        }
    }
}

/// Installs the recorder, so call it before making the server.
pub fn install(dropped_lines: ErrorCounter) -> Result<Router, Failure> {
    let exporter = PrometheusBuilder::new().build_recorder();
    let (series, handler_seconds) = (exporter.handle(), Arc::<HandlerSeconds>::default());
    let recorder = Recorder { exporter, handler_seconds: handler_seconds.clone() };
    metrics::set_global_recorder(recorder).map_err(|_| "a recorder is installed already")?;
    describe_counter!(DROPPED_LINES, "Log lines dropped because nobody read them");
    let page = async move || {
        counter!(DROPPED_LINES).absolute(dropped_lines.dropped_lines() as u64);
        (
            [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")],
            format!("{}{handler_seconds}", series.render()),
        )
    };
    Ok(Router::new().route("/metrics", get(page)))
}

/// The exporter, but for the one histogram.
struct Recorder {
    exporter: PrometheusRecorder,
    handler_seconds: Arc<HandlerSeconds>,
}

impl metrics::Recorder for Recorder {
    fn describe_counter(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.exporter.describe_counter(name, unit, help);
    }

    fn describe_gauge(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.exporter.describe_gauge(name, unit, help);
    }

    fn describe_histogram(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.exporter.describe_histogram(name, unit, help);
    }

    fn register_counter(&self, key: &Key, metadata: &Metadata<'_>) -> Counter {
        self.exporter.register_counter(key, metadata)
    }

    fn register_gauge(&self, key: &Key, metadata: &Metadata<'_>) -> Gauge {
        self.exporter.register_gauge(key, metadata)
    }

    fn register_histogram(&self, key: &Key, metadata: &Metadata<'_>) -> Histogram {
        match key.name() {
            histogram::NAME => Histogram::from_arc(self.handler_seconds.clone()),
            _ => self.exporter.register_histogram(key, metadata),
        }
    }
}
