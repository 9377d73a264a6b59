//! Logs on standard error.

use std::io::{self, IsTerminal};
use tracing::subscriber::{SetGlobalDefaultError, set_global_default};
use tracing_subscriber::{filter::Targets, fmt, layer::SubscriberExt};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Leaves the `log` crate unconnected, because tungstenite writes payloads to it at trace level.
pub fn start(filter: Targets, format: LogFormat) -> Result<(), SetGlobalDefaultError> {
    let registry = tracing_subscriber::registry().with(filter);
    // Reporting a failed write on the stream that failed would panic.
    let lines = fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
    match format {
        LogFormat::Text => {
            set_global_default(registry.with(lines.with_ansi(io::stderr().is_terminal())))
        }
        LogFormat::Json => set_global_default(registry.with(lines.json().with_span_list(false))),
    }
}
