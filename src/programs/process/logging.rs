//! Logs on standard error, through a queue, so that a reader that stalls holds nothing up.

use crate::programs::{Failure, settings::LogFormat};
use std::{
    io::{self, IsTerminal},
    sync::mpsc,
    thread,
    time::Duration,
};
use tracing::subscriber::set_global_default;
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{filter::Targets, fmt, layer::SubscriberExt};

/// Further lines are dropped and counted.
const QUEUED_LINES: usize = 1024;
/// How long the last lines are waited for at the exit.
const LAST_LINES: Duration = Duration::from_millis(500);

/// Dropping it writes what is queued.
pub struct Log {
    pub dropped: ErrorCounter,
    worker: Option<WorkerGuard>,
}

/// Leaves the `log` crate unconnected, because tungstenite writes payloads to it at trace level.
pub fn start(filter: Targets, format: LogFormat) -> Result<Log, Failure> {
    let queue = NonBlockingBuilder::default().buffered_lines_limit(QUEUED_LINES).lossy(true);
    let (writer, worker) = queue.finish(io::stderr());
    let log = Log { dropped: writer.error_counter(), worker: Some(worker) };
    let registry = tracing_subscriber::registry().with(filter);
    let lines = fmt::layer().with_writer(writer).with_target(false).log_internal_errors(false);
    match format {
        LogFormat::Text => {
            set_global_default(registry.with(lines.with_ansi(io::stderr().is_terminal())))?
        }
        LogFormat::Json => set_global_default(registry.with(lines.json().with_span_list(false)))?,
    }
    Ok(log)
}

impl Drop for Log {
    fn drop(&mut self) {
        // A guard that finds the queue full complains on standard output, which may be the same pipe.
        let (worker, (done, finished)) = (self.worker.take(), mpsc::channel::<()>());
        thread::spawn(move || drop((worker, done)));
        _ = finished.recv_timeout(LAST_LINES);
    }
}
