//! The list of problems, in the API, the metrics and the log.

use crate::{
    admin::{ADMIN, HERE, admin_of, call, get},
    frames::envelope,
    gateway::start,
    harness::{MS, Process, echo_command, start_binary},
    scripted_link::Link,
    scripted_upstream::Upstream,
};
use prost::Message;
use sovereign_envelope::proto::{self, MessageType};
use std::{fs, path::Path};
use tokio::time::{sleep, timeout};

/// Waits until these are all the problems, and returns the metrics.
pub async fn has_problems(process: &Process, expected: &[&str]) -> String {
    let (admin, mut listed) = (admin_of(process).await, Vec::new());
    let wait = timeout(30_000 * MS, async {
        loop {
            listed = get(&admin, "/api/status").await["problems"].as_array().unwrap().clone();
            if listed.iter().map(|problem| &problem["kind"]).eq(expected) {
                return;
            }
            sleep(50 * MS).await;
        }
    });
    assert!(wait.await.is_ok(), "{listed:?}");
    let metrics = call(&admin, "GET /metrics", HERE, "").await.body;
    assert_eq!(
        metrics
            .lines()
            .filter(|line| line.starts_with("sovereign_problems") && line.ends_with(" 1"))
            .count(),
        expected.len()
    );
    for (kind, problem) in expected.iter().zip(listed) {
        assert!(metrics.contains(&format!("sovereign_problems{{kind=\"{kind}\"}} 1")));
        assert!(["cause", "since", "advice"].iter().all(|field| problem[field].is_string()));
        process.logged(&format!("there is a problem kind=\"{kind}\"")).await;
    }
    metrics
}

/// Writes `cert.pem` and `key.pem`, for a certificate that ends so many days from now.
pub fn write_certificate(folder: &Path, days: i32) {
    let (mut params, key) =
        (rcgen::CertificateParams::default(), rcgen::KeyPair::generate().unwrap());
    params.not_after = rcgen::date_time_ymd(1970, 1, 1) + std::time::UNIX_EPOCH.elapsed().unwrap();
    match 86_400_000 * days.unsigned_abs() as u64 {
        millis if days < 0 => params.not_after -= std::time::Duration::from_millis(millis),
        millis => params.not_after += std::time::Duration::from_millis(millis),
    }
    fs::write(folder.join("cert.pem"), params.self_signed(&key).unwrap().pem()).unwrap();
    fs::write(folder.join("key.pem"), key.serialize_pem()).unwrap();
}

#[tokio::test]
async fn a_relay_that_refuses_every_handshake_is_a_problem_but_clients_are_still_tried() {
    for status in [404, 500] {
        let mut upstream = Upstream::start(status).await;
        let (process, gateway) = start(&upstream.endpoint, &ADMIN);
        has_problems(&process, &["upstream_refuses"]).await;
        assert_eq!(gateway.http("GET /readyz", &[]).await.status, 200);
        let _link = upstream.link(&gateway).await;
        has_problems(&process, &[]).await;
    }
}

#[tokio::test]
async fn a_frozen_relay_is_a_problem_until_it_thaws() {
    let (relay, upstream) = start_binary(echo_command(&[]));
    let (process, gateway) = start(&upstream, &ADMIN);
    let _client = gateway.connect().await;
    relay.signal("STOP");
    has_problems(&process, &["upstream_down"]).await;
    relay.signal("CONT");
    has_problems(&process, &[]).await;
    process.logged("a problem is over").await;
}

#[tokio::test]
async fn the_relays_failures_and_lost_messages_are_problems() {
    let mut upstream = Upstream::start(401).await;
    let (process, gateway) =
        start(&upstream.endpoint, &[&ADMIN[..], &["--redeliver", "1s"]].concat());
    let mut link = Link::log_in(&mut upstream, &gateway, "ada").await;
    let metrics = has_problems(&process, &[]).await;
    let version = concat!("sovereign_build_info{version=\"", env!("CARGO_PKG_VERSION"), "\"} 1");
    assert!(
        metrics.contains(version)
            && metrics.contains("sovereign_upstream_errors_total{code=\"9001\"} 0")
    );
    for (code, problems) in [(4001, &[][..]), (9001, &["upstream_errors"])] {
        link.send_down(&envelope(
            MessageType::Error,
            "r",
            &proto::Error { code, ..Default::default() }.encode_to_vec(),
        ))
        .await;
        link.client.error(code, "r").await;
        let counted = format!("sovereign_upstream_errors_total{{code=\"{code}\"}} 1");
        assert!(has_problems(&process, problems).await.contains(&counted));
    }
    link.push("m1", 1).await;
    has_problems(&process, &["upstream_errors", "messages_dropped"]).await;
}

#[tokio::test]
async fn a_certificate_is_a_problem_near_its_end_and_after_it() {
    let folder = tempfile::tempdir().unwrap();
    write_certificate(folder.path(), -1);
    let mut command =
        echo_command(&[&ADMIN[..], &["--tls-cert", "cert.pem", "--tls-key", "key.pem"]].concat());
    command.current_dir(&folder);
    let (process, _) = start_binary(command);
    has_problems(&process, &["certificate_invalid"]).await;
    for (days, problems) in [(5, &["certificate_ending"][..]), (60, &[])] {
        write_certificate(folder.path(), days);
        process.signal("HUP");
        has_problems(&process, problems).await;
    }
    fs::write(folder.path().join("key.pem"), "").unwrap();
    process.signal("HUP");
    has_problems(&process, &["certificate_not_reloaded"]).await;
}

#[tokio::test]
async fn a_failed_reload_and_a_full_server_are_problems() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let (process, server) = start_binary(echo_command(
        &[&ADMIN[..], &["--config", file.path().to_str().unwrap()]].concat(),
    ));
    let _client = server.connect().await;
    for (text, problems) in [
        ("burst = 'many'", &["reload_failed"][..]),
        ("max_connections = 1", &["connections_full"]),
        ("", &[]),
    ] {
        fs::write(&file, text).unwrap();
        process.signal("HUP");
        has_problems(&process, problems).await;
    }
}

#[tokio::test]
async fn memory_that_is_short_is_a_problem() {
    let (process, server) =
        start_binary(echo_command(&[&ADMIN[..], &["--memory-budget", "1MiB"]].concat()));
    let mut hoarders = Vec::new();
    for _ in 0..8 {
        let mut client = server.connect().await;
        client.write(&[crate::frames::header(0x82, 60_000), vec![0; 50_000]].concat()).await;
        hoarders.push(client);
    }
    has_problems(&process, &["memory_short"]).await;
}
