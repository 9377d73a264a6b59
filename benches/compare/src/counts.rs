//! User-space instructions, counted by callgrind. Unlike times, they repeat on a busy machine.

use crate::{
    fan_out::Group,
    load::{Batch, Client},
    peers::Peer,
    process::{Launch, Server, UNLIMITED},
    proxies::{Chain, Proxy, Setup},
    tables::heading,
    tls::Security::Plain,
};
use futures_util::future::join_all;
use std::{fs, path::Path, process::ExitCode};
use tempfile::TempDir;

const CONNECTIONS: usize = 100;
/// One of our counts may be this many times the documented one.
const MOST_GROWTH: f64 = 1.1;

#[derive(Clone, Copy)]
enum Work {
    Echo { in_flight: usize },
    Handshake,
    FanOut,
    Gateway { in_flight: usize },
}

const WORKS: [(&str, Work); 6] = [
    ("An echo of 256 B", Work::Echo { in_flight: 1 }),
    ("An echo of 256 B, 16 in flight", Work::Echo { in_flight: 16 }),
    ("A handshake, one echo and a close", Work::Handshake),
    ("Each recipient of a group's message", Work::FanOut),
    ("A message and its echo through the gateway", Work::Gateway { in_flight: 1 }),
    ("The same through the gateway, 16 in flight", Work::Gateway { in_flight: 16 }),
];

/// Prints the table. Callgrind's profiles of our programs are left in `folder`.
pub async fn table(folder: &Path) {
    heading(&["user-space instructions", "ours", "the best raw peer"]);
    for (row, (label, work)) in WORKS.into_iter().enumerate() {
        let ours = count(work, None, &folder.join(format!("callgrind.{row}"))).await;
        let mut counts = Vec::new();
        for &peer in work.raw_peers() {
            counts.push(count(work, Some(peer), &folder.join("callgrind.peer")).await);
        }
        let best = counts.into_iter().min().map(with_commas).unwrap_or_default();
        println!("| {label} | {} | {best} |", with_commas(ours));
    }
}

/// Fails if one of our counts has grown by a tenth over the one in `page`'s table.
pub async fn check(page: &Path, folder: &Path) -> ExitCode {
    let (text, mut outcome) = (fs::read_to_string(page).unwrap(), ExitCode::SUCCESS);
    heading(&["user-space instructions", "now", "documented", "verdict"]);
    for (row, (label, work)) in WORKS.into_iter().enumerate() {
        let documented = documented(&text, label).expect("the page has a count for each work");
        let now = count(work, None, &folder.join(format!("callgrind.{row}"))).await;
        let mut verdict = "ok";
        if now as f64 >= documented as f64 * MOST_GROWTH {
            (verdict, outcome) = ("grown by a tenth", ExitCode::FAILURE);
        }
        println!("| {label} | {} | {} | {verdict} |", with_commas(now), with_commas(documented));
    }
    outcome
}

impl Work {
    fn raw_peers(self) -> &'static [Peer] {
        match self {
            Self::Echo { .. } | Self::Handshake => &Peer::RAW,
            Self::FanOut => &[Peer::TokioWebsocketsBroadcast],
            Self::Gateway { .. } => &[],
        }
    }
}

/// The instructions for one unit of `work`, in `peer` or else in our own program.
async fn count(work: Work, peer: Option<Peer>, file: &Path) -> u64 {
    let scratch = TempDir::new().unwrap();
    let folder = scratch.path();
    let launch = Launch::Callgrind(folder);
    let start = || match (peer, work) {
        (Some(peer), _) => Server::peer(launch, peer, Plain),
        (None, Work::FanOut) => Server::role(launch, &["group-relay"], Plain),
        (None, _) => Server::ours(launch, &UNLIMITED, Plain),
    };
    let units = match work {
        Work::Echo { in_flight } => echoes(&start(), in_flight, folder).await,
        Work::Gateway { in_flight } => {
            echoes(&Chain::start(launch, Proxy::Gateway, Setup::Echoes).proxy, in_flight, folder)
                .await
        }
        Work::Handshake => {
            let (server, greeting) = (start(), Batch::posts(16, 1));
            let round = async || Client::many(server.endpoint, 20, &greeting).await.len();
            profile(&server, folder, round).await
        }
        Work::FanOut => {
            let server = start();
            let mut group = Group::join(&server, CONNECTIONS).await;
            profile(&server, folder, async || group.post().await).await
        }
    };
    let profile = fs::read_to_string(folder.join("profile.1")).unwrap();
    fs::write(file, &profile).unwrap();
    let total = profile.lines().find_map(|line| line.strip_prefix("summary: ")).unwrap();
    total.parse::<u64>().unwrap() / units
}

async fn echoes(server: &Server, in_flight: usize, folder: &Path) -> u64 {
    let batch = Batch::posts(256, in_flight);
    let mut clients = Client::many(server.endpoint, CONNECTIONS, &batch).await;
    let round = async || {
        join_all(clients.iter_mut().map(|client| client.exchange(&batch))).await.len() * in_flight
    };
    profile(server, folder, round).await
}

/// Warms the server, and profiles a fixed number of rounds. Returns the units of work that they did.
async fn profile(server: &Server, folder: &Path, mut round: impl AsyncFnMut() -> usize) -> u64 {
    for _ in 0..10 {
        round().await;
    }
    server.tell_callgrind(folder, "zero");
    let mut units = 0;
    for _ in 0..200 {
        units += round().await as u64;
    }
    server.tell_callgrind(folder, "dump");
    units
}

fn documented(page: &str, label: &str) -> Option<u64> {
    let cells = page.split_once(&format!("\n| {label} | "))?.1;
    cells.split_once(' ')?.0.replace(',', "").parse().ok()
}

fn with_commas(count: u64) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", with_commas(count / 1000), count % 1000),
    }
}
