//! What the gateway keeps on a relay's behalf: pushes, sockets and the state file.

use crate::{
    client::{Client, Endpoint},
    frames::*,
    gateway::{gateway_command, start},
    harness::{Process, eventually},
    scripted_upstream::Upstream,
};
use prost::Message;
use sovereign_envelope::proto::{self, MessageType};
use std::{fs, path::Path};

const KEEP: [&str; 2] = ["--redeliver", "1h"];
const FIXTURE: &str = include_str!("../data/gateway-state-v1.jsonl");

/// A client, and the upstream's end of its link.
struct Link {
    client: Client,
    relay: Client,
}

impl Link {
    async fn log_in(upstream: &mut Upstream, gateway: &Endpoint, user: &str) -> Self {
        let mut link = Self::ask(upstream, gateway, user).await;
        let _: proto::AuthSuccess = link.client.expect(MessageType::AuthSuccess, "in").await;
        link
    }

    /// The upstream grants the login, whatever the gateway makes of that.
    async fn ask(upstream: &mut Upstream, gateway: &Endpoint, user: &str) -> Self {
        let mut link = Self::begin_login(upstream, gateway, user).await;
        link.grant_login(user).await;
        link
    }

    async fn begin_login(upstream: &mut Upstream, gateway: &Endpoint, user: &str) -> Self {
        let (client, relay) = upstream.link(gateway).await;
        let mut link = Self { client, relay };
        link.client.send(&login("in", user)).await;
        link.relay.masked_frame().await;
        link
    }

    async fn grant_login(&mut self, user: &str) {
        let (user_id, session_token) = (user.into(), "secret-token".into());
        let success = proto::AuthSuccess { user_id, session_token, ..Default::default() };
        self.send_down(&envelope(MessageType::AuthSuccess, "in", &success.encode_to_vec())).await;
    }

    async fn send_down(&mut self, envelope: &[u8]) {
        let mut header = header(FIN | BINARY, envelope.len() as u64);
        header[1] &= 0x7f;
        self.relay.write(&[&header[..header.len() - 4], envelope].concat()).await;
    }

    async fn push(&mut self, id: &str, bytes: usize) {
        let (message_id, encrypted_payload) = (id.into(), vec![0; bytes].into());
        let push = proto::MessageReceive { message_id, encrypted_payload, ..Default::default() };
        self.send_down(&envelope(MessageType::MessageReceive, "", &push.encode_to_vec())).await;
    }

    async fn reads(&mut self, ids: &[&str]) {
        for id in ids {
            let push: proto::MessageReceive =
                self.client.expect(MessageType::MessageReceive, "").await;
            assert_eq!(push.message_id, *id);
        }
    }

    /// Returns when the ack has passed the gateway.
    async fn acknowledge(&mut self, id: &str) {
        let ack = proto::MessageAck { message_id: id.into() }.encode_to_vec();
        self.client.send(&envelope(MessageType::MessageAck, "", &ack)).await;
        while self.relay.masked_frame().await.0 != BINARY {}
    }

    async fn has_no_more(&mut self) {
        self.push("last", 0).await;
        self.reads(&["last"]).await;
    }
}

/// Answers the gateway's pings. Returns when it closes the socket.
async fn until_closed(relay: &mut Client) {
    loop {
        match relay.masked_frame().await {
            (PING, payload) => {
                relay.write(&[&[FIN | PONG, payload.len() as u8], &*payload].concat()).await;
            }
            (CLOSE, _) => return relay.write(&[FIN | CLOSE, 0]).await,
            _ => {}
        }
    }
}

async fn stop(mut process: Process) {
    process.signal("TERM");
    eventually("it exits", || process.child.try_wait().unwrap().is_some()).await;
    assert!(process.child.wait().unwrap().success(), "{}", process.log());
}

fn with_state(path: &Path) -> Vec<&str> {
    [&KEEP[..], &["--state-file", path.to_str().unwrap()]].concat()
}

#[tokio::test]
async fn what_has_no_ack_comes_again_in_order_and_only_to_its_user() {
    let mut upstream = Upstream::start(401).await;
    let (_process, gateway) = start(&upstream.endpoint, &KEEP);
    let mut ada = Link::log_in(&mut upstream, &gateway, "ada").await;
    for id in ["1", "2", "3"] {
        ada.push(id, 10).await;
    }
    ada.reads(&["1", "2", "3"]).await;
    ada.acknowledge("1").await;
    ada.client = gateway.dial().await.unwrap();
    assert_eq!(ada.relay.masked_frame().await, (PING, b"drain".to_vec()));
    ada.push("after it has gone", 10).await;
    ada.relay.write(b"\x8a\x05drain").await;
    until_closed(&mut ada.relay).await;

    Link::log_in(&mut upstream, &gateway, "bob").await.has_no_more().await;
    let mut ada = Link::log_in(&mut upstream, &gateway, "ada").await;
    ada.reads(&["2", "3", "after it has gone"]).await;
    ada.has_no_more().await;
}

#[tokio::test]
async fn a_backlog_before_the_logins_answer_is_kept_even_if_no_queue_holds_it() {
    let mut upstream = Upstream::start(401).await;
    let flags = [&KEEP[..], &["--max-queued-bytes", "256KiB"]].concat();
    let (_process, gateway) = start(&upstream.endpoint, &flags);
    let ids: Vec<_> = (0..20).map(|number| number.to_string()).collect();
    let mut ada = Link::begin_login(&mut upstream, &gateway, "ada").await;
    for id in &ids {
        ada.push(id, 50_000).await;
    }
    ada.grant_login("ada").await;
    ada.client = gateway.dial().await.unwrap();
    until_closed(&mut ada.relay).await;

    let mut ada = Link::log_in(&mut upstream, &gateway, "ada").await;
    for id in &ids {
        ada.reads(&[id]).await;
        ada.acknowledge(id).await;
    }
    ada.has_no_more().await;
}

#[tokio::test]
async fn a_welcome_is_kept_until_the_client_has_read_past_it() {
    let mut upstream = Upstream::start(401).await;
    let (_process, gateway) = start(&upstream.endpoint, &KEEP);
    let mut ada = Link::log_in(&mut upstream, &gateway, "ada").await;
    ada.send_down(&envelope(MessageType::MlsWelcomeReceive, "", b"")).await;
    let _: proto::MlsWelcomeReceive = ada.client.expect(MessageType::MlsWelcomeReceive, "").await;
    ada.client.write(&frame(FIN | CLOSE, b"")).await;
    until_closed(&mut ada.relay).await;

    let mut ada = Link::log_in(&mut upstream, &gateway, "ada").await;
    let _: proto::MlsWelcomeReceive = ada.client.expect(MessageType::MlsWelcomeReceive, "").await;
    let (opcode, payload) = ada.client.frame().await;
    assert_eq!(opcode & 0x0f, PING);
    ada.client.write(&[frame(FIN | PONG, &payload), frame(FIN | CLOSE, b"")].concat()).await;
    until_closed(&mut ada.relay).await;
    Link::log_in(&mut upstream, &gateway, "ada").await.has_no_more().await;
}

#[tokio::test]
async fn an_old_socket_stays_open_for_the_new_one_until_too_many_do() {
    let mut upstream = Upstream::start(401).await;
    let (_process, gateway) = start(&upstream.endpoint, &["--one-socket-per-user"]);
    let (mut live, mut old) = (Link::log_in(&mut upstream, &gateway, "ada").await, Vec::new());
    for count in 1..=9 {
        let newer = Link::log_in(&mut upstream, &gateway, "ada").await;
        let Link { mut relay, .. } = std::mem::replace(&mut live, newer);
        old.push(tokio::spawn(async move { until_closed(&mut relay).await }));
        if count == 8 {
            tokio::time::sleep(crate::harness::SECOND).await;
            assert!(!old.iter().any(|socket| socket.is_finished()));
            live.has_no_more().await;
        }
    }
    let Link { mut client, mut relay } = live;
    tokio::join!(client.fatal(9003, "", 4006), until_closed(&mut relay));
    futures::future::try_join_all(old).await.unwrap();
}

#[tokio::test]
async fn the_state_file_carries_pushes_and_bans_over_a_restart() {
    let (mut upstream, folder) = (Upstream::start(401).await, tempfile::tempdir().unwrap());
    let path = folder.path().join("state");
    fs::write(&path, FIXTURE).unwrap();
    let (process, gateway) = start(&upstream.endpoint, &with_state(&path));
    let mut bob = Link::log_in(&mut upstream, &gateway, "bob").await;
    bob.push("unread", 10).await;
    bob.reads(&["unread"]).await;
    // Neither the client nor the upstream answers the shutdown.
    stop(process).await;
    assert!(!fs::read_to_string(&path).unwrap().contains("secret"));
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o777, 0o600);

    let (_process, gateway) = start(&upstream.endpoint, &with_state(&path));
    Link::log_in(&mut upstream, &gateway, "bob").await.reads(&["unread"]).await;
    let mut ada = Link::log_in(&mut upstream, &gateway, "ada").await;
    ada.reads(&["m1"]).await;
    assert_eq!(ada.client.envelope().await.r#type(), MessageType::MlsWelcomeReceive);
    Link::ask(&mut upstream, &gateway, "eve").await.client.auth_error(3004, "in").await;
}

#[tokio::test]
async fn a_damaged_state_file_is_set_aside_and_an_unusable_one_stops_the_start() {
    let (upstream, folder) = (Upstream::start(401).await, tempfile::tempdir().unwrap());
    let path = folder.path().join("state");
    let damaged = FIXTURE.replace("ada", "bob");
    fs::write(&path, &damaged).unwrap();
    let (process, _) = start(&upstream.endpoint, &with_state(&path));
    process.logged("set aside").await;
    drop(process);
    let files = fs::read_dir(&folder).unwrap().map(|file| file.unwrap().path());
    assert_eq!(files.filter(|file| fs::read_to_string(file).unwrap() == damaged).count(), 1);

    let newer = FIXTURE.replace("\"version\":1", "\"version\":2");
    fs::write(&path, &newer).unwrap();
    for (path, cause) in [(&path, "version 2"), (&folder.path().join("no/state"), "cannot write")] {
        let mut command = gateway_command(&with_state(path));
        command.args(["--upstream", &upstream.endpoint.url(), "--listen", "127.0.0.1:0"]);
        let output = command.output().unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success() && log.lines().count() == 1 && log.contains(cause),
            "{log}"
        );
    }
    assert_eq!(fs::read_to_string(&path).unwrap(), newer);
}

#[tokio::test]
async fn beyond_the_bound_the_heaviest_users_oldest_go() {
    let mut upstream = Upstream::start(401).await;
    let flags = [&KEEP[..], &["--memory-budget", "1MiB"]].concat();
    let (process, gateway) = start(&upstream.endpoint, &flags);
    let mut light = Link::log_in(&mut upstream, &gateway, "light").await;
    light.push("oldest of all", 10).await;
    light.reads(&["oldest of all"]).await;
    let mut heavy = Link::log_in(&mut upstream, &gateway, "heavy").await;
    for number in 0..20 {
        heavy.push(&number.to_string(), 50_000).await;
    }
    heavy.client = gateway.dial().await.unwrap();
    until_closed(&mut heavy.relay).await;
    process.logged("dropped messages that were kept").await;

    light.client.write(&frame(FIN | CLOSE, b"")).await;
    until_closed(&mut light.relay).await;
    Link::log_in(&mut upstream, &gateway, "light").await.reads(&["oldest of all"]).await;
    Link::log_in(&mut upstream, &gateway, "heavy").await.reads(&["10", "11"]).await;
}
