//! An echo server to develop Sovereign clients against, and a look-up tool for the error catalogs.

mod echo;
mod explain;
mod export;
mod flags;
mod logging;
mod login;
mod routes;
mod serve;
mod signals;

use clap::Parser;
use flags::{Command, Flags};
use std::{
    io::{self, Write},
    process::ExitCode,
};

/// A cause that fits one line.
type Failure = Box<dyn std::error::Error>;

fn main() -> ExitCode {
    let flags = match Flags::try_parse() {
        Ok(flags) => flags,
        Err(help) if !help.use_stderr() => help.exit(),
        Err(mistake) => {
            let text = mistake.to_string();
            let cause: Vec<_> =
                text.lines().map(str::trim).take_while(|line| !line.is_empty()).collect();
            eprintln!("{}", cause.join(" "));
            return ExitCode::from(2);
        }
    };
    let outcome = match flags.command {
        None => serve::run(flags.serve),
        Some(Command::Explain { code }) => explain::explain(&code).and_then(|text| print(&text)),
        Some(Command::Catalog { format }) => print(&export::export(format)),
    };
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
