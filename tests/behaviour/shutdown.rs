//! Maintenance and shutdown.

use crate::{
    frames::*,
    harness::{Front, MS, Relay, SECOND, assert_took, no_login},
};
use sovereign_envelope::DisconnectReason::{Maintenance, Shutdown};
use tokio::time::{Instant, sleep};

#[tokio::test(start_paused = true)]
async fn maintenance_gives_the_time_left_and_can_be_ended() {
    let relay = Relay::new(no_login());
    let mut client = relay.pipe();
    client.alive().await;
    relay.hub().start_maintenance(Some(60 * SECOND));
    assert!(client.fatal(9003, "", 4006).await.message.contains("retry_after_ms=60000"));
    sleep(20 * SECOND).await;
    assert_eq!(relay.pipe().fatal(9003, "", 4006).await.retry_after_ms, 40_000);
    sleep(50 * SECOND).await;
    assert_eq!(relay.pipe().fatal(9003, "", 4006).await.retry_after_ms, 0);
    assert_eq!(relay.endings().await, [Maintenance]);
    relay.hub().end_maintenance();
    relay.pipe().alive().await;
}

#[tokio::test]
async fn a_handshake_during_maintenance_gets_503() {
    let relay = Relay::new(no_login());
    relay.hub().start_maintenance(Some(3600 * SECOND));
    let (answer, _) = relay.listen(Front::StandAlone).await.request("GET /ws", &[]).await;
    assert_eq!(answer.refusal(), (503, 9003));
    assert!((3500..=3600).contains(&answer.headers["retry-after"].parse().unwrap()));
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_keeps_its_deadline_and_still_runs_every_disconnect_hook() {
    let relay = Relay::new(no_login().shutdown_timeout(2 * SECOND));
    let (mut hung, mut deaf) = (relay.pipe(), relay.pipe());
    hung.send(&post("r", "sleep:99000")).await;
    deaf.write(&binary(&sized("m", 60_000)).repeat(3)).await;
    sleep(MS).await;
    let start = Instant::now();
    let told = async {
        hung.fatal(9003, "", 4006).await;
        assert_took(start, 2 * SECOND);
    };
    tokio::join!(relay.server.shutdown(), told);
    assert_took(start, 2 * SECOND);
    assert_eq!(relay.hub().counts().connections, 0);
    assert_eq!(relay.endings().await, [Shutdown; 2]);
    relay.hub().end_maintenance();
    relay.pipe().fatal(9003, "", 4006).await;
}

#[tokio::test]
async fn a_draining_server_serves_on_and_its_shutdown_spreads_the_returns() {
    let relay = Relay::new(no_login().max_connections(30));
    let server = relay.listen(Front::Axum).await;
    assert!(relay.hub().is_ready());
    relay.hub().start_draining();
    relay.hub().end_maintenance();
    assert!(!relay.hub().is_ready());
    let mut clients = Vec::new();
    for _ in 0..30 {
        clients.push(server.connect().await);
    }
    let mut headers = std::collections::HashSet::new();
    for client in &mut clients {
        client.alive().await;
        headers.insert(server.request("GET /ws", &[]).await.0.headers["retry-after"].clone());
    }
    let told = async {
        let mut waits = std::collections::BTreeSet::new();
        for mut client in clients {
            waits.insert(client.fatal(9003, "", 4006).await.retry_after_ms);
        }
        waits
    };
    let (waits, ()) = tokio::join!(told, relay.server.shutdown());
    assert!(headers.len() > 2 && waits.len() > 20, "{headers:?} {waits:?}");
    assert!(waits.iter().all(|wait| (1_000..=10_000).contains(wait)));
}
