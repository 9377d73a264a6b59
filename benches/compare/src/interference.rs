//! The latency of polite clients, beside one that sends as fast as it can.

use crate::{
    load::{Batch, Client, WARM_UP},
    process::{Endpoint, LOAD_CORE, SERVER_CORE, Server, at_idle_priority},
    samples::Samples,
    tls::Security,
};
use std::{net::SocketAddr, time::Duration};
use tokio::{
    io::{AsyncWriteExt, copy, sink, split},
    task::JoinSet,
    time::{Instant, sleep, sleep_until, timeout},
};

const CLIENTS: u32 = 100;
/// Within the default rate.
const PERIOD: Duration = Duration::from_millis(100);
const MESSAGES: u32 = 30;
/// Flooders and spinners end by themselves, even if this program is killed.
const LONGEST_LIFE: Duration = Duration::from_secs(20);

/// The polite clients' latencies in µs, beside a flood of messages of `flood_bytes` if given.
pub async fn latencies(server: &Server, flood_bytes: Option<usize>) -> Samples {
    let batch = Batch::posts(256, 1);
    let polite = Client::many(server.endpoint, CLIENTS as usize, &batch).await;
    // At idle priority, so that it takes the load's core only while no polite client needs it.
    let mut flooder = flood_bytes.map(|bytes| {
        at_idle_priority(
            LOAD_CORE,
            &["flood", &server.endpoint.address.to_string(), &bytes.to_string()],
        )
    });
    // A virtual core that sleeps can take milliseconds to wake, which would drown what is measured.
    let _awake = [SERVER_CORE, LOAD_CORE].map(|core| at_idle_priority(core, &["spin"]));
    sleep(WARM_UP).await;
    let (start, mut clients) = (Instant::now(), JoinSet::new());
    for (index, mut client) in (0..).zip(polite) {
        let batch = batch.clone();
        clients.spawn(async move {
            let mut latencies = Vec::new();
            for number in 0..MESSAGES {
                sleep_until(start + PERIOD * number + PERIOD * index / CLIENTS).await;
                latencies.push(client.exchange(&batch).await);
            }
            latencies
        });
    }
    let latencies = Samples::of_micros(clients.join_all().await.concat());
    let flood_lasted = flooder.iter_mut().all(|flooder| flooder.0.try_wait().unwrap().is_none());
    assert!(flood_lasted);
    latencies
}

pub async fn flood(address: SocketAddr, bytes: usize) {
    let batch = Batch::posts(bytes, (256 * 1024_usize).div_ceil(bytes));
    let (mut replies, mut socket) =
        split(Client::connect(Endpoint::new(address, Security::Plain)).await.socket);
    tokio::spawn(async move { copy(&mut replies, &mut sink()).await });
    // In pieces, because a long system call here would hold up the polite clients on the same core.
    let mut pieces = batch.wire.chunks(16 * 1024).cycle();
    let endless = async { while socket.write_all(pieces.next().unwrap()).await.is_ok() {} };
    _ = timeout(LONGEST_LIFE, endless).await;
}

pub fn spin() {
    let start = Instant::now();
    while start.elapsed() < LONGEST_LIFE {}
}
