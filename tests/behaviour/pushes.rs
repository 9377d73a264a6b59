//! What a sender learns, and what a recipient gets.

use crate::{
    frames::*,
    harness::{MS, Relay, SECOND, assert_took},
    script::{notice, numbered},
};
use sovereign_envelope::{Config, ConnectionId, RawMessage, SendError, UserId, proto::MessageType};
use tokio::time::{Instant, sleep};

#[tokio::test(start_paused = true)]
async fn a_push_reaches_a_connection_a_user_or_many() {
    let relay = Relay::new(Config::builder());
    let hub = relay.hub();
    let mut phone = relay.pipe().logged_in("ada/phone").await;
    let mut laptop = relay.pipe().logged_in("ada/laptop").await;
    let mut bob = relay.pipe().logged_in("bob/s").await;

    let outcomes =
        hub.send_many(["ada", "nobody", "bob"].map(UserId::from), notice("all")).await.unwrap();
    let summary: Vec<_> =
        outcomes.iter().map(|outcome| (outcome.queued, outcome.is_offline())).collect();
    assert_eq!(summary, [(2, false), (0, true), (1, false)]);
    for client in [&mut phone, &mut laptop, &mut bob] {
        assert_eq!(client.notice("").await, "all");
    }

    phone.send(&post("r", "id")).await;
    let id: ConnectionId = phone.notice("r").await.parse().unwrap();
    assert_eq!(hub.send(id, notice("one")).await.unwrap().queued, 1);
    assert_eq!(phone.notice("").await, "one");
    laptop.alive().await;
    let same_serial_elsewhere: ConnectionId = "0-1".parse().unwrap();
    assert!(hub.send(same_serial_elsewhere, notice("none")).await.unwrap().is_offline());
    drop(phone);
    sleep(MS).await;
    assert!(hub.send(id, notice("gone")).await.unwrap().is_offline());
}

#[tokio::test(start_paused = true)]
async fn what_cannot_be_sent_is_refused() {
    let relay = Relay::new(Config::builder());
    let send = async |of_type: i32, len| {
        relay.hub().send("ada", RawMessage::new(of_type, vec![0; len])).await.err()
    };
    assert_eq!(send(21, 65_530).await, None);
    assert_eq!(send(21, 65_531).await, Some(SendError::TooLarge { size: 65_537, limit: 65_536 }));
    for reserved in [-1, 0, 5, 62] {
        assert_eq!(send(reserved, 1).await, Some(SendError::ReservedType));
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_queue_is_reported_and_a_revocation_still_gets_through() {
    let relay = Relay::new(Config::builder());
    let (mut client, mut queued) = (relay.pipe().logged_in("ada/s").await, 0);
    while relay.hub().send("ada", numbered(queued)).await.unwrap().full == 0 {
        queued += 1;
    }
    assert!((700..1024).contains(&queued), "{queued}");
    client.send(&heartbeat("beat")).await;
    sleep(SECOND).await;
    relay.hub().revoke_session("s").await.unwrap();
    assert!(relay.hub().send("ada", notice("late")).await.unwrap().is_offline());
    for number in 0..queued {
        assert_eq!(client.notice("").await, number.to_string());
    }
    assert_eq!(client.envelope().await.r#type(), MessageType::Pong);
    client.fatal(1005, "", 4004).await;
}

#[tokio::test(start_paused = true)]
async fn a_backlog_from_inside_the_handler_arrives_whole_even_past_the_calls_deadline() {
    let relay = Relay::new(Config::builder());
    let (mut client, start) = (relay.pipe().logged_in("ada/s").await, Instant::now());
    client.send(&post("r", "backlog:5000")).await;
    for number in 0..5000 {
        assert_eq!(client.notice("").await, number.to_string());
        client.send(&envelope(MessageType::MessageAck, "ack", b"")).await;
        sleep(10 * MS).await;
    }
    assert!(start.elapsed() > 40 * SECOND);
    client.echo("r").await;
    for _ in 0..5000 {
        assert_eq!(client.envelope().await.r#type(), MessageType::MessageAck);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backlog_from_another_task_arrives_whole() {
    let relay = Relay::new(Config::builder());
    let mut client =
        relay.listen(crate::harness::Front::Tls).await.connect().await.logged_in("ada/s").await;
    let hub = relay.hub().clone();
    let sender = tokio::spawn(async move {
        for number in 0..5000 {
            assert_eq!(hub.send_waiting("ada", numbered(number)).await.unwrap().queued, 1);
        }
    });
    for number in 0..5000 {
        assert_eq!(client.notice("").await, number.to_string());
    }
    sender.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn waiting_for_a_client_that_does_not_read_comes_to_an_end() {
    let relay = Relay::new(Config::builder());
    let (_client, start) = (relay.pipe().logged_in("ada/s").await, Instant::now());
    while relay.hub().send_waiting("ada", numbered(0)).await.unwrap().is_queued() {}
    assert_took(start, 10 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn one_connection_can_be_closed_with_any_error() {
    use sovereign_envelope::{Error, ErrorCode, catalog::Entry};
    const TOO_OLD: Entry = Entry::relay(8002, "AppTooOld", 400, "Update the app").fatal(4901);
    let relay = Relay::new(Config::builder());
    let mut other_device = relay.pipe().logged_in("ada/s").await;
    for (error, close) in [
        (Error::from(TOO_OLD), 4901),
        (ErrorCode::NOT_ADMIN.into(), 4900),
        (ErrorCode::SESSION_REVOKED.into(), 4004),
    ] {
        let (mut client, code) = (relay.pipe().logged_in("ada/s").await, error.code());
        let id = relay.hub().connections_of("ada")[1];
        assert!(relay.hub().close_connection(id, error).await.is_queued());
        assert!(relay.hub().close_connection(id, code).await.is_offline());
        client.fatal(code.get(), "", close).await;
    }
    other_device.alive().await;
}

#[tokio::test(start_paused = true)]
async fn a_push_can_leave_out_the_device_that_sent_it() {
    let relay = Relay::new(Config::builder());
    let (mut sender, mut other) =
        (relay.pipe().logged_in("ada/a").await, relay.pipe().logged_in("ada/b").await);
    let to = sovereign_envelope::Recipient::UserExcept(
        "ada".into(),
        relay.hub().connections_of("ada")[0],
    );
    assert_eq!(relay.hub().send(to, notice("hi")).await.unwrap().queued, 1);
    assert_eq!(other.notice("").await, "hi");
    sender.alive().await;
}
