//! NATS servers that a test may stop, freeze and wipe, and nodes on them.

use crate::harness::{MS, Process, Relay, code, eventually, log_in};
use async_nats::{ConnectOptions, jetstream};
use sovereign_envelope::Config;
use std::{
    net::TcpListener,
    process::Command,
    sync::{
        LazyLock,
        atomic::{AtomicU16, Ordering::Relaxed},
    },
};
use tempfile::TempDir;
use tokio::{net::TcpStream, sync::watch};

pub const PREFIX: &str = "test";

/// One server, or a cluster of them.
pub struct Nats {
    servers: Vec<NatsServer>,
    /// The way from each server to each other one: from, to, its address and its state.
    routes: Vec<(usize, usize, String, watch::Sender<Wire>)>,
}

struct NatsServer {
    client_port: u16,
    route_port: u16,
    unused_port: u16,
    store: TempDir,
    process: Option<Process>,
}

/// From below the range that the kernel hands out, so that no other socket takes it during a restart.
/// None is given twice, because its server may be down or not yet up.
fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(10_000..28_000).into());
    loop {
        let port = NEXT.fetch_add(1, Relaxed);
        if TcpListener::bind(("127.0.0.1", port)).is_ok() {
            return port;
        }
    }
}

impl Nats {
    pub async fn start(count: usize) -> Self {
        let server = |_| NatsServer {
            client_port: free_port(),
            route_port: free_port(),
            unused_port: free_port(),
            store: TempDir::new().unwrap(),
            process: None,
        };
        let mut nats = Self { servers: (0..count).map(server).collect(), routes: Vec::new() };
        for (from, to) in (0..count * count).map(|pair| (pair / count, pair % count)) {
            if from != to {
                let (address, wire) =
                    breakable_path(format!("127.0.0.1:{}", nats.servers[to].route_port)).await;
                nats.routes.push((from, to, address, wire));
            }
        }
        for index in 0..count {
            nats.restart(index).await;
        }
        nats
    }

    pub fn address(&self, index: usize) -> String {
        format!("127.0.0.1:{}", self.servers[index].client_port)
    }

    pub fn kill(&mut self, index: usize) {
        self.servers[index].process = None;
    }

    pub fn wipe(&mut self, index: usize) {
        self.kill(index);
        self.servers[index].store = TempDir::new().unwrap();
    }

    pub fn signal(&self, index: usize, name: &str) {
        self.servers[index].process.as_ref().unwrap().signal(name);
    }

    /// Changes the wires between one server and all others. Its own clients still reach it.
    pub fn set_routes(&self, index: usize, state: Wire) {
        for (.., wire) in self.routes.iter().filter(|(from, to, ..)| [*from, *to].contains(&index))
        {
            wire.send_replace(state);
        }
    }

    /// The server that leads the bucket of revocations, once all its replicas are current.
    pub async fn leader(&self, asked: usize) -> usize {
        let (mut jetstream, mut leader) = (jetstream::new(self.client(asked).await), None);
        jetstream.set_timeout(1000 * MS);
        retry("all replicas are current", async || {
            let stream = jetstream.get_stream(format!("KV_{PREFIX}-revocations")).await;
            let Some(cluster) = stream.ok().and_then(|it| it.cached_info().cluster.clone()) else {
                return false;
            };
            leader = cluster.leader;
            leader.is_some()
                && cluster.replicas.iter().filter(|replica| replica.current).count() == 2
        })
        .await;
        leader.unwrap().parse().unwrap()
    }

    /// A node whose way to the first server can be broken, and whose own bans are short.
    pub async fn remote_node(&self) -> (Relay, watch::Sender<Wire>) {
        let ((path, wire), node) = (
            breakable_path(self.address(0)).await,
            Relay::new(Config::builder().ban_duration(1900 * MS)),
        );
        let client = ConnectOptions::new().ignore_discovered_servers().connect(path).await.unwrap();
        node.hub().join_cluster(client, PREFIX).await.unwrap();
        (node, wire)
    }

    pub async fn restart(&mut self, index: usize) {
        self.kill(index);
        let (server, mut command) = (&self.servers[index], Command::new("nats-server"));
        command.args(["-js", "-a", "127.0.0.1", "-p", &server.client_port.to_string()]);
        command.args(["-n", &index.to_string(), "-sd"]).arg(server.store.path());
        if self.servers.len() > 1 {
            let own = self.routes.iter().filter(|(from, ..)| *from == index);
            let routes: Vec<_> =
                own.map(|(_, _, address, _)| format!("nats://{address}")).collect();
            // The servers tell each other of an address that leads nowhere, so that they keep to the routes.
            command.args(["--cluster_advertise", &format!("127.0.0.1:{}", server.unused_port)]);
            command.args([
                "--cluster_name",
                "test",
                "--cluster",
                &format!("nats://127.0.0.1:{}", server.route_port),
                "--routes",
                &routes.join(","),
            ]);
        }
        // A child that another test is starting can hold a port for a moment.
        for _ in 0..4 {
            let process = Process::spawn(&mut command);
            if tokio::time::timeout(20_000 * MS, process.logged("Server is ready")).await.is_ok() {
                self.servers[index].process = Some(process);
                return;
            }
            println!("nats-server has not started: {}", process.log());
        }
        panic!("nats-server does not start");
    }

    /// A client as `docs/cluster.md` shows it.
    pub async fn client(&self, index: usize) -> async_nats::Client {
        let options = ConnectOptions::new().retry_on_initial_connect().subscription_capacity(1024);
        options.connect(self.address(index)).await.unwrap()
    }

    /// A node that is in the cluster.
    pub async fn node(&self, index: usize) -> Relay {
        let node = Relay::new(Config::builder());
        node.hub().join_cluster(self.client(index).await, PREFIX).await.unwrap();
        eventually("the node joins", || node.hub().is_in_cluster()).await;
        node
    }

    /// The bucket of revocations, as an operator's tool sees it.
    pub async fn revocations(&self, index: usize) -> jetstream::kv::Store {
        let jetstream = jetstream::new(self.client(index).await);
        jetstream.get_key_value(format!("{PREFIX}-revocations")).await.unwrap()
    }
}

/// The error with which `node` refuses a login as `USER/SESSION`, if it does.
pub async fn refusal(node: &Relay, username: &str) -> Option<i32> {
    code(log_in(&node.server.client().await.unwrap(), username).await)
}

/// Tries again until it holds, for up to 40 s.
pub async fn retry(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let attempts = async {
        while !holds().await {
            tokio::time::sleep(50 * MS).await;
        }
    };
    tokio::time::timeout(40_000 * MS, attempts)
        .await
        .unwrap_or_else(|_| panic!("never happened: {what}"));
}

#[derive(Clone, Copy, PartialEq)]
pub enum Wire {
    Whole,
    Cut,
    /// Connections stay open, and nothing passes.
    Frozen,
}

/// A way to the address `to` that the test can break.
pub async fn breakable_path(to: String) -> (String, watch::Sender<Wire>) {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, wire) =
        (listener.local_addr().unwrap().to_string(), watch::Sender::new(Wire::Whole));
    let state = wire.subscribe();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let (Ok(mut far), mut state) = (TcpStream::connect(&to).await, state.clone()) else {
                continue;
            };
            _ = (near.set_nodelay(true), far.set_nodelay(true));
            tokio::spawn(async move {
                let mut copying =
                    std::pin::pin!(tokio::io::copy_bidirectional(&mut near, &mut far));
                while let wire @ (Wire::Whole | Wire::Frozen) = { *state.borrow_and_update() } {
                    tokio::select! {
                        biased;
                        Ok(()) = state.changed() => {}
                        _ = &mut copying, if wire == Wire::Whole => break,
                        else => break,
                    }
                }
            });
        }
    });
    (address, wire)
}
