//! The two programs, and what they share: flags, the start-up line, signals, probes, metrics and logs.

// Lowest first.
mod settings;

mod process;

mod admin;

mod serve;

mod exchange;

mod conformance;

pub mod echo;
pub mod gateway;

pub use process::heap;

use clap::ArgMatches;
use serve::Program;
use settings::Settings;
use std::{
    io::{self, Write},
    process::ExitCode,
};

/// A cause that fits one line.
type Failure = Box<dyn std::error::Error>;

/// Runs `command` on the command line. It gives `None` to start the server.
///
/// A failure is one line on standard error. The exit status is then 1, or 2 for settings that cannot be read.
fn main<P: Program>(
    command: impl FnOnce(&ArgMatches) -> Option<Result<ExitCode, Failure>>,
) -> ExitCode {
    process::signals::survive_reloads();
    let outcome =
        settings::command_line::<P::Flags>(std::env::args_os()).and_then(|command_line| {
            match command(&command_line) {
                Some(outcome) => Ok(outcome),
                None if command_line.get_flag(settings::CHECK) => {
                    Ok(serve::check::<P>(Settings::read(command_line)))
                }
                None => {
                    Ok(serve::run::<P>(Settings::read(command_line)?).map(|()| ExitCode::SUCCESS))
                }
            }
        });
    let (cause, code) = match outcome {
        Ok(Ok(code)) => return code,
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
