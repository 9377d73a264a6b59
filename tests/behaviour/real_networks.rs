//! A client that keeps the rules, on a network that stalls.

use crate::{
    client::Client,
    frames::*,
    harness::{MS, Relay, SECOND, no_login, unlimited},
};
use sovereign_envelope::Rate;
use tokio::{io::AsyncWriteExt, time::sleep};

/// Sends `count` messages at once. Returns how many 3004s came, and whether the last was fatal.
async fn burst(client: &mut Client, count: usize) -> (usize, bool) {
    client.write(&binary(&post("m", "c")).repeat(count)).await;
    let mut refused = 0;
    for _ in 0..count {
        if let (_, Some(error)) = client.outcome().await {
            assert_eq!(error.code, 3004);
            refused += 1;
            if error.fatal {
                return (refused, true);
            }
        }
    }
    (refused, false)
}

#[tokio::test(start_paused = true)]
async fn what_the_rate_allowed_during_a_silence_does_not_count_towards_a_ban() {
    let relay = Relay::new(no_login());
    for (silence, messages, outcome) in
        [(0, 1000, (300, true)), (12, 350, (340, false)), (12, 1000, (359 + 300, true))]
    {
        let mut client = relay.pipe_with(None, "", 1 << 20);
        sleep(silence * SECOND).await;
        assert_eq!(burst(&mut client, messages).await, outcome);
    }
}

#[tokio::test(start_paused = true)]
async fn a_trickle_saves_up_as_a_silence_does_but_for_no_longer_than_the_idle_timeout() {
    let mut client = Relay::new(no_login().idle_timeout(20 * SECOND)).pipe_with(None, "", 1 << 20);
    for _ in 0..100 {
        client.alive().await;
        sleep(SECOND).await;
    }
    let (refused, closed) = burst(&mut client, 3000).await;
    assert!(closed && (890..=900).contains(&refused), "{refused}");
}

#[tokio::test(start_paused = true)]
async fn a_steady_flood_saves_nothing_up() {
    let mut client = Relay::new(no_login()).pipe();
    let mut refused = 0;
    loop {
        let (more, closed) = burst(&mut client, 1).await;
        refused += more;
        if closed {
            break;
        }
        sleep(14 * MS).await;
    }
    assert_eq!(refused, 300);
}

#[tokio::test(start_paused = true)]
async fn a_heartbeat_survives_an_empty_bucket_once_in_five_seconds() {
    for pace in [None, Some(70 * SECOND)] {
        let mut client = Relay::new(no_login().rate(Rate::per_minute(1, 1)).pace(pace)).pipe();
        client.write(&binary(&post("m", "c")).repeat(1 + usize::from(pace.is_some()))).await;
        client.echo("m").await;
        client.alive().await;
        for _ in 0..2 {
            sleep(5 * SECOND - MS).await;
            client.send(&heartbeat("soon")).await;
            client.error(3004, "soon").await;
        }
        sleep(5 * SECOND).await;
        client.alive().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_reader_loses_nothing_whether_its_requests_are_large_or_small() {
    for request in [sized("m", 60_000), post("m", "grow:60000"), post("m", "sleep:1")] {
        let (mut client, mut writer) = Relay::new(unlimited()).pipe().split();
        let bytes = binary(&request).repeat(150);
        tokio::spawn(async move { writer.write_all(&bytes).await });
        for _ in 0..150 {
            assert_eq!(client.outcome().await, ("m".into(), None));
            sleep(SECOND).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn requests_that_waited_for_a_slow_call_also_wait_for_a_slow_reader() {
    let mut client = Relay::new(unlimited()).pipe();
    client.send(&post("m", "sleep:1000")).await;
    client.write(&binary(&post("m", "grow:60000")).repeat(100)).await;
    for _ in 0..=100 {
        assert_eq!(client.outcome().await, ("m".into(), None));
        sleep(SECOND).await;
    }
}
