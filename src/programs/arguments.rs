//! Reads the settings: flags, over `SOVEREIGN_*` variables, over the file of `--config`.

use super::{ConfigFile, limits};
use clap::{Arg, Command, Parser, parser::ValueSource};
use std::{env, ffi::OsString, path::PathBuf, process};

/// Exits after printing the help, or a mistake in one line. What is left of the file is the limits.
pub fn parse_arguments<Flags: Parser>() -> (Flags, ConfigFile) {
    let mut words: Vec<OsString> = env::args_os().collect();
    let command = Flags::command();
    // A subcommand starts no server, so a bad variable for one is none of its business.
    let is_server = words.get(1).is_none_or(|word| command.find_subcommand(word).is_none());
    let command = command
        .mut_args(|arg| if is_server && !is_empty_variable(&arg) { arg } else { arg.env(None) });
    let file = add_flags_from_file(&command, &mut words)
        .unwrap_or_else(|why| exit(&format!("error: {why}")));
    match command.try_get_matches_from(words).and_then(|matches| Flags::from_arg_matches(&matches))
    {
        Ok(flags) => (flags, file),
        Err(help) if !help.use_stderr() => help.exit(),
        Err(mistake) => exit(&mistake.to_string()),
    }
}

/// Appends the file's keys for the program itself, such as `listen`, where nothing overrides them.
fn add_flags_from_file(command: &Command, words: &mut Vec<OsString>) -> Result<ConfigFile, String> {
    // A required flag may be in the file. Any other mistake is left for the real reading to report.
    let lenient = command.clone().mut_args(|arg| arg.required(false));
    let Ok(given) = lenient.try_get_matches_from(&*words) else { return Ok(ConfigFile::default()) };
    let Some(path) = given.get_one::<PathBuf>("config") else { return Ok(ConfigFile::default()) };
    let mut file = ConfigFile::read(path)?;
    for flag in command.get_arguments() {
        let key = flag.get_id().as_str();
        let is_given =
            given.value_source(key).is_some_and(|source| source != ValueSource::DefaultValue);
        // `LimitFlags` lays those over the file.
        if flag.get_help_heading() == Some(limits::HEADING) || key == "config" {
            continue;
        }
        if is_given {
            file.forget(key);
        } else if let Some(word) = file.take_as_flag(flag)? {
            words.push(word);
        }
    }
    Ok(file)
}

/// Container files often set a variable to nothing when they mean to leave it out.
fn is_empty_variable(arg: &Arg) -> bool {
    let value = arg.get_env().and_then(env::var_os);
    value.is_some_and(|value| value.as_encoded_bytes().trim_ascii().is_empty())
}

/// Prints the first paragraph of `mistake` as one line.
fn exit(mistake: &str) -> ! {
    let cause: Vec<_> =
        mistake.lines().map(str::trim).take_while(|line| !line.is_empty()).collect();
    eprintln!("{}", cause.join(" "));
    process::exit(2)
}
