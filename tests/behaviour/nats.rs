//! NATS servers that a test may stop, freeze and wipe, and nodes on them.

use crate::harness::{MS, Process, Relay, code, eventually, log_in};
use async_nats::{ConnectOptions, jetstream};
use sovereign_envelope::Config;
use std::{net::TcpListener, process::Command};
use tempfile::TempDir;

pub const PREFIX: &str = "test";

/// One server, or a cluster of them.
pub struct Nats {
    servers: Vec<NatsServer>,
}

struct NatsServer {
    client_port: u16,
    route_port: u16,
    store: TempDir,
    process: Option<Process>,
}

/// From below the range that the kernel hands out, so that no other socket takes it during a restart.
fn free_port() -> u16 {
    loop {
        let port = fastrand::u16(10_000..30_000);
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
            store: TempDir::new().unwrap(),
            process: None,
        };
        let mut nats = Self { servers: (0..count).map(server).collect() };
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

    pub async fn restart(&mut self, index: usize) {
        self.kill(index);
        let route = |server: &NatsServer| format!("nats://127.0.0.1:{}", server.route_port);
        let (server, mut command) = (&self.servers[index], Command::new("nats-server"));
        command.args(["-js", "-a", "127.0.0.1", "-p", &server.client_port.to_string()]);
        command.args(["-n", &index.to_string(), "-sd"]).arg(server.store.path());
        if self.servers.len() > 1 {
            let routes: Vec<_> = self.servers.iter().map(route).collect();
            command.args([
                "--cluster_name",
                "test",
                "--cluster",
                &route(server),
                "--routes",
                &routes.join(","),
            ]);
        }
        let process = Process::spawn(&mut command);
        process.logged("Server is ready").await;
        self.servers[index].process = Some(process);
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
