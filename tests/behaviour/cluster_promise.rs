//! A sanction that has returned `Ok` holds, whatever else happens.

use crate::{
    cluster_faults::key,
    frames::*,
    harness::{MS, Process, Relay, SECOND, eventually},
    nats::{Nats, PREFIX, Wire, refusal, retry},
    script::notice,
};
use async_nats::jetstream::{self, stream};
use futures::{FutureExt, future::join_all};
use sovereign_envelope::{Config, Remote, UserId};
use std::{fs, process::Command, sync::atomic::Ordering::Relaxed};
use tokio::{sync::watch, time::sleep};

async fn cut_off(node: &Relay, wire: &watch::Sender<Wire>) {
    wire.send_replace(Wire::Cut);
    eventually("the node notices", || !node.hub().is_in_cluster()).await;
}

/// Returns when the node has had time to write back what it wants to.
async fn reconnect(node: &Relay, wire: &watch::Sender<Wire>) {
    wire.send_replace(Wire::Whole);
    eventually("the node is back", || node.hub().is_in_cluster()).await;
    sleep(2 * SECOND).await;
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_node_on_a_leader_that_is_cut_off_stops_saying_that_it_is_in_the_cluster() {
    let nats = Nats::start(3).await;
    let nodes = [nats.node(0).await, nats.node(1).await, nats.node(2).await];
    let leader = nats.leader(0).await;
    nats.set_routes(leader, Wire::Frozen);
    let majority = nodes[(leader + 1) % 3].hub();
    retry("the others go on", async || majority.revoke_session("s").await.is_ok()).await;
    assert!(!nodes[leader].hub().is_in_cluster());
    nats.set_routes(leader, Wire::Whole);
    eventually("it is back", || nodes[leader].hub().is_in_cluster()).await;
    assert_eq!(refusal(&nodes[leader], "ada/s").await, Some(1005));
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_flood_at_a_node_that_is_cut_off_shortens_no_ban() {
    let nats = Nats::start(1).await;
    let (a, (b, wire)) = (nats.node(0).await, nats.remote_node().await);
    let mut flooder = b.pipe().logged_in("eve/s").await;
    cut_off(&b, &wire).await;
    a.hub().ban(UserId::from("eve"), 3600 * SECOND).await.unwrap();
    flooder.write(&binary(&heartbeat("")).repeat(400)).await;
    flooder.rest().await;
    reconnect(&b, &wire).await;
    for node in [&a, &b, &nats.node(0).await] {
        assert_eq!(refusal(node, "eve/again").await, Some(3004));
    }
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn an_unconfirmed_lift_is_only_for_the_record_that_it_meant() {
    let nats = Nats::start(1).await;
    let (a, (b, wire)) = (nats.node(0).await, nats.remote_node().await);
    for user in ["meant", "again"] {
        b.hub().disable_account(user).await.unwrap();
    }
    cut_off(&b, &wire).await;
    // So the lift has the later stamp, as it would have from a clock that is ahead.
    a.hub().disable_account("again").await.unwrap();
    for user in ["meant", "again"] {
        assert!(b.hub().enable_account(user).await.is_err());
    }
    reconnect(&b, &wire).await;
    for node in [&a, &b, &nats.node(0).await] {
        retry("it is lifted", async || refusal(node, "meant/s").await.is_none()).await;
        assert_eq!(refusal(node, "again/s").await, Some(2004));
    }
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn the_permissions_in_the_docs_are_enough() {
    let (docs, folder) = (include_str!("../../docs/cluster.md"), tempfile::tempdir().unwrap());
    let start = docs.find("authorization {").unwrap();
    fs::write(folder.path().join("conf"), docs[start..].split("```").next().unwrap()).unwrap();
    let mut command = Command::new("nats-server");
    command
        .args(["-js", "-a", "127.0.0.1", "-p", "-1", "-sd", ".", "-c", "conf"])
        .current_dir(&folder);
    let broker = Process::spawn(&mut command);
    let address = broker.logged("Listening for client connections on ").await;
    let [a, b] = [(); 2].map(|()| Relay::new(Config::builder()));
    for node in [&a, &b] {
        let options =
            async_nats::ConnectOptions::with_user_and_password("relay".into(), "change-me".into());
        node.hub()
            .join_cluster(options.connect(&address).await.unwrap(), "production")
            .await
            .unwrap();
        assert!(node.hub().is_in_cluster());
    }
    let mut client = b.pipe().logged_in("ada/s").await;
    assert_eq!(a.hub().send("ada", notice("hi")).await.unwrap().remote, Remote::Queued);
    assert!(a.hub().send("bob", notice("")).await.unwrap().is_offline());
    assert_eq!(client.notice("").await, "hi");
    a.hub().revoke_session("s").await.unwrap();
    client.fatal(1005, "", 4004).await;
    assert!(!broker.log().contains("Violation"), "{}", broker.log());
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_call_that_is_dropped_takes_effect_everywhere_and_undoes_no_later_one() {
    let nats = Nats::start(1).await;
    let (a, b) = (nats.node(0).await, nats.node(0).await);
    assert!(a.hub().revoke_session("s").now_or_never().is_none());
    assert!(a.hub().disable_account("bob").now_or_never().is_none());
    a.hub().enable_account("bob").await.unwrap();
    retry("the other node has it", async || refusal(&b, "ada/s").await == Some(1005)).await;
    assert_eq!(refusal(&b, "bob/t").await, None);
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_full_bucket_of_bans_holds_up_no_revocation() {
    let nats = Nats::start(1).await;
    let config = stream::Config {
        name: format!("KV_{PREFIX}-bans"),
        subjects: vec![format!("$KV.{PREFIX}-bans.>")],
        max_bytes: 1000,
        discard: stream::DiscardPolicy::New,
        ..Default::default()
    };
    jetstream::new(nats.client(0).await).create_stream(config).await.unwrap();
    let (a, (b, wire)) = (nats.node(0).await, nats.remote_node().await);
    cut_off(&b, &wire).await;
    for number in 0..500 {
        assert!(b.hub().ban(UserId::from(number.to_string()), 3600 * SECOND).await.is_err());
        assert!(number % 25 > 0 || b.hub().revoke_session(number.to_string()).await.is_err());
    }
    wire.send_replace(Wire::Whole);
    for session in (0..500).step_by(25) {
        retry("it is revoked", async || refusal(&a, &format!("ada/{session}")).await == Some(1005))
            .await;
    }
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn no_call_fails_for_contending_with_others() {
    let nats = Nats::start(3).await;
    let nodes = [nats.node(0).await, nats.node(1).await, nats.node(2).await];
    let contend = async |caller: usize| {
        for _ in 0..25 {
            nodes[caller % 3].hub().disable_account("ada").await.unwrap();
            nodes[caller % 3].hub().enable_account("ada").await.unwrap();
        }
    };
    join_all((0..8).map(contend)).await;
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn logins_share_their_checks_and_a_change_rereads_nothing() {
    let nats = Nats::start(1).await;
    let (link, node) = (nats.client(0).await, Relay::new(Config::builder()));
    node.hub().join_cluster(link.clone(), PREFIX).await.unwrap();
    for session in 0..1000 {
        node.hub().revoke_session(session.to_string()).await.unwrap();
    }
    assert!(nats.revocations(0).await.get(key("999")).await.unwrap().is_some());
    let before = link.statistics().in_messages.load(Relaxed);
    node.hub().disable_account("ada").await.unwrap();
    node.hub().enable_account("ada").await.unwrap();
    let log_in = async |user: u32| node.pipe().logged_in(&format!("user-{user}/new")).await;
    let _clients = join_all((0..3000).map(log_in)).await;
    assert!(node.hub().is_in_cluster());
    sleep(1500 * MS).await;
    let answers = link.statistics().in_messages.load(Relaxed) - before;
    assert!(answers < 500, "{answers}");
}
