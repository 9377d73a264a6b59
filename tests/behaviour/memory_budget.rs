//! When memory runs short, whoever holds most of it and makes no progress pays.

use crate::{
    client::{Client, close_code},
    frames::*,
    harness::{MS, Relay, SECOND, unlimited},
    script::{Seen, notice},
};
use sovereign_envelope::DisconnectReason::Evicted;
use tokio::{io::AsyncWriteExt, time::sleep};

const BUDGET: usize = 4 << 20;

fn relay() -> Relay {
    Relay::new(unlimited().memory_budget(BUDGET))
}

/// A client whose pipe holds little, and which offers `bytes` in the background.
fn offering(relay: &Relay, bytes: Vec<u8>) -> Client {
    let (client, mut writer) = relay.pipe_with(None, "", 4096).split();
    tokio::spawn(async move { writer.write_all(&bytes).await });
    client
}

fn evictions(relay: &Relay) -> usize {
    relay.seen().iter().filter(|&seen| *seen == Seen::Disconnect(Evicted)).count()
}

#[tokio::test(start_paused = true)]
async fn a_crowd_stays_within_the_budget_and_those_who_read_lose_nothing() {
    let large = binary(&sized("m", 60_000));
    let fragment = frame(BINARY, &[0; 30_000]);
    for offer in [large.repeat(30), large[..50_000].to_vec(), fragment] {
        let relay = relay();
        let (mut polite, mut slow) = (relay.pipe(), offering(&relay, large.repeat(30)));
        sleep(MS).await;
        let crowd: Vec<_> = (0..150).map(|_| offering(&relay, offer.clone())).collect();
        let slowly = async {
            for _ in 0..30 {
                slow.echo("m").await;
                sleep(SECOND).await;
            }
        };
        let politely = async {
            for _ in 0..60 {
                polite.write(&large).await;
                polite.echo("m").await;
                sleep(500 * MS).await;
            }
        };
        let watching = async {
            for _ in 0..3000 {
                let held = relay.hub().counts().held_bytes;
                assert!(held < BUDGET + BUDGET / 8, "{held}");
                sleep(10 * MS).await;
            }
        };
        tokio::join!(slowly, politely, watching);
        assert!(evictions(&relay) > 30, "{}", evictions(&relay));
        drop((crowd, polite, slow));
        relay.endings().await;
        assert_eq!(relay.hub().counts().held_bytes, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn the_heaviest_are_closed_with_1008_and_a_light_one_that_stalls_is_spared() {
    let relay = relay();
    let message = binary(&sized("m", 60_000));
    let mut stalled = relay.pipe();
    stalled.write(&message[..30_000]).await;
    let mut heavy: Vec<_> = (0..5).map(|_| relay.pipe()).collect();
    for (client, user) in heavy.iter_mut().zip(0..) {
        client.send(&login("r", &format!("{user}/s"))).await;
        client.envelope().await;
    }
    for user in 0..5 {
        let user = user.to_string();
        while relay.hub().send(&user, notice("x".repeat(60_000))).await.unwrap().is_queued() {
            sleep(MS).await;
        }
    }
    sleep(3 * SECOND).await;
    assert!((1..=2).contains(&evictions(&relay)), "{}", evictions(&relay));
    stalled.write(&message[30_000..]).await;
    stalled.echo("m").await;
    let closed = (0..5).position(|user| relay.hub().connections_of(user.to_string()).is_empty());
    loop {
        if let (CLOSE, payload) = heavy[closed.unwrap()].frame().await {
            return assert_eq!(close_code(&payload), Some(1008));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn pushes_to_heavy_holders_are_reported_as_full_and_others_go_on() {
    let relay = relay();
    let mut clients = Vec::new();
    for user in 0..30 {
        clients.push(relay.pipe().logged_in(&format!("{user}/s")).await);
    }
    let push = async |user: usize| {
        let user = user.to_string();
        relay.hub().send(user, notice("x".repeat(30_000))).await.unwrap()
    };
    for user in 1..30 {
        while push(user).await.full == 0 {
            sleep(MS).await;
        }
        assert!(push(0).await.is_queued());
        clients[0].notice("").await;
    }
    let held = relay.hub().counts().held_bytes;
    assert!((BUDGET / 4 * 3..BUDGET + BUDGET / 8).contains(&held), "{held}");
}

#[tokio::test(start_paused = true)]
async fn a_light_client_is_served_in_ten_seconds_behind_any_number_of_hoarders() {
    let pongs = frame(FIN | PONG, &[0; 125]).repeat(100);
    let relay = Relay::new(unlimited().memory_budget(256 << 10));
    let hoard = [frame(BINARY, &[0; 65_000]), pongs].concat();
    let _crowd: Vec<_> = (0..500).map(|_| offering(&relay, hoard.clone())).collect();
    sleep(MS).await;
    let (mut light, start) = (relay.pipe(), tokio::time::Instant::now());
    light.send(&sized("small", 4000)).await;
    light.echo("small").await;
    assert!(start.elapsed().is_zero());
    light.send(&sized("large", 60_000)).await;
    light.echo("large").await;
    assert!(start.elapsed() < 10 * SECOND && relay.hub().counts().held_bytes <= 256 << 10);
}

#[tokio::test(start_paused = true)]
async fn nobody_is_closed_for_what_a_slow_handler_leaves_waiting() {
    let relay = relay();
    let requests =
        [binary(&post("m", "sleep:9000")), binary(&sized("m", 60_000)).repeat(5)].concat();
    let clients = (0..100).map(|_| offering(&relay, requests.clone())).map(async |mut client| {
        for _ in 0..6 {
            client.echo("m").await;
        }
    });
    let watching = async {
        sleep(5 * SECOND).await;
        assert!((BUDGET / 8..BUDGET / 2).contains(&relay.hub().counts().held_bytes));
    };
    tokio::join!(futures::future::join_all(clients.collect::<Vec<_>>()), watching);
}
