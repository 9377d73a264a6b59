//! An echo server to develop Sovereign clients against, and a look-up tool for the error catalogs.

mod explain;
mod export;
mod handler;
mod login;
mod playground;

use super::{ConfigFile, Failure, MetricsAt, ServerFlags, Site, print};
use crate::Config;
use axum::Router;
use clap::{Parser, Subcommand, builder::BoolishValueParser};
use export::Format;
use handler::Echo;
use login::LoginMode;
use std::process::ExitCode;

/// Returns every valid Sovereign message to its sender, and answers the rest with the documented error.
#[derive(Parser)]
#[command(name = "sovereign-echo", version, args_conflicts_with_subcommands = true)]
struct Flags {
    #[command(subcommand)]
    command: Option<Command>,
    /// Whether clients log in [default: none]
    #[arg(long, env = "SOVEREIGN_LOGIN", value_enum, value_name = "MODE")]
    login: Option<LoginMode>,
    /// Serve no playground at /
    #[arg(long, env = "SOVEREIGN_NO_PLAYGROUND", value_parser = BoolishValueParser::new())]
    no_playground: bool,
    /// Where /metrics is served: on (beside /ws), off, or an IP address and port of its own
    #[arg(long, env = "SOVEREIGN_METRICS", default_value = "on", value_name = "WHERE")]
    metrics: MetricsAt,
    #[command(flatten)]
    server: ServerFlags,
}

#[derive(Subcommand)]
enum Command {
    /// Say what an error code or a close code means, and what a client should do
    Explain {
        /// A number (3004), a backend's code (DB0201, auth_101) or a name (RateLimited)
        code: String,
    },
    /// Print the error catalogs
    Catalog {
        #[arg(long, value_enum, default_value = "json")]
        format: Format,
    },
}

/// Runs `sovereign-echo`.
pub fn main() -> ExitCode {
    let (flags, file) = super::parse_arguments::<Flags>();
    super::exit_code(match &flags.command {
        None => serve(&flags, file),
        Some(Command::Explain { code }) => explain::explain(code).and_then(|text| print(&text)),
        Some(Command::Catalog { format }) => print(&export::export(*format)),
    })
}

fn serve(flags: &Flags, file: ConfigFile) -> Result<(), Failure> {
    let mut builder = flags.server.limits.apply(Config::builder().login_required(false), file)?;
    if let Some(login) = flags.login {
        builder = builder.login_required(login == LoginMode::Any);
    }
    let config = builder.build()?;
    super::run(&flags.server, &config, flags.metrics, async |home| {
        let mut routes = Router::new();
        if !flags.no_playground {
            routes = playground::routes(&config);
            tracing::info!("playground at {home}");
        }
        let login = if config.login_required() { LoginMode::Any } else { LoginMode::None };
        Ok(Site { handler: Echo(login), routes })
    })
}
