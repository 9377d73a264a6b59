//! The listener and the handshake, against RFC 9110, RFC 9112, RFC 6455 and RFC 8441.

use crate::{
    client::{Client, Endpoint, upgrade_request},
    harness::{Front, Log, MS, Relay, SECOND, eventually, no_login},
};
use axum::{Router, extract::ConnectInfo, routing::get};
use std::net::SocketAddr;
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpSocket},
    time::sleep,
};

async fn raw(server: &Endpoint, request: &[u8]) -> Client {
    let mut client = server.dial().await.unwrap();
    client.write(request).await;
    client
}

#[tokio::test]
async fn what_is_too_large_or_no_http_gets_a_json_body() {
    for front in [Front::StandAlone, Front::Tls] {
        let server = Relay::new(no_login()).listen(front).await;
        let padded = |size: usize| {
            let bare = upgrade_request("GET /ws", &[("X-Pad", "x")]).len() - 1;
            upgrade_request("GET /ws", &[("X-Pad", &"x".repeat(size - bare))]).into_bytes()
        };
        assert_eq!(raw(&server, &padded(32 * 1024)).await.answer().await.status, 101);
        for (request, status) in [
            (padded(32 * 1024 + 1), 431),
            (padded(200_000), 431),
            (format!("GET / HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(101)).into_bytes(), 431),
            (b"\x16\x03\x01 hello\r\n\r\n".to_vec(), 400),
            (b"GET /ws HTTP/1.1\r\nContent-Length: x\r\n\r\n".to_vec(), 400),
        ] {
            let answer = raw(&server, &request).await.answer().await;
            assert_eq!(
                (answer.refusal(), answer.headers.contains_key("date")),
                ((status, 3005), true)
            );
        }
    }
}

#[tokio::test]
async fn an_upgrade_needs_one_host_one_key_and_no_body() {
    for front in [Front::StandAlone, Front::Axum] {
        let server = Relay::new(no_login()).listen(front).await;
        let key = ("Sec-WebSocket-Key", "dGhlIHNhbXBsZSBub25jZQ==");
        for changes in [
            &[("Host", "")][..],
            &[("Host", "a"), ("Host", "b")],
            &[("Host", "a b")],
            &[key, key],
            &[("Content-Length", "5")],
            &[("Transfer-Encoding", "chunked")],
        ] {
            assert_eq!(
                server.request("GET /ws", changes).await.0.refusal(),
                (400, 3005),
                "{changes:?}"
            );
        }
        let answer = server.http("GET /ws", &[]).await;
        assert_eq!(answer.status, 426);
        assert!(answer.headers["connection"].to_lowercase().contains("upgrade"), "{answer:?}");
    }
}

async fn with_routes(relay: &Relay) -> Endpoint {
    let (tcp, server) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), relay.server.clone());
    let endpoint = Endpoint { address: tcp.local_addr().unwrap(), tls: None };
    let app = Router::new()
        .route("/soon", get(async || sleep(20 * MS).await))
        .route("/never", get(std::future::pending::<()>));
    tokio::spawn(async move { server.serve_app(tcp, app).await });
    endpoint
}

#[tokio::test]
async fn routes_beside_the_websocket_get_every_other_path_and_the_peers_address() {
    let relay = Relay::new(no_login());
    let (tcp, server) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), relay.server.clone());
    let endpoint = Endpoint { address: tcp.local_addr().unwrap(), tls: None };
    let whoami = async |ConnectInfo(peer): ConnectInfo<SocketAddr>| peer.ip().to_string();
    tokio::spawn(async move { server.serve_beside(tcp, Router::new().fallback(whoami)).await });
    assert_eq!(endpoint.http("GET /ws/more", &[]).await.body, "127.0.0.1");
    assert_eq!(endpoint.http("GET /ws", &[]).await.status, 426);
    let _client = endpoint.client().await;
    assert_eq!(relay.server.hub().counts().connections, 1);
}

#[tokio::test]
async fn a_probe_that_half_closes_gets_its_answer() {
    let server = with_routes(&Relay::new(no_login())).await;
    let mut probe = raw(&server, b"GET /soon HTTP/1.0\r\n\r\n").await;
    probe.stream.shutdown().await.unwrap();
    assert_eq!(probe.answer().await.status, 200);
}

#[tokio::test]
async fn a_route_that_takes_too_long_is_answered_and_logged() {
    let (log, _capturing) = Log::capture();
    let server =
        with_routes(&Relay::new(no_login().handshake_timeout(SECOND).handler_timeout(MS))).await;
    assert_eq!(server.http("GET /never?token=secret", &[]).await.refusal(), (503, 9003));
    assert!(log.text().contains("did not answer in time") && !log.text().contains("secret"));
}

#[tokio::test]
async fn plain_http_on_the_tls_port_is_told_so_and_failures_are_logged_with_their_address() {
    let (log, _capturing) = Log::capture();
    let secure = Relay::new(no_login()).listen(Front::Tls).await;
    let plain = Endpoint { tls: None, ..secure };
    let answer = plain.http("GET /ws", &[]).await;
    assert_eq!((answer.refusal(), answer.body.contains("wss://")), ((400, 3005), true));
    raw(&plain, b"\x16\x03\x01\x00\x02no").await.rest().await;
    secure.request("GET /ws?token=secret", &[("Sec-WebSocket-Version", "8")]).await;
    for cause in ["TLS handshake failed", "must be 13"] {
        eventually(cause, || log.text().contains(cause)).await;
    }
    assert!(log.text().lines().all(|line| line.contains("127.0.0.1") && !line.contains("secret")));
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn silent_sockets_from_one_address_make_way_for_a_client_from_another() {
    let relay = Relay::new(no_login().max_handshakes(20).handshake_timeout(3600 * SECOND));
    let server = relay.listen(Front::StandAlone).await;
    let from_elsewhere = async || {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 2], 0).into()).unwrap();
        Client::new(socket.connect(server.address).await.unwrap())
    };
    let (mut early, mut silent) = (from_elsewhere().await, Vec::new());
    for _ in 0..50 {
        silent.push(server.dial().await.unwrap());
    }
    for client in [&mut from_elsewhere().await, &mut early] {
        client.write(upgrade_request("GET /ws", &[]).as_bytes()).await;
        assert_eq!(client.answer().await.status, 101);
    }
}

#[cfg(feature = "full-checks")]
#[tokio::test]
async fn a_browsers_extended_connect_over_http_2_is_served() {
    use hyper_util::rt::{TokioExecutor, TokioIo};
    use tokio::net::TcpStream;

    let server = Relay::new(no_login()).listen(Front::Axum).await;
    let tcp = TokioIo::new(TcpStream::connect(server.address).await.unwrap());
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), tcp).await.unwrap();
    tokio::spawn(connection);
    let request = ::http::Request::connect("http://localhost/ws")
        .extension(hyper::ext::Protocol::from_static("websocket"))
        .header("sec-websocket-version", "13")
        .header("sec-websocket-protocol", "sovereign.v1");
    let response = sender.send_request(request.body(String::new()).unwrap()).await.unwrap();
    assert_eq!(response.status(), 200);
    assert_eq!(response.headers()["sec-websocket-protocol"], "sovereign.v1");
    let mut client = Client::new(TokioIo::new(hyper::upgrade::on(response).await.unwrap()));
    client.alive().await;
    client.send(&crate::frames::post("r", "error:1005")).await;
    client.fatal(1005, "r", 4004).await;
}
