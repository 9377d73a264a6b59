//! The two programs, and what they share: flags, the start-up line, signals, probes, metrics and logs.

pub mod echo;
pub mod gateway;

mod arguments;
mod config_file;
mod flags;
mod histogram;
mod limits;
mod logging;
mod metrics;
mod serve;
mod signals;

use arguments::parse_arguments;
use config_file::ConfigFile;
use flags::ServerFlags;
use limits::parse_size;
use metrics::MetricsAt;
use serve::{Program, Site, run};

use std::{
    io::{self, Write},
    process::ExitCode,
};

/// A cause that fits one line.
type Failure = Box<dyn std::error::Error>;

fn exit_code(outcome: Result<(), Failure>) -> ExitCode {
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(cause) => {
            eprintln!("error: {cause}");
            ExitCode::FAILURE
        }
    }
}

/// Unlike `print!`, it does not panic when the reader has gone, as `head` does.
fn print(text: &str) -> Result<(), Failure> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(failure) if failure.kind() != io::ErrorKind::BrokenPipe => Err(failure.into()),
        _ => Ok(()),
    }
}
