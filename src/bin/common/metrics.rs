//! The Prometheus recorder and its page.

use super::Failure;
use axum::{Router, http::header::CONTENT_TYPE, routing::get};
use metrics::{counter, describe_counter};
use metrics_exporter_prometheus::PrometheusBuilder;
use std::{net::SocketAddr, str::FromStr, time::Duration};
use tracing_appender::non_blocking::ErrorCounter;

const DROPPED_LINES: &str = "sovereign_log_lines_dropped_total";
const HANDLER_SECONDS: [f64; 7] = [0.000_01, 0.000_1, 0.001, 0.01, 0.1, 1.0, 10.0];
/// The recorder keeps every sample until its upkeep runs, and a long upkeep would hold up a worker.
const UPKEEP_INTERVAL: Duration = Duration::from_millis(50);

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
    let recorder = PrometheusBuilder::new().set_buckets(&HANDLER_SECONDS)?.install_recorder()?;
    let upkeep = recorder.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            upkeep.run_upkeep();
        }
    });
    describe_counter!(DROPPED_LINES, "Log lines dropped because nobody read them");
    let page = async move || {
        counter!(DROPPED_LINES).absolute(dropped_lines.dropped_lines() as u64);
        ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], recorder.render())
    };
    Ok(Router::new().route("/metrics", get(page)))
}
