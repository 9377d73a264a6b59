//! What it costs the gateway to keep messages.

use crate::{
    jetstream::JetStream,
    process::{Launch, Server, UNLIMITED, binary},
    pushes::{BYTES, Phone, cost_of_push, start_relay},
    samples::Samples,
    tables::{heading, paired},
    tls::Security::Plain,
};
use futures_util::future::join_all;
use std::{
    cell::Cell,
    time::{Duration, Instant},
};
use tempfile::TempDir;
use tokio::time::sleep;

const MIB: f64 = (1 << 20) as f64;
/// Longer than the gateway takes to commit.
const COMMITTED: Duration = Duration::from_millis(100);
/// Longer than it takes to sync, and to give memory back.
const SETTLED: Duration = Duration::from_secs(6);
const WATCHED_SECONDS: u32 = 60;

/// A gateway before the relay of `pushes.rs`.
pub struct Store {
    pub gateway: Server,
    relay: Server,
    folder: TempDir,
    users: Cell<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keeping {
    Nothing,
    OnDisk,
}

impl Store {
    pub fn start(launch: Launch, keeping: Keeping) -> Self {
        let (relay, folder) = (start_relay(), TempDir::new().unwrap());
        Self {
            gateway: gateway(launch, &relay, &folder, keeping),
            relay,
            folder,
            users: Cell::new(0),
        }
    }

    pub async fn new_user(&self) -> Phone {
        Phone::log_in(self.gateway.endpoint, self.users.replace(self.users.get() + 1)).await
    }

    /// Leaves so many messages unacknowledged, shared among a hundred users.
    async fn fill(&self, messages: usize, bytes: usize) {
        for _ in 0..100 {
            let mut phone = self.new_user().await;
            for _ in 0..10 {
                phone.receive(messages / 1000, bytes).await;
            }
        }
    }

    async fn cost_of_live_push(&self) -> f64 {
        cost_of_push(&self.gateway, join_all((0..100).map(|_| self.new_user())).await).await
    }

    /// The MiB that reach the disk in an hour of `each_second`.
    async fn writes_an_hour(&self, mut each_second: impl AsyncFnMut()) -> f64 {
        sleep(SETTLED).await;
        let before = self.gateway.written_bytes();
        for _ in 0..WATCHED_SECONDS {
            each_second().await;
            sleep(Duration::from_secs(1)).await;
        }
        (self.gateway.written_bytes() - before) as f64 / MIB * f64::from(3600 / WATCHED_SECONDS)
    }
}

fn gateway(launch: Launch, relay: &Server, folder: &TempDir, keeping: Keeping) -> Server {
    let mut command = launch.command(binary("sovereign-gateway"));
    command
        .args(["--listen", "127.0.0.1:0", "--workers", "1", "--metrics", "127.0.0.1:0"])
        .args(UNLIMITED);
    if keeping == Keeping::OnDisk {
        command.args(["--redeliver", "7d", "--state-file"]).arg(folder.path().join("state.db"));
    }
    Server::start(command.arg(format!("--upstream=ws://{}/ws", relay.endpoint.address)), Plain)
}

pub async fn table(rounds: usize) {
    heading(&["with a state file", "result"]);
    writes().await;
    memory_and_pauses().await;
    restart().await;
    heading(&["CPU µs for a message of 200 B and its ack", "ours", "beside it", "ours ÷ that"]);
    live_pushes(rounds).await;
    stored_pushes(rounds).await;
}

async fn writes() {
    let store = Store::start(Launch::Native, Keeping::OnDisk);
    store.fill(50_000, 1000).await;
    let mut phone = store.new_user().await;
    let busy = store.writes_an_hour(async || _ = phone.receive(1, BYTES).await).await;
    println!(
        "| Written in an hour, with 50 MiB kept and one more message each second | {busy:.0} MiB |"
    );
    println!("| The same when idle | {:.0} MiB |", store.writes_an_hour(async || ()).await);
}

async fn memory_and_pauses() {
    let (store, mut longest) = (Store::start(Launch::Native, Keeping::OnDisk), Duration::ZERO);
    let mut bystander = store.new_user().await;
    store.fill(1_000_000, BYTES).await;
    sleep(SETTLED).await;
    println!("| RSS with a million messages kept | {:.0} MiB |", store.gateway.rss_kib() / 1024.0);
    let (mut phone, started) = (store.new_user().await, Instant::now());
    while started.elapsed().as_secs() < WATCHED_SECONDS.into() {
        phone.receive(10, BYTES).await;
        let sent = Instant::now();
        bystander.ping().await;
        longest = longest.max(sent.elapsed());
        sleep(Duration::from_millis(2)).await;
    }
    println!(
        "| Another client's longest wait for a `PONG`, while more are added to those | {:.1} ms |",
        longest.as_secs_f64() * 1e3
    );
}

async fn restart() {
    let store = Store::start(Launch::Native, Keeping::OnDisk);
    store.fill(420_000, 1000).await;
    sleep(SETTLED).await;
    let Store { gateway: old, relay, folder, .. } = store;
    let (written, cpu) = old.stop();
    let new = gateway(Launch::Native, &relay, &folder, Keeping::OnDisk);
    sleep(SETTLED).await;
    let (written, cpu) =
        ((written + new.written_bytes()) as f64 / MIB, (cpu + new.cpu()).as_secs_f64());
    println!("| A restart with 400 MiB kept | {written:.1} MiB written, {cpu:.2} s of CPU |");
}

async fn live_pushes(rounds: usize) {
    let stores =
        [Keeping::OnDisk, Keeping::Nothing].map(|keeping| Store::start(Launch::Native, keeping));
    stores[0].fill(250_000, BYTES).await;
    sleep(SETTLED).await;
    let costs = paired(rounds, &stores, Store::cost_of_live_push).await;
    cost_row(
        "Acknowledged at once, with 250,000 kept; beside a gateway that keeps nothing",
        &costs,
    );
}

/// A thousand messages at a time, each acknowledged when it is on the disk.
async fn stored_pushes(rounds: usize) {
    let (store, mut queue) =
        (Store::start(Launch::Native, Keeping::OnDisk), JetStream::start().await);
    let (mut phone, mut costs) = (store.new_user().await, [Samples::default(), Samples::default()]);
    for _ in 0..rounds {
        let before = [store.gateway.cpu(), queue.server.cpu()];
        for _ in 0..10 {
            let acks = (phone.receive(1000, BYTES).await, queue.receive(1000, BYTES).await);
            sleep(COMMITTED).await;
            phone.acknowledge(acks.0).await;
            queue.write(&acks.1).await;
        }
        sleep(COMMITTED).await;
        for ((cost, before), server) in
            costs.iter_mut().zip(before).zip([&store.gateway, &queue.server])
        {
            cost.0.push((server.cpu() - before).as_secs_f64() * 1e6 / 10_000.0);
        }
    }
    cost_row("Acknowledged when it is stored; beside NATS JetStream on file storage", &costs);
}

fn cost_row(label: &str, costs: &[Samples]) {
    let (ours, other) = (&costs[0], &costs[1]);
    println!("| {label} | {:.1} | {:.1} | {} |", ours.median(), other.median(), ours.over(other));
}
