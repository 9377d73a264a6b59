//! The same contract on real sockets: stand-alone, over TLS and inside axum.

use crate::{
    client::upgrade_request,
    frames::*,
    harness::{Front, Relay, eventually, no_login, unlimited},
};
use sovereign_envelope::{CloseCode, Config, DisconnectReason, Rate, catalog::ENTRIES};

macro_rules! on_every_front {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use super::Front;
            #[tokio::test]
            async fn stand_alone() { super::$test(Front::StandAlone).await }
            #[tokio::test]
            async fn tls() { super::$test(Front::Tls).await }
            #[tokio::test]
            async fn axum() { super::$test(Front::Axum).await }
        }
    )*};
}

on_every_front!(
    upgrades,
    refusals,
    admission_hook,
    frames_sent_with_the_request_are_served,
    connection_limit,
    bad_input_keeps_the_connection,
    size_limit,
    flood_is_limited_then_fatal,
    every_catalog_error,
    fatal_error_reaches_a_client_that_is_still_sending,
    websocket_rules,
    login_and_revocation,
    shutdown_waits_for_clients,
);

async fn upgrades(front: Front) {
    let server = Relay::new(no_login()).listen(front).await;
    let (answer, _) = server
        .request("GET /ws?token=x", &[("Sec-WebSocket-Protocol", "other, sovereign.v1")])
        .await;
    assert_eq!((answer.status, &*answer.headers["sec-websocket-protocol"]), (101, "sovereign.v1"));
    assert_eq!(answer.headers["sec-websocket-accept"], "s3pPLMBiTxaQ9kYGzzhZRbK+xOo=");
    let (answer, mut client) = server
        .request("GET /ws", &[("Sec-WebSocket-Protocol", ""), ("Upgrade", "WebSocket")])
        .await;
    assert_eq!((answer.status, answer.headers.get("sec-websocket-protocol")), (101, None));
    client.alive().await;
}

async fn refusals(front: Front) {
    let server = Relay::new(no_login().allowed_origin("https://chat.example")).listen(front).await;
    for (line, change, status) in [
        ("GET /ws", ("Sec-WebSocket-Protocol", "sovereign.v2"), 400),
        ("GET /ws", ("Sec-WebSocket-Key", "short"), 400),
        ("GET /ws", ("Sec-WebSocket-Key", ""), 400),
        ("GET /ws", ("Upgrade", ""), 426),
        ("GET /ws", ("Connection", ""), 426),
        ("GET /ws", ("Sec-WebSocket-Version", "8"), 426),
        ("GET /ws", ("Origin", "https://chat.example.evil"), 403),
        ("POST /ws", ("Origin", ""), 405),
    ] {
        assert_eq!(server.request(line, &[change]).await.0.refusal(), (status, 3005), "{change:?}");
    }
    assert_eq!(server.request("GET /other", &[]).await.0.status, 404);
    server.connect_with(&[("Origin", "https://Chat.example")]).await.alive().await;
    server.connect().await.alive().await;
}

async fn admission_hook(front: Front) {
    let relay = Relay::new(no_login());
    let server = relay.listen(front).await;
    assert_eq!(server.request("GET /ws", &[("X-Script", "deny")]).await.0.refusal(), (403, 2003));
    let (answer, _) = server.request("GET /ws", &[("X-Script", "panic")]).await;
    assert_eq!((answer.refusal(), answer.body.contains("secret")), ((500, 9001), false));
    assert_eq!((relay.hub().counts().connections, relay.seen()), (0, vec![]));
    let (_, mut client) = server.request("GET /ws?a=b", &[("X-Script", "describe")]).await;
    assert_eq!(client.notice("").await, "127.0.0.1 /ws?a=b");
}

async fn frames_sent_with_the_request_are_served(front: Front) {
    let mut client = Relay::new(no_login()).listen(front).await.dial().await.unwrap();
    client
        .write(
            &[upgrade_request("GET /ws", &[]).into_bytes(), binary(&post("early", "c"))].concat(),
        )
        .await;
    assert_eq!(client.answer().await.status, 101);
    client.echo("early").await;
    client.alive().await;
}

async fn connection_limit(front: Front) {
    let relay = Relay::new(no_login().max_connections(2));
    let server = relay.listen(front).await;
    let (first, mut second) = (server.connect().await, server.connect().await);
    let (answer, _) = server.request("GET /ws", &[]).await;
    assert_eq!(answer.refusal(), (503, 9003));
    assert!((1..=10).contains(&answer.headers["retry-after"].parse().unwrap()));
    drop(first);
    eventually("one connection is gone", || relay.hub().counts().connections == 1).await;
    server.connect().await.alive().await;
    second.alive().await;
}

async fn bad_input_keeps_the_connection(front: Front) {
    let mut client = Relay::new(unlimited()).listen(front).await.connect().await;
    for (bytes, code, id) in [
        (binary(&envelope(20, "a", b"\x0a\x7f")), 3001, "a"),
        (binary(&envelope(999, "b", b"")), 3002, "b"),
        (binary(b""), 3002, ""),
        (binary(b"\xff\xff\xff"), 3005, ""),
        (frame(FIN | TEXT, b"hello"), 3005, ""),
    ] {
        client.write(&bytes).await;
        client.error(code, id).await;
        client.alive().await;
    }
}

async fn size_limit(front: Front) {
    let mut client = Relay::new(unlimited()).listen(front).await.connect().await;
    client.send(&sized("fits", 65_536)).await;
    client.echo("fits").await;
    for (size, fragment) in [(65_537, 65_537), (65_537, 65_536), (120_000, 3), (16 << 20, 16 << 20)]
    {
        let oversized = fragments(BINARY, &sized("over", size), fragment).concat();
        client
            .write(&[binary(&post("before", "c")), oversized, binary(&post("after", "c"))].concat())
            .await;
        client.echo("before").await;
        assert!(client.error(3003, "over").await.message.contains("65536"));
        client.echo("after").await;
    }
    client.write(&header(FIN | BINARY, (16 << 20) + 1)).await;
    client.fatal(3003, "", 1009).await;
}

async fn flood_is_limited_then_fatal(front: Front) {
    let server = Relay::new(no_login().rate(Rate::per_minute(1, 1))).listen(front).await;
    let mut client = server.connect().await;
    client.write(&binary(&post("m", "c")).repeat(400)).await;
    client.echo("m").await;
    for _ in 0..299 {
        client.error(3004, "m").await;
    }
    assert_eq!(client.fatal(3004, "m", 4007).await.retry_after_ms, 60_000);
    // Loopback is never banned.
    server.connect().await.alive().await;
}

async fn every_catalog_error(front: Front) {
    let server = Relay::new(no_login()).listen(front).await;
    for code in ENTRIES[..27].iter().map(|entry| entry.code.get()) {
        let mut client = server.connect().await;
        client.send(&post("r", &format!("error:{code}"))).await;
        match code {
            1002 | 1005 => _ = client.fatal(code, "r", 4004).await,
            2004 => _ = client.fatal(code, "r", 4005).await,
            9003 => _ = client.fatal(code, "r", 4006).await,
            _ => {
                client.error(code, "r").await;
                client.alive().await;
            }
        }
    }
}

async fn fatal_error_reaches_a_client_that_is_still_sending(front: Front) {
    let relay = Relay::new(unlimited());
    let server = relay.listen(front).await;
    let bytes =
        [binary(&post("r", "error:1005")), binary(&sized("late", 60_000)).repeat(150)].concat();
    for _ in 0..3 {
        let mut client = server.connect().await;
        client.write(&bytes).await;
        client.fatal(1005, "r", 4004).await;
    }
    assert_eq!(relay.posts(), ["error:1005"; 3]);
}

async fn websocket_rules(front: Front) {
    let relay = Relay::new(no_login());
    let server = relay.listen(front).await;
    let mut client = server.connect().await;
    client
        .write(
            &[
                frame(FIN | PING, b"abc"),
                binary(&post("last", "c")),
                frame(FIN | CLOSE, b"\x03\xe8"),
            ]
            .concat(),
        )
        .await;
    assert_eq!(client.frame().await, (PONG, b"abc".to_vec()));
    client.echo("last").await;
    client.closed(1000).await;
    drop(client);
    assert_eq!(relay.endings().await, [DisconnectReason::ClientClosed(Some(CloseCode::NORMAL))]);

    let mut client = server.connect().await;
    client.write(b"\x82\x01x").await;
    client.closed(1002).await;
}

async fn login_and_revocation(front: Front) {
    let relay = Relay::new(Config::builder());
    let mut client = relay.listen(front).await.connect().await;
    client.send(&post("early", "c")).await;
    client.error(3002, "early").await;
    let mut client = client.logged_in("ada/s1").await;
    relay.hub().revoke_session("s1").await.unwrap();
    client.fatal(1005, "", 4004).await;
}

async fn shutdown_waits_for_clients(front: Front) {
    let relay = Relay::new(no_login());
    let server = relay.listen(front).await;
    let (mut client, stopping) = (server.connect().await, relay.server.clone());
    let shutdown = tokio::spawn(async move { stopping.shutdown().await });
    client.fatal(9003, "", 4006).await;
    let (answer, _) = server.request("GET /ws", &[]).await;
    assert_eq!((answer.refusal(), answer.headers.contains_key("retry-after")), ((503, 9003), true));
    assert!(!shutdown.is_finished());
    drop(client);
    shutdown.await.unwrap();
    assert_eq!(relay.hub().counts().connections, 0);
    assert_eq!(relay.endings().await, [DisconnectReason::Shutdown]);
}
