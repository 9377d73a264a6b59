//! Rates that a new connection does not refill.

use crate::{
    frames::*,
    harness::{Front, MS, Relay, SECOND, assert_took, no_login},
};
use sovereign_envelope::{Config, Rate, proto::MessageType};
use tokio::time::{Instant, sleep};

#[tokio::test(start_paused = true)]
async fn an_address_connects_at_its_rate_and_loopback_and_proxies_are_spared() {
    let relay =
        Relay::new(no_login().address_rate(Rate::per_minute(6, 2)).trusted_proxy("10.0.0.1"));
    for address in ["2001:db8::1", "2001:db8::2", "2001:db8:0:1::1"] {
        relay.pipe_from(address).alive().await;
    }
    sleep(SECOND).await;
    let wait = relay.pipe_from("2001:db8::3").fatal(3004, "", 4007).await.retry_after_ms * MS;
    assert_eq!(wait, 9 * SECOND);
    sleep(wait).await;
    relay.pipe_from("2001:db8::3").alive().await;
    for spared in ["127.0.0.1", "10.0.0.1"].repeat(5) {
        relay.pipe_from(spared).alive().await;
    }
}

#[tokio::test]
async fn a_handshake_beyond_the_rate_gets_429() {
    let relay =
        Relay::new(no_login().address_rate(Rate::per_minute(1, 1)).trusted_proxy("127.0.0.1"));
    let (server, from) =
        (relay.listen(Front::StandAlone).await, [("X-Forwarded-For", "192.0.2.1")]);
    server.connect_with(&from).await;
    let (answer, _) = server.request("GET /ws", &from).await;
    assert_eq!(answer.refusal(), (429, 3004));
    assert!((1..=60).contains(&answer.headers["retry-after"].parse().unwrap()));
}

#[tokio::test(start_paused = true)]
async fn a_users_rate_spans_connections_and_outlives_them() {
    let relay = Relay::new(Config::builder().user_rate(Rate::per_minute(6, 3)));
    let mut wait = SECOND;
    for served in [2, 1, 0] {
        // These are read while the login is still running.
        let mut client = relay.pipe();
        client
            .write(
                &[binary(&login("r", "ada/s/slowly")), binary(&post("m", "c")).repeat(2)].concat(),
            )
            .await;
        client.envelope().await;
        for _ in 0..served {
            client.echo("m").await;
        }
        for _ in served..2 {
            wait = client.error(3004, "m").await.retry_after_ms * MS;
        }
        client.send(&envelope(MessageType::MessageAck, "ack", b"")).await;
        assert_eq!(client.outcome().await, ("ack".into(), None));
        client.alive().await;
    }
    let (mut ada, mut bob) =
        (relay.pipe().logged_in("ada/s").await, relay.pipe().logged_in("bob/s").await);
    bob.send(&post("m", "c")).await;
    bob.echo("m").await;
    assert_eq!(wait, 4 * SECOND);
    sleep(wait).await;
    ada.send(&post("m", "c")).await;
    ada.echo("m").await;
}

#[tokio::test(start_paused = true)]
async fn pacing_covers_the_users_rate_too() {
    let relay = Relay::new(Config::builder().user_rate(Rate::per_second(1, 1)).pace(3 * SECOND));
    let (mut client, start) = (relay.pipe().logged_in("ada/s").await, Instant::now());
    client.write(&binary(&post("m", "c")).repeat(5)).await;
    client.echo("m").await;
    client.alive().await;
    for second in 1..=3 {
        client.echo("m").await;
        assert_took(start, second * SECOND);
    }
    assert_eq!(client.error(3004, "m").await.retry_after_ms, 1000);
}
