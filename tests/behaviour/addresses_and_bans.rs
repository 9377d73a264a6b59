//! Whose address a connection has, and whom a ban or a cap falls on.

use crate::{
    client::Client,
    frames::*,
    harness::{Front, MS, Relay, SECOND, no_login},
};
use sovereign_envelope::{Config, SanctionError, UserId, proto::MessageType};
use std::net::IpAddr;
use tokio::time::sleep;

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

async fn flood(mut client: Client) {
    client.write(&binary(&heartbeat("")).repeat(400)).await;
    let mut last = None;
    while let (BINARY, envelope) = client.frame().await {
        last = Some(envelope);
    }
    assert!(String::from_utf8_lossy(&last.unwrap()).contains("retry_after_ms=60000"));
}

#[tokio::test(start_paused = true)]
async fn a_flood_bans_the_address_or_its_64_for_a_minute() {
    let relay = Relay::new(no_login());
    for (flooder, same, other) in [
        ("192.0.2.1", "::ffff:192.0.2.1", "192.0.2.2"),
        ("2001:db8::1", "2001:db8::ff", "2001:db8:0:1::1"),
    ] {
        flood(relay.pipe_from(flooder)).await;
        sleep(45 * SECOND).await;
        assert_eq!(relay.pipe_from(same).fatal(3004, "", 4007).await.retry_after_ms, 15_000);
        relay.pipe_from(other).alive().await;
        sleep(15 * SECOND).await;
        relay.pipe_from(same).alive().await;
        assert_eq!(relay.hub().counts().sanctions, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_flood_bans_the_user_where_there_is_one() {
    let relay = Relay::new(Config::builder());
    flood(relay.pipe_from("192.0.2.1").logged_in("ada/s").await).await;
    relay.pipe_from("192.0.2.1").logged_in("bob/t").await;
    sleep(10 * SECOND).await;
    let mut client = relay.pipe_from("192.0.2.9");
    client.send(&login("r", "ada/u")).await;
    assert!(client.auth_error(3004, "r").await.message.contains("retry_after_ms=50000"));
    client.closed(4007).await;
    relay.hub().unban(UserId::from("ada")).await.unwrap();
    relay.pipe().logged_in("ada/u").await;
}

#[tokio::test(start_paused = true)]
async fn a_ban_on_an_address_spares_those_logged_in() {
    let relay = Relay::new(Config::builder());
    let mut stranger = relay.pipe_from("192.0.2.1");
    let mut user = relay.pipe_from("192.0.2.1").logged_in("ada/s").await;
    relay.hub().ban(ip("192.0.2.1"), 5 * SECOND).await.unwrap();
    assert_eq!(stranger.fatal(3004, "", 4007).await.retry_after_ms, 5000);
    user.alive().await;
    relay.hub().ban(UserId::from("ada"), 5 * SECOND).await.unwrap();
    user.fatal(3004, "", 4007).await;
}

#[tokio::test(start_paused = true)]
async fn some_bans_are_refused() {
    let relay = Relay::new(no_login().trusted_proxy("192.0.2.0/24"));
    for exempt in ["127.0.0.9", "::1", "::ffff:127.0.0.1", "192.0.2.7"] {
        assert_eq!(relay.hub().ban(ip(exempt), SECOND).await, Err(SanctionError::ExemptAddress));
        flood(relay.pipe_from(exempt)).await;
        relay.pipe_from(exempt).alive().await;
    }
    assert_eq!(
        relay.hub().ban(ip("198.51.100.1"), std::time::Duration::MAX).await,
        Err(SanctionError::BadDuration)
    );
}

#[tokio::test(start_paused = true)]
async fn the_table_is_bounded_and_bans_do_not_push_out_revocations() {
    let relay = Relay::new(Config::builder().max_sanctions(10));
    relay.hub().revoke_session("s").await.unwrap();
    for host in 0..200 {
        relay.hub().ban(IpAddr::from([192, 0, 2, host]), 60 * SECOND).await.unwrap();
        sleep(MS).await;
    }
    assert_eq!(relay.hub().counts().sanctions, 10);
    let mut client = relay.pipe();
    client.send(&login("r", "ada/s")).await;
    assert_eq!(client.envelope().await.r#type(), MessageType::AuthError);
    sleep(24 * 3600 * SECOND).await;
    assert_eq!(relay.hub().counts().sanctions, 0);
}

#[tokio::test]
async fn forwarded_for_is_read_from_the_right_and_only_from_trusted_proxies() {
    let trusting = Relay::new(no_login().trusted_proxy("127.0.0.1").trusted_proxy("10.0.0.0/8"))
        .listen(Front::Axum)
        .await;
    let wary = Relay::new(no_login()).listen(Front::StandAlone).await;
    for (server, lines, expected) in [
        (&wary, &["192.0.2.1"][..], "127.0.0.1"),
        (&trusting, &[], "127.0.0.1"),
        (&trusting, &["198.51.100.6, 192.0.2.1, 10.1.1.1"], "192.0.2.1"),
        (&trusting, &["198.51.100.6", "192.0.2.1:4711"], "192.0.2.1"),
        (&trusting, &["[2001:db8::1]:80"], "2001:db8::1"),
        (&trusting, &["192.0.2.1, [2001:db8::1]"], "2001:db8::1"),
        (&trusting, &["192.0.2.1, "], "127.0.0.1"),
        (&trusting, &["ü, 192.0.2.1"], "192.0.2.1"),
        (&trusting, &["192.0.2.1, junk"], "127.0.0.1"),
    ] {
        let headers: Vec<_> = lines
            .iter()
            .map(|line| ("X-Forwarded-For", *line))
            .chain([("X-Script", "describe")])
            .collect();
        assert_eq!(server.connect_with(&headers).await.notice("").await, format!("{expected} /ws"));
    }
}

#[tokio::test]
async fn banned_and_capped_addresses_get_429() {
    let relay =
        Relay::new(no_login().trusted_proxy("127.0.0.1").max_connections_per_address(Some(1)));
    let server = relay.listen(Front::StandAlone).await;
    flood(server.connect_with(&[("X-Forwarded-For", "192.0.2.1")]).await).await;
    let _only_one = server.connect_with(&[("X-Forwarded-For", "192.0.2.2")]).await;
    for address in ["192.0.2.1", "192.0.2.2"] {
        let (answer, _) = server.request("GET /ws", &[("X-Forwarded-For", address)]).await;
        assert_eq!(
            (answer.refusal(), answer.headers.contains_key("retry-after")),
            ((429, 3004), true)
        );
    }
    let _the_proxy_itself_is_not_capped = [server.connect().await, server.connect().await];
}

#[tokio::test]
async fn a_listed_origin_matches_what_browsers_send() {
    let relay = Relay::new(no_login().allowed_origin("HTTPS://App.Example:443"));
    let server = relay.listen(Front::StandAlone).await;
    for (origin, status) in [("https://app.example", 101), ("http://app.example:443", 403)] {
        assert_eq!(server.request("GET /ws", &[("Origin", origin)]).await.0.status, status);
    }
}
