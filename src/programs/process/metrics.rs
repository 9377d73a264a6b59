//! The page of metrics.

use super::recorder::Recorder;
use crate::programs::Failure;
use axum::{Router, http::header::CONTENT_TYPE, response::IntoResponse, routing::get};
use metrics::{counter, describe_counter, describe_gauge, gauge};
use std::sync::Arc;
use tracing_appender::non_blocking::ErrorCounter;

const DROPPED_LINES: &str = "sovereign_log_lines_dropped_total";
const BUILD: &str = "sovereign_build_info";

/// The process's series.
#[derive(Clone)]
pub struct Metrics {
    recorder: Arc<Recorder>,
    dropped_lines: ErrorCounter,
}

impl Metrics {
    /// Installs the recorder, so call it before making the server.
    pub fn install(dropped_lines: ErrorCounter) -> Result<Self, Failure> {
        let recorder = Arc::<Recorder>::default();
        metrics::set_global_recorder(recorder.clone())
            .map_err(|_| "a recorder is installed already")?;
        describe_counter!(DROPPED_LINES, "Log lines dropped because nobody read them");
        describe_gauge!(BUILD, "1, with the program's version");
        gauge!(BUILD, "version" => env!("CARGO_PKG_VERSION")).set(1);
        Ok(Self { recorder, dropped_lines })
    }

    pub fn routes(self) -> Router {
        Router::new().route("/metrics", get(async move || self.page()))
    }

    pub fn page(&self) -> impl IntoResponse + use<> {
        counter!(DROPPED_LINES).absolute(self.dropped_lines.dropped_lines() as u64);
        ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], self.recorder.to_string())
    }

    /// The values of a family, by its label.
    pub fn values(&self, name: &str) -> impl Iterator<Item = (String, f64)> + use<> {
        self.recorder.values(name).into_iter()
    }
}
