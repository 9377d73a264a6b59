//! `sovereign-echo check`: grades a relay or a client against the contract.

mod client;
mod peer;
mod relay;
mod report;
mod rule;

use super::{Failure, print, settings::file::read_text};
use clap::{Arg, ArgAction, ArgMatches, Command};
use futures::{StreamExt, stream};
use report::{Row, Status};
use rule::{Cost, Miss, Origin, Rule, not_tried};
use std::{path::Path, process::ExitCode, time::Duration};
use tokio::{
    runtime,
    time::{Instant, timeout_at},
};

/// With the first connection, a default run against a relay takes under 30 s, however the relay behaves.
const RELAY_TIME: Duration = Duration::from_secs(25);
/// No rule takes longer, not even the one that waits for the idle timeout.
const RULE_TIME: Duration = Duration::from_secs(120);
/// A client's scenes mostly wait, and each has a relay of its own.
const SCENES_AT_ONCE: usize = 4;

pub(super) fn command() -> Command {
    let switch = |name, help| Arg::new(name).long(name).action(ArgAction::SetTrue).help(help);
    let common = [
        switch("strict", "Fail on the rules that this crate adds, too"),
        switch("slow", "Also try the rules that wait for a timeout, which takes up to two minutes"),
        Arg::new("known")
            .long("known")
            .value_name("FILE")
            .help("Accept the failure of the rules whose ids this file lists"),
        Arg::new("format")
            .long("format")
            .value_name("FORMAT")
            .value_parser(["text", "json", "junit"])
            .default_value("text"),
    ];
    let relay = Command::new("relay")
        .about("Run the contract against a relay")
        .arg(
            Arg::new("url").value_name("URL").required(true).help("Such as ws://127.0.0.1:8080/ws"),
        )
        .arg(
            Arg::new("token")
                .long("token")
                .value_name("TOKEN")
                .action(ArgAction::Append)
                .allow_hyphen_values(true)
                .help("Log in with this test account's token; give two to check delivery"),
        )
        .arg(
            Arg::new("ca").long("ca").value_name("FILE").help(
                "PEM certificates that a wss relay is checked against [default: the system's]",
            ),
        )
        .arg(switch(
            "abuse",
            "Also try the rules that can earn a ban or close the first user's other connections",
        ))
        .args(common.clone());
    let client = Command::new("client")
        .about("Run a chat client against a scripted relay on loopback")
        .arg(
            Arg::new("command")
                .value_name("COMMAND")
                .required(true)
                .num_args(1..)
                .last(true)
                .help("It gets the URL as its last argument"),
        )
        .args(common);
    let rules = Command::new("rules").about("List the rules, in Markdown");
    Command::new("check")
        .about("Grade a relay or a client against the contract")
        .subcommand_required(true)
        .subcommands([relay, client, rules])
}

/// The status is 0, 1 for a failed rule, or 2 if it could not run.
pub(super) fn run(arguments: &ArgMatches) -> ExitCode {
    let check = async {
        match arguments.subcommand() {
            Some(("relay", arguments)) => {
                let known = read_known(arguments, relay::RULES)?;
                let target = relay::Target::reach(arguments).await?;
                grade(relay::RULES, &target, arguments, &known, (1, RELAY_TIME)).await
            }
            Some(("client", arguments)) => {
                let known = read_known(arguments, client::RULES)?;
                let program = client::Program::try_out(arguments).await?;
                grade(client::RULES, &program, arguments, &known, (SCENES_AT_ONCE, RULE_TIME)).await
            }
            _ => print(&format!(
                "## A relay's rules\n\n{}\n## A client's rules\n\n{}",
                table(relay::RULES),
                table(client::RULES)
            ))
            .map(|()| ExitCode::SUCCESS),
        }
    };
    let outcome = runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(Failure::from)
        .and_then(|runtime| {
            // Dropping the check ends the clients that it has started.
            let outcome = runtime.block_on(async {
                tokio::select! {
                    outcome = check => outcome,
                    _ = tokio::signal::ctrl_c() => Err("interrupted".into()),
                }
            });
            // A name lookup that hangs is not waited for.
            runtime.shutdown_background();
            outcome
        });
    outcome.unwrap_or_else(|cause| {
        eprintln!("error: {cause}");
        ExitCode::from(2)
    })
}

/// So many rules are tried `at_once`, and the quick ones have `quick_time` together.
async fn grade<On>(
    rules: &[Rule<On>],
    on: &On,
    arguments: &ArgMatches,
    known: &[String],
    (at_once, quick_time): (usize, Duration),
) -> Result<ExitCode, Failure> {
    let (format, quick_end) = (
        arguments.get_one::<String>("format").map_or("text", String::as_str),
        Instant::now() + quick_time,
    );
    let trials = stream::iter(rules).map(async |rule| {
        let end = if rule.cost == Cost::Quick { quick_end } else { Instant::now() + RULE_TIME };
        let trial = match rule.cost.flag() {
            Some(flag) if !arguments.get_flag(flag) => not_tried(format!("it needs --{flag}")),
            _ if Instant::now() >= end => not_tried("the run's time was up"),
            _ => timeout_at(end, rule.try_on(on))
                .await
                .unwrap_or_else(|_| not_tried("the run's time was up")),
        };
        (rule, trial)
    });
    let (mut trials, mut rows) = (std::pin::pin!(trials.buffered(at_once)), Vec::new());
    while let Some((Rule { id, origin, text, .. }, trial)) = trials.next().await {
        let is_demanded = *origin == Origin::Sovereign || arguments.get_flag("strict");
        let status = Status::of(&trial, is_demanded, known.iter().any(|it| it == id));
        let detail = trial
            .err()
            .map(|(Miss::Failed(text) | Miss::SentAway(text) | Miss::NotTried(text))| text)
            .unwrap_or_default();
        let row = Row { id, origin: *origin, text, status, detail };
        match format {
            "text" => print(&report::line(&row))?,
            _ => eprint!("{}", report::line(&row)),
        }
        rows.push(row);
    }
    print(&match format {
        "json" => report::json(&rows),
        "junit" => report::junit(&rows),
        _ => report::summary(&rows),
    })?;
    if report::count(&rows, Status::Failed) > 0 {
        Ok(ExitCode::FAILURE)
    } else if rows.iter().any(|row| row.detail.ends_with("time was up")) {
        Err("it answers too slowly for all rules to be tried".into())
    } else {
        Ok(ExitCode::SUCCESS)
    }
}

/// The file has an id on each line, and comments behind `#`.
fn read_known<On>(arguments: &ArgMatches, rules: &[Rule<On>]) -> Result<Vec<String>, Failure> {
    let Some(path) = arguments.get_one::<String>("known") else { return Ok(Vec::new()) };
    let text = read_text(Path::new(path))?;
    let words = text
        .split(['\n', '\r'])
        .flat_map(|line| line.split('#').next().unwrap_or_default().split_whitespace());
    words
        .map(|id| match rules.iter().any(|rule| rule.id == id) {
            true => Ok(id.into()),
            false => {
                Err(format!("{path}: {id:?} is no rule; `sovereign-echo check rules` lists them")
                    .into())
            }
        })
        .collect()
}

fn table<On>(rules: &[Rule<On>]) -> String {
    let rows = rules.iter().map(|Rule { id, origin, cost, text, .. }| {
        format!(
            "| `{id}` | {} | {text} | {} |\n",
            origin.name(),
            cost.flag().map(|flag| format!("`--{flag}`")).unwrap_or_default()
        )
    });
    format!("| id | origin | rule | only with |\n|---|---|---|---|\n{}", rows.collect::<String>())
}
