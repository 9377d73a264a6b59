//! `sovereign-echo` as an operator runs it.

use crate::{
    client::{Endpoint, Identity},
    frames::*,
    harness::{Process, echo_command, eventually, start_binary},
};
use sovereign_envelope::proto::{self, MessageType};
use std::process::Command;

const UNLIMITED: [&str; 4] = ["--rate", "10000000", "--burst", "10000000"];

fn start(flags: &[&str]) -> (Process, Endpoint) {
    start_binary(echo_command(flags))
}

#[tokio::test]
async fn it_echoes_bytes_and_rehearses_errors() {
    let (_process, server) = start(&UNLIMITED);
    let mut client = server.connect().await;
    let with_unknown_field = envelope(1, "r", b"\xf8\x01\x05\x0a\x01x");
    client.send(&with_unknown_field).await;
    assert_eq!(client.frame().await.1, with_unknown_field);
    for (asked, code, wait) in [
        ("3004", 3004, 1000),
        ("DB0204", 4002, 0),
        ("7101", 7101, 0),
        ("1234", 3001, 0),
        ("", 3001, 0),
    ] {
        client.send(&post("r", &format!("error:{asked}"))).await;
        assert_eq!(client.error(code, "r").await.retry_after_ms, wait);
    }
    client.send(&post("r", "error:2004")).await;
    client.fatal(2004, "r", 4005).await;
    assert_eq!(server.http("GET /healthz", &[]).await.status, 200);
    assert_eq!(server.http("GET /nowhere", &[]).await.refusal(), (404, 3005));
}

#[test]
fn a_mistake_gives_one_line_and_a_failure() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    for (flags, cause) in [
        (&["--listen", &taken][..], "cannot listen on"),
        (&["--listen", "8080"], "cannot listen on 8080"),
        (&["--metrics", &taken, "--listen", "127.0.0.1:0"], "cannot listen on"),
        (&["--rate", "0"], "rate"),
        (&["--burst", "0"], "burst"),
        (&["--address-burst", "5"], "--address-rate"),
        (&["--user-rate", "0"], "user_rate"),
        (&["--memory-budget", "much"], "--memory-budget"),
        (&["--memory-budget", "512"], "memory_budget"),
        (&["--pace", "10"], "--pace"),
        (&["--max-envelope-bytes", "5"], "max_envelope_bytes"),
        (&["--idle-timeout", "soon"], "--idle-timeout"),
        (&["--workers", "0"], "--workers"),
        (&["--log", "loud"], "--log"),
        (&["--trusted-proxy", "nginx"], "trusted_proxy"),
        (&["--tls-cert", "a.pem"], "--tls-key"),
        (&["--tls-cert", "a.pem", "--tls-key", "b.pem"], "a.pem"),
        (&["--colour"], "--colour"),
        (&["explain", "nothing"], "nothing"),
        (&["explain", "5999"], "5000 to 5999 are Sovereign's MLS errors"),
        (&["explain", "12"], "no range"),
    ] {
        let output = echo_command(flags).output().unwrap();
        let text = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && output.stdout.is_empty(), "{flags:?}");
        assert!(text.lines().count() == 1 && text.contains(cause), "{text}");
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_signal_tells_every_client_and_exits_0() {
    for signal in ["TERM", "INT"] {
        let (mut process, server) = start(&[]);
        let clients = [server.connect().await, server.connect().await];
        process.signal(signal);
        for mut client in clients {
            client.fatal(9003, "", 4006).await;
        }
        assert!(process.child.wait().unwrap().success());
    }
}

#[cfg(unix)]
#[tokio::test]
async fn sighup_reloads_a_good_certificate_and_ignores_a_bad_one() {
    let (old, new, file) =
        (Identity::generate(), Identity::generate(), tempfile::NamedTempFile::new().unwrap());
    let path = file.path().to_str().unwrap();
    std::fs::write(path, format!("{}{}", old.certificate_pem, old.key_pem)).unwrap();
    let (process, server) = start(&["--tls-cert", path, "--tls-key", path]);
    let [trusts_old, trusts_new] =
        [&old, &new].map(|identity| Endpoint { tls: Some(identity.connector.clone()), ..server });

    std::fs::write(path, format!("{}{}", new.certificate_pem, old.key_pem)).unwrap();
    process.signal("HUP");
    process.logged("keeping the old certificate").await;
    let mut early = trusts_old.connect().await;

    std::fs::write(path, format!("{}{}", new.certificate_pem, new.key_pem)).unwrap();
    process.signal("HUP");
    process.logged("reloaded the certificate").await;
    trusts_new.connect().await.alive().await;
    assert!(trusts_old.dial().await.is_err());
    early.alive().await;
}

#[cfg(unix)]
#[tokio::test]
async fn it_raises_the_descriptor_limit_and_recovers_from_running_out() {
    let mut limited = Command::new("sh");
    limited.args([
        "-c",
        "ulimit -Sn 30 && ulimit -Hn 60 && exec \"$0\"",
        env!("CARGO_BIN_EXE_sovereign-echo"),
    ]);
    let (process, server) = start_binary(limited);
    assert!(process.logged("too few file descriptors").await.contains("limit=60"));
    let (mut first, mut crowd) = (server.connect().await, Vec::new());
    for _ in 0..80 {
        crowd.push(server.dial().await.unwrap());
    }
    process.logged("cannot accept a connection").await;
    first.alive().await;
    drop(crowd);
    server.connect().await.alive().await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn an_oversized_message_takes_no_memory() {
    let (process, server) = start(&["--workers", "1"]);
    let peak_kib = || process.status_kib("VmHWM");
    let mut client = server.connect().await;
    client.alive().await;
    let before = peak_kib();
    for fragment in [15 << 20, 1000] {
        client.write(&fragments(BINARY, &sized("big", 15 << 20), fragment).concat()).await;
        client.error(3003, "big").await;
    }
    let after = peak_kib();
    assert!(after < before + 2048, "from {before} KiB to {after}");
}

#[tokio::test]
async fn a_flood_does_not_flood_the_log_and_no_secret_reaches_it() {
    let (process, server) =
        start(&[&UNLIMITED[..], &["--log", "trace", "--log-format", "json"]].concat());
    let (_, mut client) =
        server.request("GET /ws?token=secret", &[("Authorization", "secret")]).await;
    client
        .write(
            &[
                binary(&login("r", "secret")),
                binary(&envelope(999, "a\nb", b"secret")).repeat(5000),
            ]
            .concat(),
        )
        .await;
    for _ in 0..5001 {
        client.envelope().await;
    }
    drop(client);
    eventually("the close is logged", || process.log().contains("ConnectionLost")).await;
    let log = process.log();
    assert!(log.lines().count() < 1000 && !log.contains("secret"), "{log}");
    let last: serde_json::Value =
        serde_json::from_str(log.lines().rfind(|line| line.contains("3002")).unwrap()).unwrap();
    assert_eq!(last["span"]["address"], "127.0.0.1");
    assert_eq!(
        (&last["fields"]["request_id"], &last["fields"]["type"]),
        (&r"a\nb".into(), &999.into())
    );
}

#[tokio::test]
async fn metrics_count_with_bounded_labels() {
    let (_process, server) = start(&[]);
    let (mut client, _idle) = (server.connect().await, server.connect().await);
    client
        .write(
            &[binary(b"\xff"), binary(&post("r", "c")), frame(FIN | CLOSE, &3777u16.to_be_bytes())]
                .concat(),
        )
        .await;
    client.rest().await;
    let mut revoked = server.connect().await;
    revoked.send(&post("r", "error:1005")).await;
    revoked.rest().await;
    let lines = [
        "sovereign_connections_total 3\n",
        "sovereign_connections 3\n",
        "sovereign_connections_opened_total 3\n",
        "sovereign_open_connections 3\n",
        "sovereign_memory_evictions_total 0\n",
        "sovereign_memory_held_bytes 0\n",
        "sovereign_errors_total{code=\"3005\"} 1\n",
        "sovereign_closes_total{code=\"4004\"} 1\n",
        "sovereign_closes_total{code=\"other\"} 1\n",
        "sovereign_messages_total{direction=\"in\"} 3\n",
        "sovereign_messages_total{direction=\"out\"} 3\n",
        "sovereign_bytes_total{direction=\"in\"} 64\n",
        "sovereign_handler_seconds_count 2\n",
    ];
    // A client can have its answer before the thread that wrote it has counted it.
    let deadline = tokio::time::Instant::now() + std::time::Duration::from_secs(4);
    while let page = server.http("GET /metrics", &[]).await.body
        && let Some(line) = lines.iter().find(|line| !page.contains(*line))
    {
        assert!(tokio::time::Instant::now() < deadline, "{line} is not in {page}");
    }
}

#[tokio::test]
async fn metrics_and_the_playground_can_be_moved_or_turned_off() {
    let (process, server) = start(&["--metrics", "127.0.0.1:0"]);
    let address =
        process.logged("metrics at http://").await.trim_end_matches("/metrics").parse().unwrap();
    assert!(
        Endpoint { address, tls: None }
            .http("GET /metrics", &[])
            .await
            .body
            .contains("sovereign_connections")
    );
    assert_eq!(server.http("GET /metrics", &[]).await.status, 404);
    assert_eq!(process.logged("playground at ").await, format!("http://{}/", server.address));
    assert!(
        server.http("GET /", &[]).await.headers["content-security-policy"]
            .starts_with("default-src 'none'")
    );

    let (_process, server) = start(&["--metrics", "off", "--no-playground"]);
    for line in ["GET /metrics", "GET /", "GET /playground/app.js"] {
        assert_eq!(server.http(line, &[]).await.status, 404);
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_stopped_process_blames_no_client() {
    let (process, server) = start(&["--idle-timeout", "2s"]);
    let mut client = server.connect().await;
    client.alive().await;
    process.signal("STOP");
    for _ in 0..30 {
        client.send(&post("m", "c")).await;
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    process.signal("CONT");
    for _ in 0..30 {
        client.echo("m").await;
    }
}

#[tokio::test]
async fn every_login_is_granted_and_a_token_names_its_user() {
    let (_process, server) = start(&["--login", "any"]);
    let log_in = async |username: &str| {
        let mut client = server.connect().await;
        client.send(&login("r", username)).await;
        let success: proto::AuthSuccess = client.expect(MessageType::AuthSuccess, "r").await;
        assert!(!success.session_token.is_empty() && !success.user_id.is_empty());
        success
    };
    let mut users = std::collections::HashSet::new();
    for username in ["ada", "", "", &"long".repeat(16_000)] {
        let first = log_in(username).await;
        assert_eq!(log_in(&first.session_token).await.user_id, first.user_id);
        assert!(users.insert(first.user_id));
    }

    let mut client = server.connect().await;
    client.send(&post("early", "c")).await;
    client.error(3002, "early").await;
    client.send(&login("r", "error:1001")).await;
    client.auth_error(1001, "r").await;
    client.send(&envelope(MessageType::AuthRegisterRequest, "r", b"")).await;
    let new: proto::AuthRegisterSuccess =
        client.expect(MessageType::AuthRegisterSuccess, "r").await;
    assert_eq!(log_in(&new.session_token).await.user_id, new.user_id);
    client.send(&post("m", "c")).await;
    client.echo("m").await;
}

/// Its uplink stalls for 8 s while it sends ten messages a second and a heartbeat.
#[tokio::test]
async fn the_traffic_of_sovereigns_app_is_served_whole() {
    let (_process, server) = start(&["--login", "any", "--pace", "10s"]);
    let mut client = server.connect().await.logged_in("").await;
    let upload = binary(&envelope(MessageType::MlsKeyPackageUpload, "key", b""));
    let ack = binary(&envelope(MessageType::MessageAck, "ack", b""));
    let posts = binary(&post("m", "c")).repeat(80);
    client
        .write(&[upload.repeat(5), ack.repeat(500), posts, binary(&heartbeat("beat"))].concat())
        .await;
    let mut ids = Vec::new();
    for _ in 0..586 {
        let (id, error) = client.outcome().await;
        assert_eq!(error, None);
        ids.push(id);
    }
    ids.retain(|id| id != "beat");
    assert_eq!(ids, [vec!["key"; 5], vec!["ack"; 500], vec!["m"; 80]].concat());
}

#[test]
fn explain_gives_the_fatal_form_too() {
    let text = crate::harness::echo_output(&["explain", "3004"]);
    assert!(text.contains("Fatal:       no") && text.contains("close code 4007"), "{text}");
}

#[tokio::test]
async fn an_empty_variable_is_unset_and_a_bad_one_spares_the_subcommands() {
    let help = crate::harness::echo_output(&["--help"]);
    let variables: Vec<_> =
        help.split("[env: ").skip(1).filter_map(|rest| rest.split('=').next()).collect();
    assert!(variables.len() > 20);
    let mut command = echo_command(&[]);
    command.envs(variables.iter().map(|name| (name, "")));
    let (process, server) = start_binary(command);
    server.connect().await.alive().await;
    process.logged("opened").await;

    for subcommand in [&["explain", "3004"][..], &["catalog"]] {
        let output =
            echo_command(subcommand).envs(variables.iter().map(|name| (name, "?"))).output();
        assert!(output.unwrap().status.success());
    }
}

#[cfg(unix)]
#[tokio::test]
async fn the_first_signal_drains_and_the_second_ends_it_at_once() {
    let (mut process, server) = start(&["--drain-delay", "1h"]);
    let mut client = server.connect().await;
    assert_eq!(server.http("GET /readyz", &[]).await.status, 200);
    process.signal("TERM");
    process.logged("draining").await;
    assert_eq!(server.http("GET /readyz", &[]).await.refusal(), (503, 9003));
    assert_eq!(server.http("GET /healthz", &[]).await.status, 200);
    client.alive().await;
    server.connect().await.alive().await;
    process.signal("INT");
    assert_eq!(process.child.wait().unwrap().code(), Some(1));
}

#[cfg(unix)]
#[tokio::test]
async fn a_log_that_nobody_reads_is_dropped_and_counted_and_holds_nothing_up() {
    use std::{
        io::Write,
        os::{fd::OwnedFd, unix::net::UnixStream},
    };
    let (_never_read, mut log) = UnixStream::pair().unwrap();
    log.set_nonblocking(true).unwrap();
    while log.write(&[0; 512]).is_ok() {}
    log.set_nonblocking(false).unwrap();
    let mut command =
        echo_command(&["--listen", "127.0.0.1:0", "--workers", "1", "--log", "debug"]);
    let mut process = Process::spawn_with_log(&mut command, OwnedFd::from(log).into());
    let server = Endpoint {
        address: process.first_line().split('/').nth(2).unwrap().parse().unwrap(),
        tls: None,
    };

    // Each of these is a line at the debug level, which has no budget.
    for _ in 0..1500 {
        server.dial().await.unwrap().write(b"GET /").await;
    }
    server.connect().await.alive().await;
    let page = server.http("GET /metrics", &[]).await.body;
    let dropped =
        page.lines().find_map(|line| line.strip_prefix("sovereign_log_lines_dropped_total "));
    assert!(dropped.unwrap().parse::<u32>().unwrap() > 0);
    process.signal("TERM");
    eventually("it exits", || {
        process.child.try_wait().unwrap().is_some_and(|status| status.success())
    })
    .await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn memory_comes_back_when_a_crowd_has_gone() {
    let (process, server) = start(&UNLIMITED);
    let (before, mut crowd, mut staying) = (process.status_kib("VmRSS"), Vec::new(), Vec::new());
    for _ in 0..100 {
        let mut client = server.connect().await;
        client.write(&binary(&sized("m", 60_000)).repeat(20)).await;
        crowd.push(client);
        staying.push(server.connect().await);
    }
    eventually("the crowd holds much", || process.status_kib("VmRSS") > before + 48 * 1024).await;
    drop(crowd);
    eventually("it is given back", || process.status_kib("VmRSS") < before + 32 * 1024).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_log_names_the_budget_and_warns_of_one_that_cannot_fit() {
    let (process, _) = start(&[]);
    assert!(process.logged("the memory budget is").await.contains("by default"));
    let (process, _) = start(&["--memory-budget", "900TiB"]);
    process.logged("cannot hold a memory budget of 900.0 TiB").await;
}
