//! Several nodes on a real NATS server.

use crate::{
    client::Client,
    frames::*,
    harness::{MS, Process, Relay, SECOND, eventually, service},
    nats::{Wire, breakable_path},
    script::{notice, numbered},
};
use async_nats::ConnectOptions;
use futures::StreamExt;
use sovereign_envelope::{
    Config, ConfigBuilder, JoinError, RawMessage, Remote, SanctionError, UserId,
};
use std::{net::IpAddr, process::Command, sync::atomic::Ordering::Relaxed};
use tokio::time::sleep;

fn fresh_prefix() -> String {
    use std::hash::{BuildHasher, RandomState};
    format!("test-{:x}", RandomState::new().hash_one(0))
}

async fn nats(address: &str) -> async_nats::Client {
    ConnectOptions::new()
        .retry_on_initial_connect()
        .reconnect_delay_callback(|_| 50 * MS)
        .connect(address)
        .await
        .unwrap()
}

async fn node_with(config: ConfigBuilder, client: async_nats::Client, prefix: &str) -> Relay {
    let relay = Relay::new(config);
    relay.hub().join_cluster(client, prefix).await.unwrap();
    relay
}

async fn node(address: &str, prefix: &str) -> Relay {
    node_with(Config::builder(), nats(address).await, prefix).await
}

async fn three_nodes() -> [Relay; 3] {
    let (address, prefix) = (service("TEST_NATS"), fresh_prefix());
    let nodes = [
        node(&address, &prefix).await,
        node(&address, &prefix).await,
        node(&address, &prefix).await,
    ];
    assert!(nodes.iter().all(|node| node.hub().is_in_cluster()));
    nodes
}

async fn remote(from: &Relay, user: &str, text: &str) -> Remote {
    from.hub().send(user, notice(text)).await.unwrap().remote
}

async fn refused(node: &Relay, username: &str, code: i32) {
    let mut client = node.pipe();
    client.send(&login("r", username)).await;
    client.auth_error(code, "r").await;
}

/// Waits until `node` has applied all that `from` has issued among the revocations.
async fn settle(from: &Relay, node: &Relay) {
    let marker = fresh_prefix();
    let mut client = node.pipe().logged_in(&format!("marker/{marker}")).await;
    from.hub().revoke_session(marker).await.unwrap();
    client.fatal(1005, "", 4004).await;
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn pushes_find_the_user_in_order_and_say_what_is_known() {
    let [a, b, c] = three_nodes().await;
    assert!(a.hub().send("ada", notice("early")).await.unwrap().is_offline());
    let mut on_b = b.pipe().logged_in("ada/b").await;
    assert_eq!(remote(&a, "ada", "first").await, Remote::Queued);
    assert_eq!(on_b.notice("").await, "first");

    let (mut on_a, mut on_c) =
        (a.pipe().logged_in("ada/a").await, c.pipe().logged_in("ada/c").await);
    for number in 0..300 {
        let delivery = a.hub().send("ada", numbered(number)).await.unwrap();
        assert_eq!((delivery.queued, delivery.remote), (1, Remote::Unconfirmed));
    }
    for client in [&mut on_a, &mut on_b, &mut on_c] {
        for number in 0..300 {
            assert_eq!(client.notice("").await, number.to_string());
        }
        client.alive().await;
    }

    let id = c.hub().connections_of("ada")[0];
    let outcomes = a
        .hub()
        .send_many([id.into(), sovereign_envelope::Recipient::User("bob".into())], notice("one"))
        .await
        .unwrap();
    assert_eq!([outcomes[0].remote, outcomes[1].remote], [Remote::Queued, Remote::Nobody]);
    assert_eq!(on_c.notice("").await, "one");
    drop((on_a, on_b, on_c));
    for node in [&a, &b, &c] {
        node.endings().await;
    }
    assert!(a.hub().send(id, notice("gone")).await.unwrap().is_offline());
    assert_eq!(remote(&a, "ada", "gone").await, Remote::Nobody);
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_full_queue_on_another_node_is_reported_or_waited_for() {
    let [a, b, _] = three_nodes().await;
    let (mut client, mut next) = (b.pipe().logged_in("ada/s").await, 0);
    while a.hub().send("ada", numbered(next)).await.unwrap().remote != Remote::Full {
        next += 1;
    }
    let sender = async {
        for number in next..5000 {
            assert!(a.hub().send_waiting("ada", numbered(number)).await.unwrap().is_queued());
        }
    };
    let reader = async {
        sleep(200 * MS).await;
        for number in 0..5000 {
            assert_eq!(client.notice("").await, number.to_string());
        }
    };
    tokio::join!(sender, reader);
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn ids_stay_data_and_pushes_go_only_where_the_user_is() {
    let (address, prefix) = (service("TEST_NATS"), fresh_prefix());
    let bystanders_link = nats(&address).await;
    let (a, b) = (node(&address, &prefix).await, node(&address, &prefix).await);
    let bystander = node_with(Config::builder(), bystanders_link.clone(), &prefix).await;
    let mut other_user = bystander.pipe().logged_in("a.b/other").await;
    let mut other_deployment = node(&address, &fresh_prefix()).await.pipe().logged_in("*/*").await;
    let bytes_before = bystanders_link.statistics().in_bytes.load(Relaxed);
    for id in ["*", ">", "a.*", "a b\r\nPUB x 0", "zoë 名", "", &"long".repeat(2000)] {
        let mut client = b.pipe().logged_in(&format!("{id}/{id}")).await;
        for _ in 0..5 {
            assert_eq!(remote(&a, id, &"x".repeat(60_000)).await, Remote::Queued);
            client.notice("").await;
        }
        a.hub().revoke_session(id).await.unwrap();
        client.fatal(1005, "", 4004).await;
    }
    assert!(bystanders_link.statistics().in_bytes.load(Relaxed) - bytes_before < 300_000);
    other_user.alive().await;
    other_deployment.alive().await;
    assert_eq!(
        Relay::new(Config::builder()).hub().join_cluster(bystanders_link.clone(), "a.b").await,
        Err(JoinError::BadPrefix)
    );
    assert_eq!(a.hub().join_cluster(bystanders_link, "again").await, Err(JoinError::TooLate));
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn sanctions_and_their_lifting_reach_every_node() {
    let [a, b, c] = three_nodes().await;
    let (mut on_b, mut on_c) =
        (b.pipe().logged_in("ada/b").await, c.pipe().logged_in("ada/c").await);
    a.hub().revoke_session("b").await.unwrap();
    on_b.fatal(1005, "", 4004).await;
    on_c.alive().await;
    a.hub().disable_account("ada").await.unwrap();
    on_c.fatal(2004, "", 4005).await;
    c.hub().enable_account("ada").await.unwrap();
    settle(&c, &b).await;
    let mut again = b.pipe().logged_in("ada/new").await;

    let mut flooder = a.pipe().logged_in("ada/flood").await;
    flooder.write(&binary(&heartbeat("")).repeat(400)).await;
    again.fatal(3004, "", 4007).await;

    let address: IpAddr = "192.0.2.1".parse().unwrap();
    let (mut stranger, mut witness) =
        (c.pipe_from("192.0.2.1"), c.pipe().logged_in("witness/w").await);
    a.hub().ban(address, 60 * SECOND).await.unwrap();
    stranger.fatal(3004, "", 4007).await;
    a.hub().unban(address).await.unwrap();
    a.hub().ban(UserId::from("witness"), 60 * SECOND).await.unwrap();
    witness.fatal(3004, "", 4007).await;
    c.pipe_from("192.0.2.1").alive().await;
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_node_that_was_cut_off_or_starts_later_catches_up() {
    for fault in [Wire::Cut, Wire::Frozen] {
        let ((path, wire), address, prefix) =
            (breakable_path(service("TEST_NATS")).await, service("TEST_NATS"), fresh_prefix());
        let (a, b) = (node(&address, &prefix).await, node(&path, &prefix).await);
        let mut revoked = b.pipe().logged_in("ada/s").await;
        let mut before_disabling = b.pipe().logged_in("bob/old").await;
        wire.send_replace(fault);
        eventually("the node notices", || !b.hub().is_in_cluster()).await;

        a.hub().revoke_session("s").await.unwrap();
        a.hub().disable_account("bob").await.unwrap();
        a.hub().enable_account("bob").await.unwrap();
        a.hub().disable_account("eve").await.unwrap();
        a.hub().ban(UserId::from("carol"), 50 * MS).await.unwrap();
        let mut after_enabling = b.pipe().logged_in("bob/new").await;
        let mut ban_is_over = b.pipe().logged_in("carol/c").await;
        revoked.alive().await;
        sleep(60 * MS).await;

        wire.send_replace(Wire::Whole);
        revoked.fatal(1005, "", 4004).await;
        before_disabling.fatal(2004, "", 4005).await;
        eventually("the node catches up", || b.hub().is_in_cluster()).await;
        after_enabling.alive().await;
        ban_is_over.alive().await;

        let late = node(&address, &prefix).await;
        refused(&late, "ada/s", 1005).await;
        refused(&late, "eve/e", 2004).await;
        late.pipe().logged_in("bob/newer").await;
    }
}

async fn pushed_eventually(from: &Relay, user: &str, client: &mut Client) {
    for _ in 0..600 {
        if remote(from, user, "back").await == Remote::Queued {
            return assert_eq!(client.notice("").await, "back");
        }
        sleep(50 * MS).await;
    }
    panic!("pushes did not recover");
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn local_traffic_goes_on_through_a_broker_restart() {
    let folder = tempfile::tempdir().unwrap();
    let broker_on = |port: &str| {
        Process::spawn(
            Command::new("nats-server")
                .args(["-js", "-a", "127.0.0.1", "-p", port, "-sd"])
                .arg(folder.path()),
        )
    };
    let broker = broker_on("-1");
    let address = broker.logged("Listening for client connections on ").await;
    let (a, b) = (node(&address, "restart").await, node(&address, "restart").await);
    let (mut here, mut there) =
        (a.pipe().logged_in("ada/a").await, b.pipe().logged_in("bob/b").await);
    a.hub().revoke_session("before").await.unwrap();

    drop(broker);
    eventually("both notice", || !a.hub().is_in_cluster() && !b.hub().is_in_cluster()).await;
    assert_eq!(remote(&a, "bob", "lost").await, Remote::Unreachable);
    assert_eq!(remote(&a, "ada", "local").await, Remote::Unreachable);
    assert_eq!(here.notice("").await, "local");
    assert!(matches!(a.hub().revoke_session("a").await, Err(SanctionError::NotStored(_))));
    here.fatal(1005, "", 4004).await;
    let mut newcomer = b.pipe().logged_in("carol/c").await;
    let started_in_the_outage = node(&address, "restart").await;

    let _broker = broker_on(address.rsplit(':').next().unwrap());
    eventually("all recover", || {
        [&a, &b, &started_in_the_outage].iter().all(|node| node.hub().is_in_cluster())
    })
    .await;
    pushed_eventually(&a, "bob", &mut there).await;
    pushed_eventually(&a, "carol", &mut newcomer).await;
    refused(&started_in_the_outage, "x/before", 1005).await;
    a.hub().revoke_session("b").await.unwrap();
    there.fatal(1005, "", 4004).await;
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn records_expire_and_foreign_ones_are_skipped() {
    let (client, prefix) = (nats(&service("TEST_NATS")).await, fresh_prefix());
    let config = Config::builder().sanction_lifetime(SECOND).ban_duration(SECOND);
    let (a, b) = (
        node_with(config.clone(), client.clone(), &prefix).await,
        node_with(config, client.clone(), &prefix).await,
    );
    let bucket = async_nats::jetstream::new(client)
        .get_key_value(format!("{prefix}-revocations"))
        .await
        .unwrap();
    bucket.put("session.x", r#"{"version":2}"#.into()).await.unwrap();
    bucket.delete("session.x").await.unwrap();
    settle(&a, &b).await;
    for _ in 0..300 {
        if bucket.keys().await.unwrap().next().await.is_none() {
            return eventually("the node forgets too", || {
                b.hub().counts().sanctions == 0 && b.hub().is_in_cluster()
            })
            .await;
        }
        sleep(100 * MS).await;
    }
    panic!("the record did not expire");
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_push_over_the_brokers_payload_limit_fails_alone() {
    let (client, prefix, config) = (
        nats(&service("TEST_NATS")).await,
        fresh_prefix(),
        Config::builder().max_envelope_bytes(2 << 20),
    );
    let (a, b) = (
        node_with(config.clone(), client.clone(), &prefix).await,
        node_with(config, client.clone(), &prefix).await,
    );
    let _client = b.pipe().logged_in("ada/s").await;
    assert_eq!(client.max_payload(), 1 << 20);
    for (len, outcome) in [(1 << 20, Remote::Unreachable), ((1 << 20) - 100, Remote::Queued)] {
        assert_eq!(
            a.hub().send("ada", RawMessage::new(21, vec![0; len])).await.unwrap().remote,
            outcome
        );
    }
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn any_node_can_tell_whether_a_user_is_online() {
    use sovereign_envelope::Presence::{Offline, Online, Unknown};
    let ((path, wire), prefix) = (breakable_path(service("TEST_NATS")).await, fresh_prefix());
    let (a, b) = (node(&path, &prefix).await, node(&service("TEST_NATS"), &prefix).await);
    let mut client = b.pipe().logged_in("ada/s").await;
    assert_eq!([a.hub().presence("ada").await, b.hub().presence("ada").await], [Online; 2]);
    assert_eq!(a.hub().presence("bob").await, Offline);
    client.alive().await;
    wire.send_replace(Wire::Frozen);
    assert_eq!(a.hub().presence("ada").await, Unknown);
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_connection_on_another_node_can_be_closed() {
    let error = sovereign_envelope::catalog::Entry::relay(8002, "AppTooOld", 400, "Update the app")
        .fatal(4901);
    let [a, b, _] = three_nodes().await;
    let mut client = b.pipe().logged_in("ada/s").await;
    let id = b.hub().connections_of("ada")[0];
    assert!(a.hub().close_connection(id, error).await.is_queued());
    assert_eq!(client.fatal(8002, "", 4901).await.message, "Update the app");
    assert!(a.hub().close_connection(id, error).await.is_offline());
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_push_from_any_node_can_leave_out_one_device() {
    let [a, b, c] = three_nodes().await;
    let (mut sender, mut other) =
        (a.pipe().logged_in("ada/a").await, b.pipe().logged_in("ada/b").await);
    let to =
        sovereign_envelope::Recipient::UserExcept("ada".into(), a.hub().connections_of("ada")[0]);
    for node in [&a, &b, &c] {
        node.hub().send(to.clone(), notice("others")).await.unwrap();
        assert_eq!(other.notice("").await, "others");
    }
    sender.alive().await;
}
