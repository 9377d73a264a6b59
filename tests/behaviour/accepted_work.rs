//! What has arrived is handled, however the connection ends. `tests/simulation/` tries the mixtures.

use crate::{
    frames::*,
    harness::{Front, Log, MS, Relay, SECOND, assert_took, no_login, unlimited},
};
use sovereign_envelope::{Config, DisconnectReason::*};
use tokio::{
    io::AsyncWriteExt,
    time::{Instant, sleep},
};

fn posts(count: usize, command: &str) -> Vec<u8> {
    binary(&post("m", command)).repeat(count)
}

#[tokio::test(start_paused = true)]
async fn a_login_with_messages_and_a_close_behind_it_loses_none() {
    let relay = Relay::new(Config::builder());
    let opening = binary(&login("r", "ada/s/slowly"));
    relay.pipe().write(&[opening, posts(3, "c"), frame(FIN | CLOSE, b"")].concat()).await;
    sleep(MS).await;
    assert_eq!((relay.endings().await, relay.posts().len()), (vec![ClientClosed(None)], 3));
}

#[tokio::test]
async fn a_failed_write_loses_nothing_that_tcp_had_taken() {
    let relay = Relay::new(unlimited());
    let mut client = relay.listen(Front::StandAlone).await.connect().await;
    client.write(&posts(40, "grow:60000")).await;
    client.envelope().await;
    client.write(&posts(40, "c")).await;
    drop(client);
    assert_eq!((relay.endings().await, relay.posts().len()), (vec![ConnectionLost], 80));
}

#[tokio::test(start_paused = true)]
async fn a_client_that_has_only_ended_its_output_is_answered() {
    let (mut client, mut writer) = Relay::new(no_login()).pipe().split();
    writer.write_all(&[posts(1, "slow-spawn:1"), posts(1, "sleep:500")].concat()).await.unwrap();
    writer.shutdown().await.unwrap();
    client.echo("m").await;
    client.notice("m").await;
    assert_eq!(client.rest().await, b"");
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_waives_the_pace_and_waits_for_spawned_requests() {
    let relay = Relay::new(no_login().pace(10 * SECOND));
    let (mut client, start) = (relay.pipe(), Instant::now());
    client.write(&[posts(1, "slow-spawn:1"), posts(80, "c")].concat()).await;
    sleep(MS).await;
    let told = async move {
        for _ in 0..80 {
            client.echo("m").await;
        }
        assert_took(start, MS);
        client.notice("m").await;
        client.fatal(9003, "", 4006).await;
    };
    tokio::join!(relay.server.shutdown(), told);
    assert_took(start, 2 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn spawned_requests_wait_for_a_slot_and_for_a_slow_reader() {
    let mut client = Relay::new(no_login().pace(10 * SECOND)).pipe();
    client.write(&posts(60, "slow-spawn:60000")).await;
    for _ in 0..60 {
        client.notice("m").await;
        sleep(SECOND).await;
    }
}

#[tokio::test(start_paused = true)]
async fn connections_that_have_left_count_towards_the_cap_and_their_discards_are_logged() {
    let (log, _capturing) = Log::capture();
    let relay = Relay::new(Config::builder().pace(10 * SECOND));
    let mut laptop = relay.pipe().logged_in("ada/laptop").await;
    for _ in 0..20 {
        let mut phone = relay.pipe().logged_in("ada/phone").await;
        phone.write(&[posts(300, "c"), frame(FIN | CLOSE, b"")].concat()).await;
        sleep(MS).await;
    }
    laptop.alive().await;
    drop(laptop);
    relay.endings().await;
    assert_eq!(relay.posts().len(), 16 * 9 + 4 * 300);
    assert!(log.text().contains("discarded unhandled messages=291"));
}
