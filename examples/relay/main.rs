//! A small relay: token logins, groups, fan-out and admin routes.
//!
//! ```sh
//! cargo run --example relay -- --admin ada:ada-secret --user bob:bob-secret
//! curl -X POST -H 'Authorization: Bearer ada-secret' http://127.0.0.1:8080/admin/sessions/bob-1/revoke
//! ```
//!
//! It keeps everything in memory and stores no messages, so an offline member misses them. With
//! `--nats`, pushes and sanctions cross nodes, but each node has its own accounts and groups.

mod admin;
mod handler;
mod inbox;
mod store;

use clap::{Arg, ArgAction, ArgMatches, Command};
use handler::Relay;
use sovereign_envelope::{Config, Hub, Server};
use std::{error::Error, time::Duration};
use store::Store;
use tokio::net::TcpListener;

fn flags() -> ArgMatches {
    let flag = |name, value_name, help| Arg::new(name).long(name).value_name(value_name).help(help);
    let account = |name, help| {
        flag(name, "NAME:TOKEN", help).value_parser(name_and_token).action(ArgAction::Append)
    };
    Command::new("relay")
        .about("A small Sovereign relay. A client logs in by sending its token as AuthRequest.username.")
        .arg_required_else_help(true)
        .arg(flag("listen", "ADDRESS", "Address and port to listen on").default_value("127.0.0.1:8080"))
        .arg(account("user", "A user and a token to log in with; repeatable"))
        .arg(account("admin", "The same for a user who may call the admin routes"))
        .arg(flag("nats", "URL", "Join the other nodes on this NATS server (build with --features nats)"))
        .get_matches()
}

fn name_and_token(text: &str) -> Result<(String, String), &'static str> {
    let parts = text.split_once(':').filter(|(name, token)| !name.is_empty() && !token.is_empty());
    parts.map(|(name, token)| (name.into(), token.into())).ok_or("expected NAME:TOKEN")
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let flags = flags();
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let store = Store::default();
    for (flag, is_admin) in [("admin", true), ("user", false)] {
        for (name, token) in flags.get_many::<(String, String)>(flag).unwrap_or_default() {
            store.issue_token(name, token, is_admin);
        }
    }

    // Sovereign's app never resends, so a message waits for its token and is not refused.
    let config = Config::builder().pace(Duration::from_secs(10));
    // A phone in a tunnel reads nothing for a while. The memory budget deals with those who hold too much.
    let config = config.write_timeout(Duration::from_secs(90)).build()?;
    let server = Server::new(config, Relay(store.clone()));
    if let Some(url) = flags.get_one::<String>("nats") {
        join(server.hub(), url).await?;
    }
    let listener =
        TcpListener::bind(flags.get_one::<String>("listen").expect("it has a default")).await?;
    println!("listening on ws://{}/ws", listener.local_addr()?);
    let stop = async {
        let interrupted = tokio::signal::ctrl_c().await;
        server.shutdown().await;
        interrupted
    };
    Ok(tokio::join!(server.serve_beside(listener, admin::routes(&server, store)), stop).1?)
}

#[cfg(feature = "nats")]
async fn join(hub: &Hub, url: &str) -> Result<(), Box<dyn Error>> {
    let options =
        async_nats::ConnectOptions::new().retry_on_initial_connect().subscription_capacity(1024);
    Ok(hub.join_cluster(options.connect(url).await?, "relay").await?)
}

#[cfg(not(feature = "nats"))]
async fn join(_: &Hub, _: &str) -> Result<(), Box<dyn Error>> {
    Err("--nats needs a build with --features nats".into())
}
