//! Two nodes on a `nats-server` that this program starts on loopback, with clients on pipes:
//! `cargo bench --features nats,full-checks --bench cluster`. It needs Linux.

#[path = "../tests/support/client.rs"]
mod client;
#[path = "../tests/support/frames.rs"]
mod frames;

use client::Client;
use futures::{StreamExt, future::join_all, stream};
use sovereign_envelope::{
    ClientMessage, Config, Connection, Error, Handler, RawMessage, Remote, Server, Session, UserId,
    proto,
};
use std::{
    fs,
    net::IpAddr,
    process::Stdio,
    time::{Duration, Instant},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, duplex},
    net::{TcpListener, TcpStream},
    process::Command,
    sync::mpsc,
    time::sleep,
};

const IDLE_USERS: usize = 10_000;

struct Trusting;

impl Handler for Trusting {
    type State = ();

    async fn on_message(
        &self,
        conn: &mut Connection<()>,
        message: ClientMessage,
    ) -> Result<(), Error> {
        let ClientMessage::AuthRequest(login) = message else { return Ok(()) };
        conn.authenticate(Session::new(&login.username, &login.username)).await?;
        Ok(conn.reply(proto::AuthSuccess::default())?)
    }
}

type Node = Server<Trusting>;

#[tokio::main]
async fn main() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new("nats-server");
    command.args(["-js", "-a", "127.0.0.1", "-p", "-1", "-sd"]).arg(folder.path());
    let mut broker =
        command.stderr(Stdio::piped()).kill_on_drop(true).spawn().expect("nats-server is on PATH");
    let mut log = BufReader::new(broker.stderr.take().unwrap()).lines();
    let address = loop {
        let line = log.next_line().await.unwrap().expect("nats-server starts");
        if let Some((_, address)) = line.split_once("client connections on ") {
            break address.to_owned();
        }
    };
    let (from, to) = (node(&address, "bench").await, node(&address, "bench").await);
    let alone = Server::new(Config::default(), Trusting);

    memory(&to, &alone, broker.id().unwrap()).await;
    for (users, each) in [(1, 20_000), (100, 2_000)] {
        pushes(&from, &to, users, each).await;
    }
    revocations(&from, &to).await;
    logins(&to).await;
    bans(&address).await;
    load(&from, &address).await;
}

async fn node(address: &str, prefix: &str) -> Node {
    let node = Server::new(Config::default(), Trusting);
    node.hub().join_cluster(async_nats::connect(address).await.unwrap(), prefix).await.unwrap();
    node
}

/// From the first of 201 calls until another node has all, when a round trip to the broker takes 20 ms.
async fn bans(broker: &str) {
    let far = delayed(broker, Duration::from_millis(10)).await;
    let (from, to) = (node(&far, "far").await, node(&far, "far").await);
    let started = Instant::now();
    let ban = |host| from.hub().ban(IpAddr::from([192, 0, 2, host]), Duration::from_secs(60));
    join_all((0..201).map(ban)).await.into_iter().for_each(Result::unwrap);
    while to.hub().counts().sanctions < 201 {
        sleep(Duration::from_millis(1)).await;
    }
    println!("201 bans over 20 ms: {:.0?}", started.elapsed());
}

/// A way to `address` on which all bytes are late by `delay`, in each direction.
async fn delayed(address: &str, delay: Duration) -> String {
    let (listener, address) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), address.to_owned());
    let own = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let far = TcpStream::connect(&address).await.unwrap();
            _ = (near.set_nodelay(true), far.set_nodelay(true));
            let (near, far) = (near.into_split(), far.into_split());
            for (mut from, mut to) in [(near.0, far.1), (far.0, near.1)] {
                let (sender, mut on_the_way) = mpsc::channel(1024);
                tokio::spawn(async move {
                    let mut bytes = vec![0; 64 * 1024];
                    while let Ok(len @ 1..) = from.read(&mut bytes).await {
                        _ = sender.send((sleep(delay), bytes[..len].to_vec())).await;
                    }
                });
                tokio::spawn(async move {
                    while let Some((arrival, bytes)) = on_the_way.recv().await {
                        arrival.await;
                        _ = to.write_all(&bytes).await;
                    }
                });
            }
        }
    });
    own
}

async fn load(writer: &Node, broker: &str) {
    let revoke = |number| writer.hub().revoke_session(format!("stored-{number}"));
    stream::iter(writer.hub().counts().sanctions..60_000)
        .map(revoke)
        .buffer_unordered(100)
        .for_each(async |stored| stored.unwrap())
        .await;
    let started = Instant::now();
    assert_eq!(node(broker, "bench").await.hub().counts().sanctions, 60_000);
    println!("joining with 60,000 stored sanctions: {:.1?}", started.elapsed());
}

async fn logins(node: &Node) {
    let started = Instant::now();
    let clients = join_all((0..3000).map(|user| log_in(node, format!("crowd-{user}")))).await;
    let rate = clients.len() as f64 / started.elapsed().as_secs_f64();
    println!(
        "3,000 logins at once: {rate:.0} a second; in the cluster: {}",
        node.hub().is_in_cluster()
    );
}

async fn log_in(node: &Node, user: String) -> Client {
    let ((ours, theirs), node) = (duplex(64 * 1024), node.clone());
    tokio::spawn(async move { node.serve_upgraded(theirs, None, ()).await });
    Client::new(ours).logged_in(&user).await
}

async fn memory(clustered: &Node, alone: &Node, broker: u32) {
    let rss_kib = |process: u32| -> f64 {
        let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
        status.split_once("VmRSS:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    };
    let (broker_before, mut growth, mut idle) = (rss_kib(broker), Vec::new(), Vec::new());
    for node in [alone, clustered] {
        let before = rss_kib(std::process::id());
        let logins = stream::iter(0..IDLE_USERS).map(|user| log_in(node, format!("idle-{user}")));
        idle.extend(logins.buffer_unordered(50).collect::<Vec<_>>().await);
        growth.push(rss_kib(std::process::id()) - before);
    }
    let [on_node, on_broker] =
        [growth[1] - growth[0], rss_kib(broker) - broker_before].map(|kib| kib / IDLE_USERS as f64);
    println!(
        "a user's subscription: {on_node:.1} KiB on the node, {on_broker:.1} KiB on the broker"
    );
    drop(idle);
    while clustered.hub().counts().connections > 0 {
        tokio::task::yield_now().await;
    }
}

/// A sender for each user, who waits for each push's confirmation.
async fn pushes(from: &Node, to: &Node, users: usize, each: usize) {
    let names: Vec<_> = (0..users).map(|user| format!("reader-{users}-{user}")).collect();
    let clients = join_all(names.iter().map(|name| log_in(to, name.clone()))).await;
    let started = Instant::now();
    let pairs = names.into_iter().zip(clients).map(|(name, mut client)| {
        let (hub, user, push) =
            (from.hub().clone(), UserId::from(name), RawMessage::new(21, vec![1; 256]));
        tokio::spawn(async move {
            for _ in 0..each {
                assert_eq!(hub.send(&user, push.clone()).await.unwrap().remote, Remote::Queued);
                assert_eq!(client.envelope().await.payload, push.payload);
            }
        })
    });
    join_all(pairs).await.into_iter().for_each(Result::unwrap);
    let rate = (users * each) as f64 / started.elapsed().as_secs_f64();
    println!("pushes of 256 B, {users} at once: {rate:.0} a second");
}

/// From the call on one node until the client on the other has the Close frame.
async fn revocations(from: &Node, to: &Node) {
    let mut delays = Vec::new();
    for session in (0..1000).map(|number| format!("revoked-{number}")) {
        let mut client = log_in(to, session.clone()).await;
        let started = Instant::now();
        from.hub().revoke_session(session).await.unwrap();
        client.fatal(1005, "", 4004).await;
        delays.push(started.elapsed());
    }
    delays.sort();
    println!("revocation: p50 {:.1?}, p99 {:.1?}", delays[500], delays[990]);
}
