//! What is measured, and the tables that report it.

use crate::{
    chart, fan_out,
    interference::p99,
    load::{Batch, Client, Outcome, saturate},
    peers::Peer,
    process::{Server, UNLIMITED, name},
    samples::Samples,
};
use clap::ValueEnum;
use std::{iter, path::Path, time::Duration};

/// A label, the body's bytes, and the messages in flight.
const WORKS: [(&str, usize, usize); 4] = [
    ("256 B", 256, 1),
    ("256 B, 16 in flight", 256, 16),
    ("16 KiB", 16 * 1024, 1),
    ("60 KB", 60_000, 1),
];

/// Ours first, then the peers as they are declared.
fn contestants() -> Vec<Option<Peer>> {
    iter::once(None).chain(Peer::value_variants().iter().copied().map(Some)).collect()
}

fn label(contestant: Option<Peer>) -> String {
    contestant.map_or("sovereign-echo".into(), name)
}

fn start(contestant: Option<Peer>) -> Server {
    contestant.map_or_else(|| Server::ours(&UNLIMITED), Server::peer)
}

fn heading(columns: &[&str]) {
    println!("\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

/// Measures every case once in each round, starting with another one each time.
async fn paired<C, T>(rounds: usize, cases: &[C], measure: impl AsyncFn(&C) -> T) -> Vec<Vec<T>> {
    let mut results: Vec<_> = cases.iter().map(|_| Vec::new()).collect();
    for round in 0..rounds {
        for index in (round..round + cases.len()).map(|turn| turn % cases.len()) {
            results[index].push(measure(&cases[index]).await);
        }
    }
    results
}

async fn paired_samples<C>(
    rounds: usize,
    cases: &[C],
    measure: impl AsyncFn(&C) -> f64,
) -> Vec<Samples> {
    paired(rounds, cases, measure).await.into_iter().map(Samples).collect()
}

pub async fn echo(rounds: usize, chart_file: Option<&Path>) {
    heading(&[
        "work",
        "server",
        "1,000 messages per CPU second",
        "× the better peer",
        "p50 µs",
        "p99 µs",
    ]);
    let (servers, mut ratios) = (contestants(), Vec::new());
    for (work, bytes, in_flight) in WORKS {
        let batch = Batch::posts(bytes, in_flight);
        let results =
            paired(rounds, &servers, async |&who| saturate(&start(who), 100, &batch).await).await;
        let column = |figure: fn(&Outcome) -> f64| -> Vec<Samples> {
            results.iter().map(|rounds| rounds.iter().map(figure).collect()).collect()
        };
        let speeds = column(|outcome| 1e3 / outcome.cpu_us_per_message);
        let (p50, p99) = (column(|outcome| outcome.p50_us), column(|outcome| outcome.p99_us));
        let is_yardstick =
            |who: &_| matches!(who, Some(Peer::TokioWebsockets | Peer::Fastwebsockets));
        let yardsticks = speeds.iter().zip(&servers).filter(|(_, who)| is_yardstick(who));
        let (better, _) = yardsticks.max_by(|a, b| a.0.median().total_cmp(&b.0.median())).unwrap();
        for (index, speed) in speeds.iter().enumerate() {
            let (server, p50, p99) =
                (label(servers[index]), p50[index].median(), p99[index].median());
            println!(
                "| {work} | {server} | {speed:.0} | {} | {p50:.0} | {p99:.0} |",
                speed.over(better)
            );
        }
        ratios.push((work, speeds.iter().map(Samples::median).collect()));
    }
    if let Some(file) = chart_file {
        chart::draw(file, &servers.into_iter().map(label).collect::<Vec<_>>(), &ratios).unwrap();
    }
}

pub async fn memory() {
    const CONNECTIONS: usize = 10_000;
    heading(&["server", "KiB idle after 256 B", "after 60 KB"]);
    let unbatched = [Peer::TokioWebsockets, Peer::Fastwebsockets, Peer::TokioTungstenite];
    for contestant in iter::once(None).chain(unbatched.map(Some)) {
        let costs = paired_samples(1, &[256, 60_000], async |&bytes| {
            let server = start(contestant);
            let before = server.rss_kib();
            let _idle = Client::many(server.address, CONNECTIONS, &Batch::posts(bytes, 1)).await;
            tokio::time::sleep(Duration::from_secs(5)).await;
            (server.rss_kib() - before) / CONNECTIONS as f64
        })
        .await;
        println!("| {} | {:.1} | {:.1} |", label(contestant), costs[0].median(), costs[1].median());
    }
}

pub async fn rejection(rounds: usize) {
    heading(&["in flight", "echo, CPU µs", "3004, × the echo", "3005, × the echo"]);
    for in_flight in [1, 16] {
        let cases = [
            (UNLIMITED, Batch::posts(256, in_flight)),
            (["--rate", "1", "--burst", "1"], Batch::posts(256, in_flight).refused_with(3004)),
            (UNLIMITED, Batch::of(vec![vec![0xff; 256]; in_flight]).refused_with(3005)),
        ];
        let costs = paired_samples(rounds, &cases, async |(limits, batch)| {
            saturate(&Server::ours(limits), 100, batch).await.cpu_us_per_message
        })
        .await;
        let echo = &costs[0];
        println!("| {in_flight} | {echo} | {} | {} |", costs[1].over(echo), costs[2].over(echo));
    }
}

pub async fn interference(rounds: usize) {
    heading(&["one other client", "p99 µs", "× without it"]);
    let cases: [(_, &[_], _); _] = [
        ("none", &[], None),
        ("floods, and gets 3004", &[], Some(256)),
        ("floods, and is served", &UNLIMITED, Some(256)),
        ("streams messages of 1 MiB", &[], Some(1 << 20)),
    ];
    let results = paired_samples(rounds, &cases, async |&(_, limits, bytes)| {
        p99(&Server::ours(limits), bytes).await
    })
    .await;
    for ((what, ..), latency) in cases.iter().zip(&results) {
        println!("| {what} | {latency:.0} | {} |", latency.over(&results[0]));
    }
}

pub async fn scale(rounds: usize) {
    heading(&["CPU µs", "few", "many", "many ÷ few"]);
    let row = |what: &str, costs: Vec<Samples>| {
        println!("| {what} | {} | {} | {} |", costs[0], costs[1], costs[1].over(&costs[0]));
    };
    let batch = Batch::posts(256, 1);
    for contestant in [None, Some(Peer::TokioWebsockets)] {
        let cost =
            async |&count: &_| saturate(&start(contestant), count, &batch).await.cpu_us_per_message;
        let what = format!("{}, per message: 1,000 and 10,000 connections", label(contestant));
        row(&what, paired_samples(rounds, &[1_000, 10_000], cost).await);
    }
    let cost = async |&members: &_| fan_out::measure(members).await;
    row(
        "fan-out, per recipient: groups of 25 and 256",
        paired_samples(rounds, &[25, 256], cost).await,
    );
}
