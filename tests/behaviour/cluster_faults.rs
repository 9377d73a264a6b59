//! The cluster under an operator's everyday actions, and when NATS fails.

use crate::{
    frames::*,
    harness::{Log, MS, Relay, eventually},
    nats::{Nats, PREFIX, refusal, retry},
    script::{notice, numbered},
};
use futures::{FutureExt, StreamExt, future::join_all};
use ring::digest::{SHA256, digest};
use sovereign_envelope::{Config, Remote};
use std::time::SystemTime;
use tokio::time::sleep;

pub fn key(session: &str) -> String {
    format!("session.{}", hex::encode(digest(&SHA256, session.as_bytes())))
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_monitoring_tool_changes_nothing_but_the_answer_nobody() {
    let nats = Nats::start(1).await;
    let _monitor = nats.client(0).await.subscribe(format!("{PREFIX}.>")).await.unwrap();
    let (a, b) = (nats.node(0).await, nats.node(0).await);
    let mut client = b.pipe().logged_in("ada/s").await;
    assert_eq!(a.hub().send("bob", notice("")).await.unwrap().remote, Remote::Unreachable);
    assert_eq!(a.hub().send("ada", notice("hi")).await.unwrap().remote, Remote::Queued);
    assert_eq!(client.notice("").await, "hi");
    a.hub().revoke_session("s").await.unwrap();
    client.fatal(1005, "", 4004).await;
    assert!(a.hub().is_in_cluster() && b.hub().is_in_cluster());
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_purged_or_deleted_key_lifts_nothing_and_is_written_back() {
    let nats = Nats::start(1).await;
    let (a, bucket) = (nats.node(0).await, nats.revocations(0).await);
    for session in ["deleted", "purged"] {
        a.hub().revoke_session(session).await.unwrap();
    }
    let subject = format!("$KV.{PREFIX}-revocations.{}", key("purged"));
    bucket.stream.purge().filter(subject).await.unwrap();
    let b = nats.node(0).await;
    bucket.delete(key("deleted")).await.unwrap();
    for session in ["deleted", "purged"] {
        retry("it is written back", async || bucket.get(key(session)).await.unwrap().is_some())
            .await;
        for node in [&a, &b, &nats.node(0).await] {
            assert_eq!(refusal(node, &format!("ada/{session}")).await, Some(1005));
        }
    }
    assert_eq!(bucket.stream.get_info().await.unwrap().state.consumer_count, 0);
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_node_joins_only_with_all_of_sixty_thousand_records() {
    let nats = Nats::start(1).await;
    drop(nats.node(0).await);
    let (bucket, now) =
        (nats.revocations(0).await, SystemTime::UNIX_EPOCH.elapsed().unwrap().as_micros());
    let put = async |id: u32| {
        let record = format!(
            r#"{{"version":1,"kind":"session","id":"{id}","in_force":true,"issued_us":{now},"lasts_ms":86400000}}"#
        );
        bucket.put(key(&id.to_string()), record.into()).await.unwrap();
    };
    futures::stream::iter(0..60_000).for_each_concurrent(100, put).await;
    let node = Relay::new(Config::builder());
    node.hub().join_cluster(nats.client(0).await, PREFIX).await.unwrap();
    assert_eq!((node.hub().is_in_cluster(), node.hub().counts().sanctions), (true, 60_000));
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_node_leaves_a_frozen_server_and_the_buckets_outlive_any_one() {
    let mut nats = Nats::start(3).await;
    let (a, b) = (nats.node(0).await, nats.node(1).await);
    let mut client = b.pipe().logged_in("ada/s").await;
    nats.signal(0, "STOP");
    retry("pushes", async || a.hub().send("ada", notice("")).await.unwrap().is_queued()).await;
    retry("sanctions", async || a.hub().revoke_session("s").await.is_ok()).await;
    while client.frame().await.0 != CLOSE {}
    nats.restart(0).await;

    nats.kill(nats.leader(1).await);
    retry("sanctions", async || a.hub().revoke_session("t").await.is_ok()).await;
    retry("the other node", async || refusal(&b, "ada/t").await == Some(1005)).await;
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_bucket_with_too_few_replicas_gets_a_warning() {
    let (log, _capturing) = Log::capture();
    let nats = Nats::start(3).await;
    let config = async_nats::jetstream::stream::Config {
        name: format!("KV_{PREFIX}-bans"),
        subjects: vec![format!("$KV.{PREFIX}-bans.>")],
        max_messages_per_subject: 1,
        ..Default::default()
    };
    let mut jetstream = async_nats::jetstream::new(nats.client(0).await);
    jetstream.set_timeout(1000 * MS);
    retry("JetStream is up", async || jetstream.create_stream(config.clone()).await.is_ok()).await;
    nats.node(0).await;
    let warnings: Vec<_> =
        log.text().lines().filter(|line| line.contains("replicas")).map(String::from).collect();
    assert!(
        warnings.len() == 1 && warnings[0].contains("edit KV_test-bans --replicas 3"),
        "{warnings:?}"
    );
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_user_with_a_closing_device_here_and_an_open_one_elsewhere_is_never_offline() {
    let nats = Nats::start(1).await;
    let (a, b) = (nats.node(0).await, nats.node(0).await);
    let (mut closing, mut open) =
        (a.pipe().logged_in("ada/a").await, b.pipe().logged_in("ada/b").await);
    closing.write(&[binary(&post("r", "sleep:9000")), frame(FIN | CLOSE, b"")].concat()).await;
    closing.rest().await;
    for number in 0..100 {
        assert_eq!(a.hub().send("ada", numbered(number)).await.unwrap().remote, Remote::Queued);
        assert_eq!(open.notice("").await, number.to_string());
    }
    drop(open);
    retry("offline", async || a.hub().send("ada", notice("")).await.unwrap().is_offline()).await;
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn all_nodes_agree_after_disabling_and_enabling_at_once() {
    let nats = Nats::start(1).await;
    let (a, b) = (nats.node(0).await, nats.node(0).await);
    let users: Vec<_> = (0..200).map(|user| user.to_string()).collect();
    let race = async |user: &String| {
        tokio::try_join!(a.hub().disable_account(user), b.hub().enable_account(user))
    };
    assert!(join_all(users.iter().map(race)).await.iter().all(Result::is_ok));
    let late = nats.node(0).await;
    for user in users.iter().map(|user| format!("{user}/s")) {
        let stored = refusal(&late, &user).await;
        assert_eq!((refusal(&a, &user).await, refusal(&b, &user).await), (stored, stored));
    }
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn no_node_admits_a_session_once_its_revocation_has_returned() {
    let nats = Nats::start(1).await;
    let (a, b) = (nats.node(0).await, nats.node(0).await);
    for session in 0..200 {
        a.hub().revoke_session(session.to_string()).await.unwrap();
        assert_eq!(refusal(&b, &format!("ada/{session}")).await, Some(1005));
    }
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn nodes_write_back_what_a_wiped_broker_has_lost_or_never_got() {
    let (log, _capturing) = Log::capture();
    let mut nats = Nats::start(1).await;
    let a = nats.node(0).await;
    a.hub().revoke_session("stored").await.unwrap();
    nats.wipe(0);
    assert!(a.hub().revoke_session("unstored").await.is_err());
    nats.restart(0).await;
    let b = nats.node(0).await;
    eventually("it learns of both", || b.hub().counts().sanctions == 2).await;
    eventually("the log says so", || log.text().contains("wrote back")).await;
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_device_that_does_not_read_holds_up_no_other() {
    let nats = Nats::start(1).await;
    let config = Config::builder().write_timeout(3_600_000 * MS);
    let [a, b] = [(); 2].map(|()| Relay::new(config.clone()));
    for node in [&a, &b] {
        node.hub().join_cluster(nats.client(0).await, PREFIX).await.unwrap();
    }
    // First with the deaf one beside the healthy one, and then on the sender's own node.
    for (deaf_node, user) in [(&b, "ada"), (&a, "bob")] {
        let _deaf = deaf_node.pipe().logged_in(&format!("{user}/deaf")).await;
        let deaf = deaf_node.hub().connections_of(user)[0];
        while deaf_node.hub().send(deaf, numbered(0)).await.unwrap().is_queued() {
            sleep(MS).await;
        }
        let mut healthy = b.pipe().logged_in(&format!("{user}/healthy")).await;
        let mut waiting = a.hub().send_waiting(user, numbered(1)).boxed();
        let beside = async {
            assert_eq!(healthy.notice("").await, "1");
            a.hub().send(user, numbered(2)).await.unwrap();
            assert_eq!(healthy.notice("").await, "2");
        };
        tokio::select! {
            _ = &mut waiting => panic!("the deaf device has no room"),
            () = beside => {}
        }
    }
}
