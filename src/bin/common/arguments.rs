//! Reads the command line and the `SOVEREIGN_*` variables.

use clap::{Arg, Parser};
use std::{env, process};

/// Exits after printing the help, or a mistake in one line.
pub fn parse_arguments<Flags: Parser>() -> Flags {
    let command = Flags::command();
    // A subcommand starts no server, so a bad variable for one is none of its business.
    let is_server =
        env::args_os().nth(1).is_none_or(|word| command.find_subcommand(word).is_none());
    let command = command
        .mut_args(|arg| if is_server && !is_empty_variable(&arg) { arg } else { arg.env(None) });
    match command.try_get_matches().and_then(|matches| Flags::from_arg_matches(&matches)) {
        Ok(flags) => flags,
        Err(help) if !help.use_stderr() => help.exit(),
        Err(mistake) => {
            let text = mistake.to_string();
            let cause: Vec<_> =
                text.lines().map(str::trim).take_while(|line| !line.is_empty()).collect();
            eprintln!("{}", cause.join(" "));
            process::exit(2)
        }
    }
}

/// Container files often set a variable to nothing when they mean to leave it out.
fn is_empty_variable(arg: &Arg) -> bool {
    let value = arg.get_env().and_then(env::var_os);
    value.is_some_and(|value| value.as_encoded_bytes().trim_ascii().is_empty())
}
