//! The login phase, and the ways in which a session ends.

use crate::{
    frames::*,
    harness::{Relay, SECOND, assert_took},
};
use sovereign_envelope::{Config, DisconnectReason::*, ErrorCode, proto::MessageType};
use tokio::time::{Instant, sleep};

fn relay() -> Relay {
    Relay::new(Config::builder())
}

#[tokio::test(start_paused = true)]
async fn only_auth_types_and_heartbeats_pass_before_login() {
    let relay = relay();
    let mut client = relay.pipe();
    client.send(&envelope(MessageType::MessageSend, "early", b"\xff")).await;
    assert!(client.error(3002, "early").await.message.contains("authentication is required"));
    for of_type in [
        MessageType::AuthResponse,
        MessageType::AuthRegisterRequest,
        MessageType::AuthRegisterResponse,
    ] {
        client.send(&envelope(of_type, "auth", b"")).await;
        assert_eq!(client.envelope().await.r#type(), of_type);
    }
    client.alive().await;
    assert_eq!(relay.posts().len(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_message_sent_right_behind_a_slow_login_waits_for_it() {
    let mut client = relay().pipe();
    client
        .write(&[binary(&login("login", "ada/s/slowly")), binary(&post("next", "c"))].concat())
        .await;
    assert_eq!(client.envelope().await.r#type(), MessageType::AuthSuccess);
    client.echo("next").await;
}

#[tokio::test(start_paused = true)]
async fn no_push_overtakes_the_reply_to_a_login() {
    let mut client = relay().pipe().logged_in("ada/s/racing").await;
    assert_eq!(client.notice("").await, "early");
}

#[tokio::test(start_paused = true)]
async fn a_login_has_ten_seconds_to_start_and_sixty_to_finish() {
    let relay = relay();
    let (mut silent, mut hesitant, start) = (relay.pipe(), relay.pipe(), Instant::now());
    let mut prompt = relay.pipe().logged_in("ada/s").await;
    sleep(9 * SECOND).await;
    silent.alive().await;
    hesitant.send(&login("first", "error:1001")).await;
    hesitant.auth_error(1001, "first").await;
    silent.closed(4001).await;
    assert_took(start, 10 * SECOND);
    hesitant.send(&login("second", "error:1001")).await;
    hesitant.auth_error(1001, "second").await;
    hesitant.closed(4001).await;
    assert_took(start, 69 * SECOND);
    prompt.alive().await;
    drop(prompt);
    assert_eq!(relay.endings().await, [LoginTimeout, LoginTimeout, ConnectionLost]);
}

#[tokio::test(start_paused = true)]
async fn errors_during_login_travel_as_auth_error() {
    let relay = relay();
    for (username, code, close) in
        [("give-up", 1004, 4002), ("error:2004", 2004, 4005), ("ada/s/0", 1002, 4004)]
    {
        let mut client = relay.pipe();
        client.send(&login("r", "panic")).await;
        client.auth_error(9001, "r").await;
        client.send(&login("r", username)).await;
        client.auth_error(code, "r").await;
        client.closed(close).await;
    }
    let expected = [
        LoginFailed(ErrorCode::CHALLENGE_FAILED),
        HandlerError(ErrorCode::ACCOUNT_DISABLED),
        SessionExpired,
    ];
    assert_eq!(relay.endings().await, expected);
}

#[tokio::test(start_paused = true)]
async fn a_sixth_connection_replaces_the_oldest() {
    let relay = relay();
    let mut other = relay.pipe().logged_in("bob/s").await;
    let mut clients = Vec::new();
    for device in 0..7 {
        clients.push(relay.pipe().logged_in(&format!("ada/s{device}")).await);
    }
    for (index, client) in clients.iter_mut().enumerate() {
        if index < 2 { client.closed(4003).await } else { client.alive().await }
    }
    other.alive().await;
    assert_eq!((relay.hub().connections_of("ada").len(), relay.hub().counts().users), (5, 2));
}

#[tokio::test(start_paused = true)]
async fn a_session_expires_by_itself_unless_it_is_replaced() {
    let (relay, start) = (relay(), Instant::now());
    let mut renewed =
        relay.pipe().logged_in("ada/old/30").await.logged_in("ada/new/99999999999999").await;
    let mut client = relay.pipe().logged_in("ada/s/30").await;
    client.fatal(1002, "", 4004).await;
    assert_eq!(start.elapsed().as_secs_f32().round(), 30.0);
    relay.hub().revoke_session("old").await.unwrap();
    sleep(SECOND).await;
    renewed.alive().await;
}

#[tokio::test(start_paused = true)]
async fn revoking_ends_one_session_and_disabling_ends_all() {
    let relay = relay();
    let mut phone = relay.pipe().logged_in("ada/phone").await;
    let mut laptop = relay.pipe().logged_in("ada/laptop").await;
    relay.hub().revoke_session("phone").await.unwrap();
    phone.fatal(1005, "", 4004).await;
    laptop.alive().await;
    relay.hub().disable_account("ada").await.unwrap();
    laptop.fatal(2004, "", 4005).await;
    assert_eq!(relay.endings().await, [SessionRevoked, AccountDisabled]);

    let mut client = relay.pipe();
    client.send(&login("r", "ada/tablet/carelessly")).await;
    client.auth_error(2004, "r").await;
    client.closed(4005).await;
    relay.hub().enable_account("ada").await.unwrap();
    relay.pipe().logged_in("ada/tablet").await.alive().await;
}

#[tokio::test(start_paused = true)]
async fn a_revocation_catches_a_login_that_is_completing() {
    let relay = relay();
    let mut client = relay.pipe();
    client.write(&[binary(&login("r", "ada/s/slowly")), binary(&post("next", "c"))].concat()).await;
    sleep(SECOND).await;
    relay.hub().revoke_session("s").await.unwrap();
    client.auth_error(1005, "r").await;
    client.closed(4004).await;
    assert_eq!((relay.endings().await, relay.posts().len()), (vec![SessionRevoked], 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn no_login_survives_a_race_with_its_revocation() {
    let relay = relay();
    for round in 0..500 {
        let mut client = relay.pipe();
        client.send(&login("r", &format!("ada/s{round}"))).await;
        (0..round * 20).for_each(|_| std::hint::spin_loop());
        relay.hub().revoke_session(format!("s{round}")).await.unwrap();
        let close = loop {
            if let (CLOSE, payload) = client.frame().await {
                break crate::client::close_code(&payload);
            }
        };
        assert_eq!(close, Some(4004));
    }
}

#[tokio::test(start_paused = true)]
async fn an_extra_type_can_be_allowed_before_the_login_without_putting_it_off() {
    let mut client =
        Relay::new(Config::builder().extra_type(100).extra_type_before_login(101)).pipe();
    let start = Instant::now();
    client
        .write(
            &[binary(&envelope(100, "after", b"")), binary(&envelope(101, "before", b""))].concat(),
        )
        .await;
    client.error(3002, "after").await;
    assert_eq!(client.envelope().await.r#type, 101);
    client.closed(4001).await;
    assert_took(start, 10 * SECOND);
}
