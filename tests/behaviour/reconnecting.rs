//! Rates that a new connection does not refill.

use crate::{
    frames::*,
    harness::{Front, MS, Relay, SECOND, no_login},
};
use sovereign_envelope::Rate;
use tokio::time::sleep;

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
