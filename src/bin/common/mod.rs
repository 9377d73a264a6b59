//! What the server binaries share: flags, the start-up line, signals, probes, metrics and logs.

mod arguments;
mod config_file;
mod flags;
mod histogram;
mod limits;
mod logging;
mod metrics;
mod serve;
mod signals;

pub use arguments::parse_arguments;
pub use config_file::ConfigFile;
pub use flags::ServerFlags;
#[allow(unused_imports, reason = "only the gateway has a size among its own flags")]
pub use limits::parse_size;
pub use metrics::MetricsAt;
pub use serve::{Program, Site, run};

use std::{
    io::{self, Write},
    process::ExitCode,
};

/// Its background thread gives memory back when a crowd has gone, which glibc and mimalloc do not.
#[cfg(all(feature = "jemalloc", target_os = "linux"))]
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// A cause that fits one line.
pub type Failure = Box<dyn std::error::Error>;

pub fn exit_code(outcome: Result<(), Failure>) -> ExitCode {
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(cause) => {
            eprintln!("error: {cause}");
            ExitCode::FAILURE
        }
    }
}

/// Unlike `print!`, it does not panic when the reader has gone, as `head` does.
pub fn print(text: &str) -> Result<(), Failure> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(failure) if failure.kind() != io::ErrorKind::BrokenPipe => Err(failure.into()),
        _ => Ok(()),
    }
}
