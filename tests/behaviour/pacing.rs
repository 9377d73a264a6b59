//! With `pace`, a message waits for its token.

use crate::{
    frames::*,
    harness::{MS, Relay, SECOND, assert_took, no_login},
    script::notice,
};
use sovereign_envelope::{Config, DisconnectReason, Rate, proto::MessageType};
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// Ten a second, one at once.
const SLOW: Rate = Rate::per_second(10, 1);

fn posts(count: u32) -> Vec<u8> {
    (0..count).flat_map(|number| binary(&post(&number.to_string(), "c"))).collect()
}

#[tokio::test(start_paused = true)]
async fn messages_go_on_at_the_rate_and_one_beyond_the_wait_gets_a_true_3004() {
    let (mut client, start) =
        (Relay::new(no_login().rate(SLOW).pace(SECOND)).pipe(), Instant::now());
    client.write(&posts(12)).await;
    let mut retry_after = Duration::ZERO;
    for number in 0..=10 {
        client.echo(&number.to_string()).await;
        assert_took(start, number * 100 * MS);
        if number == 0 {
            retry_after = client.error(3004, "11").await.retry_after_ms * MS;
        }
    }
    assert_eq!(retry_after, 1100 * MS);
    sleep(100 * MS).await;
    client.send(&post("again", "c")).await;
    client.echo("again").await;
    assert_took(start, retry_after);
}

#[tokio::test(start_paused = true)]
async fn order_is_kept_across_buckets_and_mistakes_wait_too() {
    let (mut client, start) =
        (Relay::new(no_login().rate(SLOW).pace(SECOND)).pipe(), Instant::now());
    let (unknown, ack) = (envelope(999, "odd", b""), envelope(MessageType::MessageAck, "ack", b""));
    client.write(&[posts(2), binary(&unknown), binary(&ack)].concat()).await;
    for id in ["0", "1", "odd", "ack"] {
        assert_eq!(client.envelope().await.request_id, id);
    }
    assert_took(start, 200 * MS);
}

#[tokio::test(start_paused = true)]
async fn waiting_messages_count_against_the_read_ahead() {
    let mut client = Relay::new(no_login().rate(Rate::per_minute(1, 1)).pace(3600 * SECOND)).pipe();
    client.patience = SECOND;
    let (message, mut taken) = (binary(&sized("m", 10_000)), 0);
    while client.try_write(&message).await.is_ok() {
        taken += message.len();
    }
    // The read-ahead, the one that was served, one read, and the pipe itself.
    assert!((256 << 10..(256 + 10 + 68 + 64) << 10).contains(&taken), "{taken}");
}

#[tokio::test(start_paused = true)]
async fn no_push_revocation_or_deadline_waits_for_them() {
    let relay = Relay::new(Config::builder().rate(Rate::per_minute(1, 1)).pace(600 * SECOND));
    let (mut revoked, start) = (relay.pipe().logged_in("ada/s").await, Instant::now());
    let mut expiring = relay.pipe().logged_in("bob/t/5").await;
    for client in [&mut revoked, &mut expiring] {
        client.write(&posts(5)).await;
    }
    sleep(SECOND).await;
    relay.hub().send("ada", notice("push")).await.unwrap();
    relay.hub().revoke_session("s").await.unwrap();
    assert_eq!(revoked.notice("").await, "push");
    revoked.fatal(1005, "", 4004).await;
    assert_took(start, SECOND);
    expiring.fatal(1002, "", 4004).await;
    assert_took(start, 5 * SECOND);
    assert_eq!((relay.endings().await.len(), relay.posts().len()), (2, 0));
}

#[tokio::test(start_paused = true)]
async fn what_waits_when_the_client_leaves_is_still_handled_at_the_rate() {
    let relay = Relay::new(no_login().rate(SLOW).pace(SECOND));
    let (mut client, start) = (relay.pipe(), Instant::now());
    client.write(&[posts(6), frame(FIN | CLOSE, b"")].concat()).await;
    client.rest().await;
    drop(client);
    assert_eq!(relay.endings().await, [DisconnectReason::ClientClosed(None)]);
    assert_eq!(relay.posts().len(), 6);
    assert_took(start, 500 * MS);
}
