//! What the kernel is told about a client's socket, and what it is left holding.

use crate::{
    client::{Client, Endpoint, upgrade_request},
    frames::*,
    harness::{Front, MS, Relay, eventually, unlimited},
};
use axum::{Router, serve::ListenerExt};
use socket2::{SockRef, Socket};
use std::sync::mpsc;
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    time::sleep,
};

/// The output in the kernel for the clients of this port, closed sockets included.
fn kernel_bytes(server: &Endpoint) -> usize {
    let (table, port) = (
        std::fs::read_to_string("/proc/net/tcp").unwrap(),
        format!(":{:04X}", server.address.port()),
    );
    let rows = table.lines().skip(1).map(|row| row.split_whitespace().collect::<Vec<_>>());
    let ours = rows.filter(|row| row[1].ends_with(&port));
    ours.map(|row| usize::from_str_radix(&row[4][..8], 16).unwrap()).sum()
}

/// A client whose own kernel takes little on its behalf.
async fn with_small_window(server: &Endpoint) -> Client {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let tcp = socket.connect(server.address).await.unwrap();
    let mut client = match &server.tls {
        Some(tls) => Client::new(tls.connect("localhost".try_into().unwrap(), tcp).await.unwrap()),
        None => Client::new(tcp),
    };
    client.write(upgrade_request("GET /ws", &[]).as_bytes()).await;
    assert_eq!(client.answer().await.status, 101);
    client
}

fn assert_tuned(socket: &Socket) {
    assert!(socket.tcp_nodelay().unwrap());
    assert_eq!(socket.tcp_notsent_lowat().unwrap(), 32 * 1024);
    // A buffer that has been set no longer grows with the round-trip time.
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let untouched = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    assert!(
        socket.send_buffer_size().unwrap() >= SockRef::from(&untouched).send_buffer_size().unwrap()
    );
}

#[tokio::test]
async fn a_socket_from_axum_or_from_the_relay_gets_our_options() {
    let (relay, tcp) = (Relay::new(unlimited()), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let server = Endpoint { address: tcp.local_addr().unwrap(), tls: None };

    let mut client = Client::new(TcpStream::connect(server.address).await.unwrap());
    let (accepted, serving) = (tcp.accept().await.unwrap().0, relay.server.clone());
    let watched = SockRef::from(&accepted).try_clone().unwrap();
    tokio::spawn(async move { serving.serve_upgraded(accepted, None, Default::default()).await });
    client.alive().await;
    assert_tuned(&watched);

    let (watch, watched) = mpsc::channel();
    let tcp =
        tcp.tap_io(move |socket| watch.send(SockRef::from(&*socket).try_clone().unwrap()).unwrap());
    let app = Router::new().route_service("/ws", relay.server.service());
    tokio::spawn(axum::serve(tcp, app).into_future());
    server.connect().await.alive().await;
    assert_tuned(&watched.recv().unwrap());
}

#[tokio::test]
async fn the_linger_starts_only_when_the_close_frame_has_left_the_kernel() {
    for front in [Front::StandAlone, Front::Tls, Front::Axum] {
        let relay = Relay::new(unlimited().linger_timeout(MS));
        let server = relay.listen(front).await;
        let mut client = with_small_window(&server).await;
        client
            .write(&[binary(&post("m", "grow:25000")), binary(&post("r", "error:1005"))].concat())
            .await;
        eventually("the reply is written", || kernel_bytes(&server) > 0).await;
        sleep(100 * MS).await;
        // To a socket that is closed already, this would bring a reset.
        client.send(&heartbeat("late")).await;
        client.notice("m").await;
        client.fatal(1005, "r", 4004).await;
    }
}

#[tokio::test]
async fn the_kernel_holds_little_for_a_client_that_does_not_read_and_nothing_once_it_is_dropped() {
    for front in [Front::StandAlone, Front::Tls, Front::Axum] {
        let relay = Relay::new(unlimited().write_timeout(300 * MS).linger_timeout(MS));
        let server = relay.listen(front).await;
        let mut client = with_small_window(&server).await;
        client.write(&binary(&post("m", "grow:60000")).repeat(100)).await;
        let mut most = 0;
        eventually("it is dropped", || {
            most = most.max(kernel_bytes(&server));
            most > 0 && relay.hub().counts().connections == 0
        })
        .await;
        assert!(most <= 256 * 1024, "{most}");
        assert_eq!(kernel_bytes(&server), 0);
    }
}
