//! The gateway as RFC 6455's client and RFC 9110's gateway.

use crate::{
    client::Endpoint,
    frames::*,
    gateway::{gateway_command, start},
    harness::{MS, SECOND, start_binary},
    scripted_upstream::Upstream,
};
use std::{sync::atomic::Ordering::Relaxed, time::SystemTime};
use tokio::{io::AsyncReadExt, time::timeout};

#[tokio::test]
async fn headers_pass_in_both_directions_unless_they_are_for_one_hop_or_forged() {
    let mut upstream = Upstream::start(401).await;
    let sent = [
        ("Host", "chat.example"),
        ("User-Agent", "app/1"),
        ("Via", "1.1 cdn"),
        ("Connection", "Upgrade, Cookie"),
        ("Cookie", "for=one-hop"),
        ("X-Forwarded-Host", "public.example"),
        ("X-Forwarded-Proto", "https"),
        ("Forwarded", "for=192.0.2.1"),
        ("Sec-WebSocket-Extensions", "permessage-deflate"),
    ];
    let own_host = upstream.endpoint.address.to_string();
    for (flags, expected) in [
        (&[][..], ["chat.example", "chat.example", "http"]),
        (&["--upstream-host", "upstream"], [&own_host, "chat.example", "http"]),
        (&["--trusted-proxy", "127.0.0.1"], ["public.example", "public.example", "https"]),
    ] {
        let (_process, gateway) = start(&upstream.endpoint, flags);
        let relay = async {
            let request = upstream.request().await;
            let headers = request.headers.clone();
            let more = "\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\nKeep-Alive: max=1\r\n\r\n";
            (headers, request.answer(|good| good.replace("\r\n\r\n", more)).await)
        };
        let ((answer, _client), (seen, _socket)) =
            tokio::join!(gateway.request("GET /ws", &sent), relay);
        assert_eq!(
            ["host", "x-forwarded-host", "x-forwarded-proto"].map(|name| &seen[name]),
            expected
        );
        assert!(
            seen["user-agent"] == "app/1"
                && seen["via"].starts_with("1.1 cdn\n1.1 sovereign-gateway")
        );
        assert!(
            ["cookie", "forwarded", "sec-websocket-extensions"]
                .iter()
                .all(|name| !seen.contains_key(*name))
        );
        assert_eq!((answer.status, &*answer.headers["set-cookie"]), (101, "a=1\nb=2"));
        assert!(answer.headers.contains_key("via") && !answer.headers.contains_key("keep-alive"));
    }
}

#[tokio::test]
async fn a_refused_probe_locks_nobody_out_and_readyz_makes_none() {
    for status in [302, 400, 404, 500, 503] {
        let mut upstream = Upstream::start(status).await;
        let (_process, gateway) = start(&upstream.endpoint, &[]);
        upstream.link(&gateway).await.0.alive().await;
        let before = upstream.probes.load(Relaxed);
        let (_client, _socket) = upstream.link(&gateway).await;
        for _ in 0..50 {
            assert_eq!(gateway.http("GET /readyz", &[]).await.status, 200, "{status}");
        }
        assert!(upstream.probes.load(Relaxed) <= before + 3);
    }
}

#[tokio::test]
async fn a_stopped_relay_is_noticed_without_any_traffic() {
    let mut upstream = Upstream::start(401).await;
    let (process, gateway) = start(&upstream.endpoint, &[]);
    let _link = upstream.link(&gateway).await;
    drop(upstream);
    process.logged("the upstream is down").await;
    assert_eq!(gateway.http("GET /readyz", &[]).await.status, 503);
}

#[tokio::test]
async fn a_loop_is_refused_at_the_start_or_found_by_via() {
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    for (listen, host) in [("127.0.0.1", "127.0.0.1"), ("0.0.0.0", "localhost")] {
        let flags =
            [format!("--listen={listen}:{port}"), format!("--upstream=ws://{host}:{port}/ws")];
        let output = gateway_command(&[&flags[0], &flags[1]]).output().unwrap();
        assert!(
            !output.status.success()
                && String::from_utf8_lossy(&output.stderr).contains("own address")
        );
    }
    let second = Endpoint { address: ([127, 0, 0, 1], port).into(), tls: None };
    let (process, first) = start(&second, &[]);
    let _second = start(&first, &["--listen", &second.address.to_string()]);
    while !process.log().contains("leads back to this gateway") {
        assert_eq!(first.request("GET /ws", &[]).await.0.refusal(), (503, 9003));
    }
}

#[tokio::test]
async fn the_upstreams_answer_is_held_to_the_rfc() {
    let mut upstream = Upstream::start(401).await;
    let (_process, gateway) = start(&upstream.endpoint, &[]);
    let in_an_hour = httpdate::fmt_http_date(SystemTime::now() + 3600 * SECOND);
    let busy = format!("429 Busy\r\nContent-Length: 0\r\nRetry-After: {in_an_hour}\r\nX: ");
    for (from, to, status) in [
        ("Upgrade: websocket\r\n", "", 503),
        ("Connection: Upgrade\r\n", "", 503),
        ("sovereign.v1", "chat", 503),
        ("Accept: ", "Accept: x", 503),
        ("Go\r\n", "Go\r\nSec-WebSocket-Extensions: permessage-deflate\r\n", 503),
        ("Sec-WebSocket-Protocol: sovereign.v1\r\n", "", 101),
        ("HTTP/1.1", "HTTP/1.1 103 Hints\r\nLink: </a>\r\n\r\nHTTP/1.1", 101),
        ("101 ", &busy, 429),
    ] {
        let relay = async { upstream.request().await.answer(|good| good.replace(from, to)).await };
        let ((answer, _), _socket) = tokio::join!(gateway.request("GET /ws", &[]), relay);
        assert_eq!(answer.status, status, "{to}");
        assert!(
            status != 429
                || (3000..=3600).contains(&answer.headers["retry-after"].parse().unwrap())
        );
    }
}

#[tokio::test]
async fn a_close_is_answered_and_passed_on_and_the_upstream_hangs_up_first() {
    let mut upstream = Upstream::start(401).await;
    let (_process, gateway) = start(&upstream.endpoint, &[]);
    let unavailable = b"\x0f\xa6The server is shutting down or in maintenance";
    for (sent, answered, passed_on) in [
        (&b"\x88\x0c\x03\xe9restarting"[..], &b"\x03\xe9"[..], &b"\x03\xe9restarting"[..]),
        (b"\x88\x00", b"", unavailable),
        (b"\x82\x80mask", b"\x03\xea", unavailable),
        (b"\x88\x02\x03\xed", b"\x03\xea", unavailable),
        (b"\x81\x01\xff", b"\x03\xef", unavailable),
    ] {
        let (mut client, mut socket) = upstream.link(&gateway).await;
        socket.write(sent).await;
        assert_eq!(socket.masked_frame().await, (CLOSE, answered.into()));
        assert!(timeout(100 * MS, socket.stream.read_u8()).await.is_err(), "it has hung up");
        let mut last = client.frame().await;
        if last.0 == BINARY {
            last = client.frame().await;
        }
        assert_eq!(last, (CLOSE, passed_on.into()));
    }
}

#[tokio::test]
async fn a_fatal_error_during_a_login_is_an_auth_error() {
    let mut upstream = Upstream::start(401).await;
    let (_process, gateway) = start(&upstream.endpoint, &[]);
    for (last_words, code, close) in [(&b"\x88\x02\x0f\xa5"[..], 2004, 4005), (b"", 9003, 4006)] {
        let (mut client, mut socket) = upstream.link(&gateway).await;
        client.send(&login("in", "ada")).await;
        assert_eq!(socket.masked_frame().await, (BINARY, login("in", "ada")));
        socket.write(last_words).await;
        drop(socket);
        client.auth_error(code, "in").await;
        client.closed(close).await;
    }
}

#[tokio::test]
async fn a_value_means_the_same_everywhere_and_a_mistake_names_its_source() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let run = |text: &str, variable: Option<(&str, &str)>, flags: &[&str]| {
        std::fs::write(&file, text).unwrap();
        let mut command = gateway_command(flags);
        command.env("SOVEREIGN_CONFIG", file.path()).envs(variable);
        command
    };
    let upstream = "upstream = 'ws://127.0.0.1:1'\n";
    for (key, value) in [
        ("pace", "0s"),
        ("pace", "off"),
        ("rate", "5"),
        ("user_rate", "off"),
        ("close_on_text", "yes"),
        ("trusted_proxy", "::1, 10.0.0.1"),
    ] {
        let (variable, flag) = (
            format!("SOVEREIGN_{}", key.to_uppercase()),
            format!("--{}={value}", key.replace('_', "-")),
        );
        start_binary(run(&format!("{upstream}{key} = '{value}'"), None, &[]));
        start_binary(run(upstream, Some((&variable, value)), &[]));
        start_binary(run(upstream, None, &[&flag]));
    }
    for (text, variable, cause) in [
        ("upstraem = 'ws://127.0.0.1:1'", None, ": upstraem is not a setting"),
        ("upstream = 'relay'", None, ": upstream: expected a URL"),
        ("pace = nan", None, ": pace cannot be nan"),
        ("upstream_timeout = '1h'", None, ": upstream_timeout: invalid value"),
        ("max_connections = 0", None, ": max_connections: "),
        (upstream, Some(("SOVEREIGN_PACE", "nan")), "SOVEREIGN_PACE must be a time"),
        (upstream, Some(("SOVEREIGN_BURST", "0")), "SOVEREIGN_BURST: "),
        (upstream, Some(("SOVEREIGN_WORKERS", "0")), "SOVEREIGN_WORKERS: "),
    ] {
        let output = run(text, variable, &[]).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success() && said.lines().count() == 1 && said.contains(cause),
            "{said}"
        );
    }
    assert!(toml::from_str::<sovereign_envelope::Config>("pace = nan").is_err());
}

#[tokio::test]
async fn a_length_that_no_message_has_ends_the_link() {
    let mut upstream = Upstream::start(401).await;
    let (_process, gateway) = start(&upstream.endpoint, &[]);
    let frame = |first: u8, len: u64| [&[first, 127][..], &len.to_be_bytes()].concat();
    for bytes in [
        frame(FIN | BINARY, 1 << 63),
        frame(FIN | TEXT, u64::MAX),
        frame(FIN | BINARY, 1 << 62),
        [&[BINARY, 1, 0][..], &frame(FIN | CONTINUATION, u64::MAX)].concat(),
    ] {
        let (mut client, mut socket) = upstream.link(&gateway).await;
        socket.patience = 5 * SECOND;
        socket.write(&bytes).await;
        assert_eq!(socket.masked_frame().await, (CLOSE, 1002u16.to_be_bytes().into()));
        client.fatal(9003, "", 4006).await;
    }
}
