//! What is measured, and the tables that report it.

use crate::{
    chart, fan_out,
    interference::latencies,
    load::{Batch, Client, handshake_cost, saturate},
    peers::Peer,
    process::{Launch::Native, RealTime, Server, UNLIMITED, name},
    proxies::{Chain, Proxy, Setup},
    pushes::{Phone, cost_of_push},
    samples::Samples,
    tls::Security::{self, Plain, Tls},
};
use futures_util::future::join_all;
use std::{path::Path, time::Duration};

/// A label, the body's bytes, the messages in flight, and whether over TLS.
const WORKS: [(&str, usize, usize, Security); 5] = [
    ("256 B", 256, 1, Plain),
    ("256 B, 16 in flight", 256, 16, Plain),
    ("16 KiB", 16 * 1024, 1, Plain),
    ("60 KB", 60_000, 1, Plain),
    ("TLS, 256 B", 256, 1, Tls),
];

/// The allocator takes a moment to give back what the handshakes used.
const MEMORY_RETURN: Duration = Duration::from_secs(2);

const PROXIES: [Proxy; 2] = [Proxy::Gateway, Proxy::Nginx];

/// `None` is ours. The raw peers follow it, and the one that checks is last.
const CONTESTANTS: [Option<Peer>; 5] = [
    None,
    Some(Peer::TokioWebsockets),
    Some(Peer::TokioWebsocketsBatched),
    Some(Peer::Fastwebsockets),
    Some(Peer::TungsteniteProstGovernor),
];

fn label(contestant: Option<Peer>) -> String {
    contestant.map_or("sovereign-echo".into(), name)
}

fn start(contestant: Option<Peer>, security: Security) -> Server {
    match contestant {
        None => Server::ours(Native, &UNLIMITED, security),
        Some(peer) => Server::peer(Native, peer, security),
    }
}

/// Prints each contestant's speed, and ours against the fastest raw peer's and the checking peer's.
fn speed_row(work: &str, speeds: &[Samples]) {
    let [ours, raw @ .., checking] = speeds else { unreachable!() };
    let fastest = raw.iter().max_by(|a, b| a.median().total_cmp(&b.median())).unwrap();
    let cells: Vec<_> = speeds.iter().map(|speed| format!("{:.1}", speed.median())).collect();
    println!(
        "| {work} | {} | {} | {} |",
        cells.join(" | "),
        ours.over(fastest),
        ours.over(checking)
    );
}

fn speed_heading(what: &str) {
    let names = CONTESTANTS.map(label);
    let ratios = ["ours ÷ the fastest raw peer", "ours ÷ the checking peer"];
    heading(&[&[what][..], &names.each_ref().map(String::as_str), &ratios].concat());
}

pub fn heading(columns: &[&str]) {
    println!("\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

/// Measures every case once in each round, starting with another one each time.
pub async fn paired<C>(
    rounds: usize,
    cases: &[C],
    measure: impl AsyncFn(&C) -> f64,
) -> Vec<Samples> {
    let mut results = vec![Samples::default(); cases.len()];
    for round in 0..rounds {
        for index in (round..round + cases.len()).map(|turn| turn % cases.len()) {
            results[index].0.push(measure(&cases[index]).await);
        }
    }
    results
}

pub async fn echo(rounds: usize, only: Option<&str>, chart_file: Option<&Path>) {
    speed_heading("1,000 messages per CPU second");
    let mut medians = Vec::new();
    for (work, bytes, in_flight, security) in
        WORKS.into_iter().filter(|work| only.is_none_or(|label| label == work.0))
    {
        let batch = Batch::posts(bytes, in_flight);
        let speed = async |&who: &_| 1e3 / saturate(&start(who, security), 100, &batch).await;
        let speeds = paired(rounds, &CONTESTANTS, speed).await;
        speed_row(work, &speeds);
        medians.push((work, speeds.iter().map(Samples::median).collect()));
    }
    if let Some(file) = chart_file {
        chart::draw(file, &CONTESTANTS.map(label), &medians).unwrap();
    }
}

pub async fn handshakes(rounds: usize) {
    speed_heading("1,000 handshakes per CPU second");
    for (work, security) in [("without TLS", Plain), ("with TLS", Tls)] {
        let speed = async |&who: &_| 1e3 / handshake_cost(&start(who, security)).await;
        speed_row(work, &paired(rounds, &CONTESTANTS, speed).await);
    }
}

pub async fn memory() {
    const CONNECTIONS: usize = 10_000;
    heading(&["KiB for an idle connection", "after 256 B", "after 60 KB", "with TLS, after 256 B"]);
    for contestant in
        CONTESTANTS.into_iter().filter(|&who| who != Some(Peer::TokioWebsocketsBatched))
    {
        let cases = [(256, Plain), (60_000, Plain), (256, Tls)];
        let costs = paired(1, &cases, async |&(bytes, security)| {
            let server = start(contestant, security);
            let before = server.rss_kib();
            let _idle = Client::many(server.endpoint, CONNECTIONS, &Batch::posts(bytes, 1)).await;
            tokio::time::sleep(MEMORY_RETURN).await;
            (server.rss_kib() - before) / CONNECTIONS as f64
        })
        .await;
        let cells: Vec<_> = costs.iter().map(|cost| format!("{:.1}", cost.median())).collect();
        println!("| {} | {} |", label(contestant), cells.join(" | "));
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
        let costs = paired(rounds, &cases, async |(limits, batch)| {
            saturate(&Server::ours(Native, limits, Plain), 100, batch).await
        })
        .await;
        let echo = &costs[0];
        println!("| {in_flight} | {echo} | {} | {} |", costs[1].over(echo), costs[2].over(echo));
    }
}

pub async fn interference(rounds: usize) {
    // Without it, the figure is largely the polite clients' wait for their own core.
    let real_time = RealTime::enter();
    if real_time.is_none() {
        println!("\nReal-time priority was refused, so both columns have the ordinary one.");
    }
    let cases: [(_, &[_], _); _] = [
        ("none", &[], None),
        ("floods, and gets 3004", &[], Some(256)),
        ("floods, and is served", &UNLIMITED, Some(256)),
        ("streams messages of 1 MiB", &[], Some(1 << 20)),
    ];
    let latency = async |&(_, limits, bytes): &_| {
        latencies(&Server::ours(Native, limits, Plain), bytes).await.quantile(0.99)
    };
    let with_priority = paired(rounds, &cases, latency).await;
    drop(real_time);
    let without = paired(rounds, &cases, latency).await;
    heading(&[
        "one other client",
        "p99 µs, real-time priority",
        "× without it",
        "p99 µs, ordinary priority",
        "× without it",
    ]);
    for (row, (what, ..)) in cases.iter().enumerate() {
        let cells = |all: &[Samples]| format!("{:.0} | {}", all[row], all[row].over(&all[0]));
        println!("| {what} | {} | {} |", cells(&with_priority), cells(&without));
    }
}

pub async fn scale(rounds: usize) {
    heading(&["CPU µs", "few", "many", "many ÷ few"]);
    let row = |what: &str, costs: Vec<Samples>| {
        println!("| {what} | {} | {} | {} |", costs[0], costs[1], costs[1].over(&costs[0]));
    };
    let batch = Batch::posts(256, 1);
    for contestant in [None, Some(Peer::TokioWebsockets)] {
        let cost = async |&count: &_| saturate(&start(contestant, Plain), count, &batch).await;
        let what = format!("{}, per message: 1,000 and 10,000 connections", label(contestant));
        row(&what, paired(rounds, &[1_000, 10_000], cost).await);
    }
}

pub async fn fan_out(rounds: usize) {
    const PEER: Peer = Peer::TokioWebsocketsBroadcast;
    heading(&["1,000 recipients per CPU second", "ours", &name(PEER), "ours ÷ the peer"]);
    // With a group of 25 the ratio varies sevenfold between rounds.
    let members = 256;
    let speeds = paired(rounds, &[None, Some(PEER)], async |&who| {
        let server = match who {
            None => Server::role(Native, &["group-relay"], Plain),
            Some(peer) => Server::peer(Native, peer, Plain),
        };
        1e3 / fan_out::measure(&server, members).await
    })
    .await;
    let [ours, peer] = &speeds[..] else { unreachable!() };
    println!(
        "| a group of {members} | {:.1} | {:.1} | {} |",
        ours.median(),
        peer.median(),
        ours.over(peer)
    );
}

pub async fn gateway(rounds: usize) {
    const CLIENTS: usize = 5_000;
    heading(&["in front of a server", "sovereign-gateway", "nginx", "ours ÷ nginx"]);
    let row = |what: &str, costs: Vec<Samples>| {
        println!(
            "| {what} | {:.1} | {:.1} | {} |",
            costs[0].median(),
            costs[1].median(),
            costs[0].over(&costs[1])
        );
    };
    for (work, bytes, in_flight) in
        [("256 B", 256, 1), ("256 B, 16 in flight", 256, 16), ("16 KiB", 16 * 1024, 1)]
    {
        let batch = Batch::posts(bytes, in_flight);
        let cost = async |&proxy: &_| {
            saturate(&Chain::start(Native, proxy, Setup::Echoes).proxy, 100, &batch).await
        };
        row(
            &format!("CPU µs for a message and its echo: {work}"),
            paired(rounds, &PROXIES, cost).await,
        );
    }
    let cost = async |&proxy: &_| {
        let chain = Chain::start(Native, proxy, Setup::KeptPushes);
        let phones = (0..100).map(|user| Phone::log_in(chain.proxy.endpoint, user));
        cost_of_push(&chain.proxy, join_all(phones).await).await
    };
    row(
        "CPU µs for a push of 200 B that is kept, its request and its ack",
        paired(rounds, &PROXIES, cost).await,
    );
    for (share, delays) in added_latency(rounds).await {
        println!("| µs added to a round trip, {share} | {:.0} | {:.0} | |", delays[0], delays[1]);
    }
    for (work, bytes) in [("256 B", 256), ("60 KB", 60_000)] {
        let cost = async |&proxy: &_| {
            let chain = Chain::start(Native, proxy, Setup::Echoes);
            let before = chain.proxy.rss_kib();
            let _idle = Client::many(chain.proxy.endpoint, CLIENTS, &Batch::posts(bytes, 1)).await;
            tokio::time::sleep(MEMORY_RETURN).await;
            (chain.proxy.rss_kib() - before) / CLIENTS as f64
        };
        row(
            &format!("KiB for each of 5,000 idle clients, after {work}"),
            paired(1, &PROXIES, cost).await,
        );
    }
}

/// For each proxy: a quantile of the round trips through it, less that of those straight to its upstream.
async fn added_latency(rounds: usize) -> [(&'static str, [Samples; 2]); 2] {
    let (mut medians, mut tails) = <([Samples; 2], [Samples; 2])>::default();
    for round in 0..rounds {
        for index in [round % 2, 1 - round % 2] {
            let chain = Chain::start(Native, PROXIES[index], Setup::Echoes);
            let direct = latencies(&chain.upstream, None).await;
            let through = latencies(&chain.proxy, None).await;
            medians[index].0.push(through.median() - direct.median());
            tails[index].0.push(through.quantile(0.99) - direct.quantile(0.99));
        }
    }
    [("median", medians), ("p99", tails)]
}
