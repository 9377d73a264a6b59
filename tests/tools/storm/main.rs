//! A storm of good and bad clients against a server of its own on loopback. It needs Linux, ends by
//! itself, and fails if a promise of `docs/reliability.md` is broken.
//!
//! ```sh
//! cargo run --release --features internals --example storm
//! ```

mod bad;
#[path = "../../support/client.rs"]
mod client;
#[path = "../../support/frames.rs"]
mod frames;
mod polite;
mod server;
mod weather;

use bad::Vice;
use clap::Parser;
use client::{Endpoint, Identity};
use futures::{StreamExt, stream};
use server::{Child, Usage};
use std::{path::PathBuf, sync::Arc, time::Duration};
use tokio::{task::JoinSet, time::sleep};
use weather::Weather;

const FATAL_CLOSES: usize = 1_000;
const OTHER_VICES: [Vice; 5] =
    [Vice::Garbage, Vice::Oversize, Vice::Flood, Vice::HalfAHandshake, Vice::Reset];
const SECOND: Duration = Duration::from_secs(1);

#[derive(Parser)]
#[command(name = "storm")]
struct Flags {
    /// Clients at once, of which a fifth hoard memory and a twentieth misbehave in other ways
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u16).range(100..=15_000))]
    connections: u16,
    /// How long the storm lasts
    #[arg(long, default_value_t = 90, value_parser = clap::value_parser!(u16).range(60..=3600))]
    seconds: u16,
    /// The server's memory budget in MiB
    #[arg(long, default_value_t = 128)]
    budget: usize,
    /// Be the server, with the key and certificate in this file
    #[arg(long, hide = true)]
    serve: Option<PathBuf>,
}

#[tokio::main]
async fn main() {
    let flags = Flags::parse();
    let descriptors = rlimit::increase_nofile_limit(u64::MAX).unwrap();
    assert!(descriptors > u64::from(flags.connections) * 3 / 2, "raise ulimit -n");
    if let Some(pem) = flags.serve {
        return server::serve(&pem, flags.budget).await;
    }
    let mut server = Child::start(Identity::generate(), flags.budget);
    let at_start = server.usage();
    for (name, endpoint) in [("plain", &server.plain), ("TLS", &server.tls)] {
        let closes =
            stream::iter(0..FATAL_CLOSES).map(|number| fatal_while_sending(endpoint, number));
        let seen = closes.buffer_unordered(20).count().await;
        println!(
            "{name}: {seen} of {FATAL_CLOSES} clients that were still sending saw 1005 and 4004"
        );
    }

    let (weather, mut clients) = (Arc::new(Weather::new(server.plain.clone())), JoinSet::new());
    for slot in 0..usize::from(flags.connections) {
        let weather = weather.clone();
        match slot % 100 {
            0..10 => clients.spawn(bad::misbehave(weather, Vice::NeverRead)),
            10..20 => clients.spawn(bad::misbehave(weather, Vice::HalfAMessage)),
            kind @ 20..25 => clients.spawn(bad::misbehave(weather, OTHER_VICES[kind - 20])),
            25 => clients.spawn(polite::read_slowly(weather)),
            26..30 => clients.spawn(polite::chat(weather, polite::STALLING)),
            _ => clients.spawn(polite::chat(weather, polite::STEADY)),
        };
        if slot % 100 == 0 {
            sleep(SECOND / 20).await;
        }
    }
    let revoking = SECOND * u32::from(flags.seconds).saturating_sub(3);
    clients.spawn(polite::revoke_sessions(weather.clone(), revoking));
    let mut usage = Vec::new();
    for _ in 0..flags.seconds {
        sleep(SECOND).await;
        usage.push(server.usage());
        while let Some(ended) = clients.try_join_next() {
            ended.expect("every client sees what it should");
        }
    }
    weather.stop();
    let left_over = server.terminate().await;
    clients.join_all().await;
    weather.report();
    check_levels(&usage, &at_start, flags.budget);
    println!("after SIGTERM: {left_over}");
}

/// Sends a megabyte behind a fatal request, and only then reads.
async fn fatal_while_sending(endpoint: &Endpoint, number: usize) {
    let mut client = endpoint.connect().await.logged_in(&format!("sender-{number}")).await;
    client.send(&frames::post("last", server::FAIL)).await;
    let post = frames::binary(&frames::sized("more", 60_000));
    for _ in 0..17 {
        client.write(&post).await;
    }
    client.fatal(1005, "last", 4004).await;
}

fn check_levels(usage: &[Usage], at_start: &Usage, budget_mib: usize) {
    let peak_mib = |part: &[Usage]| part.iter().map(|usage| usage.rss_kib / 1024).max().unwrap();
    let thirds: Vec<_> = usage.chunks(usage.len().div_ceil(3)).map(peak_mib).collect();
    let descriptors = usage.iter().map(|usage| usage.descriptors).max().unwrap();
    println!("peak RSS in each third: {thirds:?} MiB; at most {descriptors} descriptors");
    let peak_kib = usage.iter().map(|usage| usage.peak_rss_kib).max().unwrap();
    let growth = (peak_kib - at_start.rss_kib) as f64 / 1024.0;
    println!(
        "RSS grew by at most {growth:.0} MiB, which is {:.2} budgets",
        growth / budget_mib as f64
    );
    assert!(growth <= 1.25 * budget_mib as f64, "the budget does not hold");
    assert!(thirds[2] * 100 <= thirds[1] * 115, "memory does not level off");
}
