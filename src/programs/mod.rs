//! The two programs, and what they share: flags, the start-up line, signals, probes, metrics and logs.

// Lowest first.
mod settings;

mod process;

mod admin;

mod serve;

pub mod echo;
pub mod gateway;

pub use process::heap;

use serve::{Program, run};
use settings::Settings;
use std::{
    io::{self, Write},
    process::ExitCode,
};

/// A cause that fits one line.
type Failure = Box<dyn std::error::Error>;

/// Reads the settings and runs `program`. A failure is one line on standard error.
fn main<Flags: clap::Parser>(
    program: impl FnOnce(Settings<Flags>) -> Result<(), Failure>,
) -> ExitCode {
    let (cause, code) = match Settings::read(std::env::args_os().collect()).map(program) {
        Ok(Ok(())) => return ExitCode::SUCCESS,
        Ok(Err(cause)) => (cause, 1),
        Err(misuse) => (misuse, 2),
    };
    eprintln!("error: {cause}");
    ExitCode::from(code)
}

/// Unlike `print!`, it does not panic when the reader has gone, as `head` does.
fn print(text: &str) -> Result<(), Failure> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(failure) if failure.kind() != io::ErrorKind::BrokenPipe => Err(failure.into()),
        _ => Ok(()),
    }
}
