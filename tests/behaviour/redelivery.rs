//! What the gateway keeps on a relay's behalf: pushes and sockets. The simulation has the races.

use crate::{
    frames::*,
    gateway::start,
    scripted_link::{KEEP, Link, until_closed},
    scripted_upstream::Upstream,
};
use sovereign_envelope::proto::{self, MessageType};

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

#[tokio::test]
async fn at_a_bound_the_relay_is_stopped_at_once_and_the_client_works_its_backlog_off() {
    let mut upstream = Upstream::start(401).await;
    let (_process, gateway) =
        start(&upstream.endpoint, &[&KEEP[..], &["--memory-budget", "16MiB"]].concat());
    let mut ada = Link::log_in(&mut upstream, &gateway, "ada").await;
    let ids: Vec<_> = (0..120).map(|number| number.to_string()).collect();
    for id in &ids {
        ada.push(id, 60_000).await;
    }
    assert_eq!(ada.relay.masked_frame().await.0, CLOSE);
    ada.relay.write(&[FIN | CLOSE, 0]).await;
    ada.client.send(&post("r", "c")).await;
    let (mut read, mut refusal) = (0, None);
    while read < ids.len() {
        match ada.client.outcome().await {
            (_, None) => read += 1,
            (id, Some(error)) => refusal = Some((id, error.code, error.fatal)),
        }
    }
    assert_eq!(refusal, Some(("r".into(), 3004, false)));
    ada.client.closed(1008).await;
}

#[tokio::test]
async fn a_push_on_several_sockets_is_one_message_for_each_device() {
    let mut upstream = Upstream::start(401).await;
    let (_process, gateway) = start(&upstream.endpoint, &KEEP);
    let mut phone = Link::log_in(&mut upstream, &gateway, "ada").await;
    let mut tablet = Link::log_in(&mut upstream, &gateway, "ada").await;
    phone.push("1", 10).await;
    phone.reads(&["1"]).await;
    phone.acknowledge("1").await;
    tablet.push("1", 10).await;
    tablet.push("2", 10).await;
    tablet.reads(&["1", "2"]).await;
    phone.reads(&["2"]).await;
    Link::log_in(&mut upstream, &gateway, "ada").await.reads(&["2"]).await;
}

#[tokio::test]
async fn without_redelivery_a_state_file_keeps_no_socket_open_for_a_client_that_has_gone() {
    let (mut upstream, folder) = (Upstream::start(401).await, tempfile::tempdir().unwrap());
    let path = folder.path().join("state.db");
    let (_process, gateway) = start(&upstream.endpoint, &["--state-file", path.to_str().unwrap()]);
    let mut ada = Link::log_in(&mut upstream, &gateway, "ada").await;
    ada.client.write(&frame(FIN | CLOSE, b"")).await;
    // It does not wait for the answer to its ping.
    ada.relay.patience = 20 * crate::harness::SECOND;
    while ada.relay.masked_frame().await.0 != CLOSE {}
}
