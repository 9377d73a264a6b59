//! An echo server to develop Sovereign clients against, and a look-up tool for the error catalogs.

mod explain;
mod export;
mod handler;
mod login;
mod playground;

use super::{
    Failure, Program, print,
    process::metrics::MetricsAt,
    settings::{Settings, flags::ServerFlags, limits},
};
use crate::{Config, Hub};
use axum::Router;
use clap::{Parser, Subcommand, builder::BoolishValueParser};
use export::Format;
use handler::Echo;
use login::LoginMode;
use std::{net::SocketAddr, process::ExitCode};

/// Returns every valid Sovereign message to its sender, and answers the rest with the documented error.
#[derive(Parser)]
#[command(name = "sovereign-echo", version, args_conflicts_with_subcommands = true)]
pub(super) struct Flags {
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
    super::main(|settings: Settings<Flags>| match &settings.flags.command {
        None => super::run::<Echo>(settings),
        Some(Command::Explain { code }) => print(&explain::explain(code)?),
        Some(Command::Catalog { format }) => print(&export::export(*format)),
    })
}

impl AsRef<ServerFlags> for Flags {
    fn as_ref(&self) -> &ServerFlags {
        &self.server
    }
}

impl Program for Echo {
    type Flags = Flags;

    fn config(Settings { flags, sources }: &Settings<Flags>) -> Result<Config, Failure> {
        let mut builder = limits::apply(sources, Config::builder().login_required(false))?;
        if let Some(login) = flags.login {
            builder = builder.login_required(login == LoginMode::Any);
        }
        sources.build(builder)
    }

    fn metrics_at(flags: &Flags) -> MetricsAt {
        flags.metrics
    }

    async fn start(
        Settings { flags, .. }: &Settings<Flags>,
        hub: &Hub,
        address: SocketAddr,
    ) -> Result<(Self, Router), Failure> {
        let mut routes = Router::new();
        if !flags.no_playground {
            routes = playground::routes(hub.clone());
            tracing::info!("playground at {}://{address}/", flags.server.scheme("http"));
        }
        let login = if hub.config().login_required() { LoginMode::Any } else { LoginMode::None };
        Ok((Echo(login), routes))
    }
}
