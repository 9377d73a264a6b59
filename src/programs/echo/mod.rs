//! An echo server to develop Sovereign clients against, and the commands that come with it.

mod explain;
mod export;
mod handler;
mod login;
mod playground;
mod rehearsal;

use super::{
    Failure, Program,
    admin::Records,
    conformance, print,
    process::problems::Problems,
    settings::{self, Key, MetricsAt, Settings, Sources, one_of},
};
use crate::{Config, ConfigBuilder, Hub};
use axum::Router;
use clap::{Arg, ArgMatches, Command};
use export::Format;
use handler::Echo;
use login::LoginMode;
use std::{net::SocketAddr, process::ExitCode};

pub(super) struct Flags {
    /// Without it, `login_required` decides.
    login: Option<LoginMode>,
    mode: Mode,
    no_playground: bool,
    metrics: MetricsAt,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Echo,
    Relay,
}

/// Runs `sovereign-echo`.
pub fn main() -> ExitCode {
    super::main::<Echo>(|command_line| {
        let (name, arguments) = command_line.subcommand()?;
        Some(run_subcommand(name, arguments))
    })
}

fn run_subcommand(name: &str, arguments: &ArgMatches) -> Result<ExitCode, Failure> {
    let word = |name| arguments.get_one::<String>(name).expect("it is required or has a default");
    match name {
        "check" => return Ok(conformance::run(arguments)),
        "explain" => print(&explain::explain(word("code"))?)?,
        _ => print(&export::export(one_of(&Format::NAMES)(word("format"))?))?,
    }
    Ok(ExitCode::SUCCESS)
}

impl settings::Flags for Flags {
    #[rustfmt::skip]
    const KEYS: &[Key] = &[
        Key::text("login", "MODE", "Whether clients log in: none, or any, which requires a login and grants every one [default: none, or any with --mode relay]"),
        Key::text("mode", "MODE", "What a valid message gets: echo returns it, and relay answers and pushes as a relay does").or("echo"),
        Key::switch("no_playground", "Serve no playground at /"),
        Key::text("metrics", "WHERE", "Where /metrics is served: on (beside /ws), off, or an IP address and port of its own").or("on"),
    ];

    fn command() -> Command {
        let code = Arg::new("code").value_name("CODE").required(true);
        let explain = Command::new("explain")
            .about("Say what an error code or a close code means, and what a client should do")
            .arg(code.help(
                "A number (3004), a backend's code (DB0201, auth_101) or a name (RateLimited)",
            ));
        let format = Arg::new("format").long("format").value_name("FORMAT").default_value("json");
        let catalog = Command::new("catalog")
            .about("Print the error catalogs")
            .arg(format.value_parser(Format::NAMES.map(|(name, _)| name)));
        Command::new("sovereign-echo")
            .about("Returns every valid Sovereign message to its sender, and answers the rest with the documented error")
            .args_conflicts_with_subcommands(true)
            .subcommands([explain, catalog, conformance::command()])
    }

    fn default_limits() -> ConfigBuilder {
        Config::builder().login_required(false)
    }

    fn read(sources: &Sources) -> Result<Self, Failure> {
        let logins = [("none", LoginMode::None), ("any", LoginMode::Any)];
        Ok(Self {
            login: sources.parse_if_set("login", one_of(&logins))?,
            mode: sources.parse("mode", one_of(&[("echo", Mode::Echo), ("relay", Mode::Relay)]))?,
            no_playground: sources.switch("no_playground")?,
            metrics: sources.parse("metrics", str::parse)?,
        })
    }
}

impl Records for Echo {}

impl Program for Echo {
    type Flags = Flags;

    fn config(settings: &Settings<Flags>) -> Result<Config, Failure> {
        let mut builder = settings
            .limits(Config::builder().login_required(settings.flags.mode == Mode::Relay))?;
        if let Some(login) = settings.flags.login {
            builder = builder.login_required(login == LoginMode::Any);
        }
        settings.build(builder)
    }

    fn metrics_at(flags: &Flags) -> MetricsAt {
        flags.metrics
    }

    async fn start(
        Settings { flags, server, .. }: &Settings<Flags>,
        hub: &Hub,
        address: SocketAddr,
        _: &Problems,
    ) -> Result<(Self, Router), Failure> {
        let mut routes = Router::new();
        if !flags.no_playground {
            routes = playground::routes(hub.clone(), flags.mode == Mode::Relay);
            tracing::info!("playground at {}://{address}/", server.scheme("http"));
        }
        let login =
            if hub.current_config().login_required() { LoginMode::Any } else { LoginMode::None };
        Ok((Echo { login, relay: (flags.mode == Mode::Relay).then(Default::default) }, routes))
    }
}
