//! The `client` feature.

use crate::{
    client::Identity,
    harness::{Front, MS, Relay, SECOND, assert_took, code, command, log_in, no_login},
    script::notice,
};
use futures::future::join_all;
use sovereign_envelope::{
    CloseCode, Config, DisconnectReason, Listener, RawMessage, Tls, TlsRoots,
    catalog::Retry,
    client::{Client, ClientError, ClientOptions},
    proto::{MessageSend, PresenceNotify},
};
use tokio::{
    net::TcpListener,
    time::{Instant, sleep},
};

#[tokio::test(start_paused = true)]
async fn replies_find_their_requests_in_any_order_and_the_rest_is_received() {
    let relay = Relay::new(Config::builder());
    let client = relay.server.client().await.unwrap();
    assert_eq!(code(log_in(&client, "error:1001").await), Some(1001));
    log_in(&client, "ada/s/racing").await.unwrap();
    let (late, soon, failed) = tokio::join!(
        client.request::<PresenceNotify>(command("later")),
        client.request::<MessageSend>(command("c")),
        client.request::<MessageSend>(command("error:4001")),
    );
    assert_eq!(
        (late.unwrap(), soon.unwrap(), code(failed)),
        (notice("late"), command("c"), Some(4001))
    );
    assert_eq!(client.receive::<PresenceNotify>().await.unwrap(), notice("early"));
    assert!(matches!(
        client.request::<PresenceNotify>(command("c")).await,
        Err(ClientError::Unexpected(_))
    ));
    client.send_bytes("\u{ff}").await.unwrap();
    assert_eq!(code(client.receive::<RawMessage>().await), Some(3005));
}

#[tokio::test(start_paused = true)]
async fn a_request_times_out_and_heartbeats_keep_the_connection() {
    let relay = Relay::new(no_login());
    let client = relay.server.client_with(ClientOptions::new().timeout(SECOND)).await.unwrap();
    let silent = relay.server.client_with(ClientOptions::new().heartbeat(None)).await.unwrap();
    let start = Instant::now();
    assert!(matches!(
        client.request::<MessageSend>(command("sleep:2000")).await,
        Err(ClientError::Timeout)
    ));
    assert_took(start, SECOND);
    sleep(200 * SECOND).await;
    assert_eq!(silent.closed().await.code(), Some(CloseCode::IDLE));
    client.request::<MessageSend>(command("c")).await.unwrap();
    drop(client);
    assert_eq!(relay.endings().await[1], DisconnectReason::ClientClosed(Some(CloseCode::NORMAL)));
}

#[tokio::test(start_paused = true)]
async fn the_end_of_a_connection_says_what_to_do() {
    let relay = Relay::new(Config::builder());
    let [revoked, maintained] =
        [relay.server.client().await.unwrap(), relay.server.client().await.unwrap()];
    log_in(&revoked, "ada/s").await.unwrap();
    relay.hub().revoke_session("s").await.unwrap();
    assert_eq!(code(revoked.receive::<RawMessage>().await), Some(1005));
    assert_eq!(code(revoked.request::<RawMessage>(command("c")).await), Some(1005));
    assert_eq!(revoked.closed().await.reconnect(), Retry::AfterLogin);

    relay.hub().start_maintenance(Some(60 * SECOND));
    let closed = maintained.closed().await;
    assert_eq!(
        (closed.code(), closed.retry_after()),
        (Some(CloseCode::UNAVAILABLE), Some(60 * SECOND))
    );
    assert!(closed.advice().starts_with("Reconnect"));
    let Err(ClientError::Server(refusal)) = relay.server.client().await else { panic!() };
    assert_eq!((refusal.code().get(), refusal.retry_after()), (9003, Some(60 * SECOND)));
    relay.hub().end_maintenance();
    assert_eq!(
        code(relay.server.client_with(ClientOptions::new().header("x-script", "deny")).await),
        Some(2003)
    );
}

#[tokio::test(start_paused = true)]
async fn it_can_wait_out_3004s_without_earning_a_ban() {
    let relay = Relay::new(no_login());
    for (resend, served) in [(false, 10), (true, 200)] {
        let client =
            relay.server.client_with(ClientOptions::new().resend_after_3004(resend)).await.unwrap();
        let outcomes =
            join_all((0..200).map(|_| client.request::<MessageSend>(command("c")))).await;
        assert_eq!(outcomes.iter().filter(|outcome| outcome.is_ok()).count(), served);
    }
}

#[tokio::test(start_paused = true)]
async fn unreceived_pushes_are_bounded_and_none_is_lost() {
    let relay = Relay::new(Config::builder());
    let client = relay.server.client_with(ClientOptions::new().max_pushes(4)).await.unwrap();
    log_in(&client, "ada/s").await.unwrap();
    let mut queued = 0;
    while relay.hub().send("ada", notice(format!("{queued:<9999}"))).await.unwrap().is_queued() {
        queued += 1;
        sleep(MS).await;
    }
    assert!(queued < 100);
    for number in 0..queued {
        assert_eq!(
            client.receive::<PresenceNotify>().await.unwrap().status.trim(),
            number.to_string()
        );
    }
}

#[tokio::test]
async fn a_server_that_goes_silent_is_noticed() {
    let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, server) = (
        format!("ws://{}/ws", tcp.local_addr().unwrap()),
        Relay::new(no_login()).listen(Front::StandAlone).await,
    );
    let proxy = async {
        let (mut near, mut far) = (tcp.accept().await.unwrap().0, server.dial().await.unwrap());
        _ = tokio::io::copy_bidirectional(&mut near, &mut far.stream).await;
    };
    // The proxy is polled no more once the client is connected, but keeps its sockets.
    let mut proxy = Box::pin(proxy);
    let client = tokio::select! {
        client = Client::connect(&url) => client.unwrap(),
        () = &mut proxy => panic!("the proxy has ended"),
    };
    tokio::time::pause();
    assert_eq!(client.closed().await.reconnect(), Retry::WithBackoff);
}

#[tokio::test]
async fn wss_needs_a_certificate_that_it_trusts() {
    let (identity, file) = (Identity::generate(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, identity.key_pem + &identity.certificate_pem).unwrap();
    let (tcp, server) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), Relay::new(no_login()).server);
    let url = format!("wss://localhost:{}/ws", tcp.local_addr().unwrap().port());
    let listener = Listener::with_tls(tcp, Tls::from_pem_files(&file, &file).unwrap());
    tokio::spawn(async move { server.serve(listener).await });

    assert!(matches!(Client::connect(&url).await, Err(ClientError::Connect(_))));
    let options = ClientOptions::new().tls_roots(TlsRoots::from_pem_file(&file).unwrap());
    let client = options.connect(&url).await.unwrap();
    assert_eq!(client.request::<MessageSend>(command("c")).await.unwrap(), command("c"));
    assert_eq!(client.close().await.code(), Some(CloseCode::NORMAL));
}

#[tokio::test]
async fn a_self_signed_certificate_as_openssl_makes_it_is_trusted_if_it_is_in_the_file() {
    use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
    let save_for = |name: &str, last_year, purposes| {
        let mut params = rcgen::CertificateParams::new([name.to_owned()]).unwrap();
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        params.extended_key_usages = purposes;
        params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
        let (key, file) =
            (rcgen::KeyPair::generate().unwrap(), tempfile::NamedTempFile::new().unwrap());
        std::fs::write(&file, params.self_signed(&key).unwrap().pem() + &key.serialize_pem())
            .unwrap();
        file
    };
    let [good, stranger, misnamed, expired] =
        [("localhost", 3000), ("localhost", 3000), ("other", 3000), ("localhost", 2000)]
            .map(|(name, year)| save_for(name, year, vec![]));
    let [for_clients, for_both] = [vec![ClientAuth], vec![ClientAuth, ServerAuth]]
        .map(|purposes| save_for("localhost", 3000, purposes));
    for (served, trusted, connects) in [
        (&good, &good, true),
        (&stranger, &good, false),
        (&misnamed, &misnamed, false),
        (&expired, &expired, false),
        (&for_clients, &for_clients, false),
        (&for_both, &for_both, true),
    ] {
        let (tcp, server) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), Relay::new(no_login()).server);
        let url = format!("wss://localhost:{}/ws", tcp.local_addr().unwrap().port());
        let listener = Listener::with_tls(tcp, Tls::from_pem_files(served, served).unwrap());
        tokio::spawn(async move { server.serve(listener).await });
        let options = ClientOptions::new().tls_roots(TlsRoots::from_pem_file(trusted).unwrap());
        assert_eq!(options.connect(&url).await.is_ok(), connects);
    }
}

#[tokio::test(start_paused = true)]
async fn any_number_of_requests_is_answered_and_earns_no_ban() {
    for (per_second, burst) in [(30, 10), (2, 1), (1000, 200)] {
        for (pace, resend) in [(None, true), (Some(10 * SECOND), true), (None, false)] {
            let config = no_login().rate(sovereign_envelope::Rate::per_second(per_second, burst));
            let relay = Relay::new(if let Some(pace) = pace { config.pace(pace) } else { config });
            let options = ClientOptions::new().resend_after_3004(resend);
            let (client, start) =
                (relay.server.client_with(options).await.unwrap(), Instant::now());
            for outcome in
                join_all((0..700).map(|_| client.request::<MessageSend>(command("c")))).await
            {
                match outcome {
                    Err(ClientError::Server(error)) if !resend => {
                        assert_eq!((error.code().get(), error.close_code()), (3004, None))
                    }
                    outcome => {
                        _ = outcome.unwrap_or_else(|why| panic!("{per_second} {pace:?}: {why}"))
                    }
                }
            }
            assert!(
                !resend || start.elapsed() < 2 * 700 * SECOND / per_second + 2 * SECOND,
                "{:?}",
                start.elapsed()
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn unread_pushes_are_named_as_the_cause_and_hide_no_ending() {
    let relay = Relay::new(Config::builder());
    let client = relay.server.client().await.unwrap();
    log_in(&client, "ada/s").await.unwrap();
    for number in 0..1100 {
        relay.hub().send("ada", notice(number)).await.unwrap();
    }
    assert!(matches!(
        client.request::<MessageSend>(command("c")).await,
        Err(ClientError::PushesUnread)
    ));
    relay.hub().disable_account("ada").await.unwrap();
    assert_eq!(client.closed().await.code().map(CloseCode::get), Some(4005));
    for number in 0..1100 {
        assert_eq!(client.next_push().await.unwrap(), notice(number).into());
    }
}

#[tokio::test]
async fn every_failure_to_connect_says_whether_and_when_to_try_again() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("ws://{}/ws", tcp.local_addr().unwrap());
    let late_chunks = "Transfer-Encoding: chunked\r\n\r\n|9\r\n{\"error\":\r\n|e\r\n{\"code\":9003}}\r\n0\r\n\r\n";
    for (answer, expected) in [
        (
            format!("503 No\r\nRetry-After: 7\r\n{late_chunks}"),
            (Some(9003), Retry::AfterWait, Some(7 * SECOND)),
        ),
        (
            "429 No\r\nRetry-After: 7\r\n\r\n<html>".into(),
            (None, Retry::AfterWait, Some(7 * SECOND)),
        ),
        ("502 No\r\n\r\n".into(), (None, Retry::WithBackoff, None)),
        ("404 No\r\n\r\n".into(), (None, Retry::Never, None)),
    ] {
        let server = async {
            let mut socket = tcp.accept().await.unwrap().0;
            assert!(socket.read(&mut [0; 4096]).await.unwrap() > 0);
            for part in format!("HTTP/1.1 {answer}").split('|') {
                socket.write_all(part.as_bytes()).await.unwrap();
                sleep(20 * MS).await;
            }
        };
        let failure = tokio::join!(Client::connect(&url), server).0.unwrap_err();
        assert_eq!(
            (failure.code().map(|code| code.get()), failure.retry(), failure.retry_after()),
            expected
        );
    }
    drop(tcp);
    assert_eq!(Client::connect(&url).await.unwrap_err().retry(), Retry::WithBackoff);
    assert_eq!(Client::connect("ftp://localhost").await.unwrap_err().retry(), Retry::Never);
}
