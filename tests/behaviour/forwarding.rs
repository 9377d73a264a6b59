//! `Forwarder`. The gateway's tests use it over real sockets.

use crate::{
    client::Client,
    frames::*,
    harness::{MS, SECOND},
};
use sovereign_envelope::{
    BanTarget, ClientMessage, CloseCode, Config, Connection, Error, ErrorCode, Forwarder, Handler,
    SendError, Server, Session,
    proto::{self, MessageType},
};
use tokio::{sync::mpsc, time::sleep};

/// Hands out each connection's forwarder, and tells a client who it is.
struct Front(mpsc::Sender<Forwarder>);

impl Handler for Front {
    type State = ();

    async fn on_connect(&self, conn: &mut Connection<()>) -> Result<(), Error> {
        self.0.send(conn.forwarder()).await.map_err(Error::internal)
    }

    async fn on_message(&self, conn: &mut Connection<()>, _: ClientMessage) -> Result<(), Error> {
        let status = conn.session().unwrap().user.to_string();
        Ok(conn.reply(proto::PresenceNotify { status, ..Default::default() })?)
    }
}

fn serve(server: &Server<Front>) -> Client {
    let (server, (ours, theirs)) = (server.clone(), tokio::io::duplex(1024));
    tokio::spawn(async move { server.serve_upgraded(theirs, None, ()).await });
    Client::new(ours)
}

async fn connect() -> (Server<Front>, Client, Forwarder) {
    let (sender, mut forwarders) = mpsc::channel(1);
    let server = Server::new(Config::default(), Front(sender));
    let client = serve(&server);
    (server, client, forwarders.recv().await.unwrap())
}

#[tokio::test(start_paused = true)]
async fn a_login_from_another_task_ends_the_login_phase() {
    let (_server, mut client, forwarder) = connect().await;
    sleep(MS).await;
    forwarder.authenticate(Session::new("ada", "s"), "").await.unwrap();
    sleep(20 * SECOND).await;
    client.send(&post("r", "c")).await;
    assert_eq!(client.notice("r").await, "ada");
}

#[tokio::test(start_paused = true)]
async fn a_banned_users_login_is_refused_in_answer_to_its_request() {
    let (server, mut client, forwarder) = connect().await;
    server.hub().ban(BanTarget::User("ada".into()), SECOND).await.unwrap();
    assert!(forwarder.authenticate(Session::new("ada", "s"), "login").await.is_err());
    assert_eq!(forwarder.forward(b"success"), Err(SendError::Offline));
    client.auth_error(3004, "login").await;
    client.closed(4007).await;
}

#[tokio::test(start_paused = true)]
async fn a_pong_overtakes_the_backlog_and_the_close_does_not() {
    let (_server, mut client, forwarder) = connect().await;
    let over_the_limit = sized("big", 70_000);
    let mut queued = 0;
    while forwarder.forward(&over_the_limit).is_ok() {
        queued += 1;
    }
    assert_eq!(queued, 14);
    client.send(&heartbeat("beat")).await;
    sleep(MS).await;
    let mut before_pong = 0;
    while client.envelope().await.r#type() != MessageType::Pong {
        before_pong += 1;
    }
    assert!(before_pong <= 3, "{before_pong}");

    forwarder.close(CloseCode::new(4321).unwrap(), Some(ErrorCode::GROUP_FULL.into()));
    for _ in before_pong..queued {
        assert_eq!(client.frame().await.1, over_the_limit);
    }
    client.fatal(4005, "", 4321).await;
}

#[tokio::test(start_paused = true)]
async fn when_memory_runs_short_the_heaviest_holder_is_refused_and_a_lighter_one_is_not() {
    let (sender, mut forwarders) = mpsc::channel(1);
    let config = Config::builder().memory_budget(4 << 20).max_queued_bytes(16 << 20);
    let server = Server::new(config.build().unwrap(), Front(sender));
    let mut connections = Vec::new();
    for _ in 0..20 {
        connections.push((serve(&server), forwarders.recv().await.unwrap()));
    }
    let (hoarder, phone, envelope) = (&connections[0].1, &connections[1].1, sized("m", 10_000));
    while hoarder.forward(&envelope).is_ok() {}
    for _ in 0..50 {
        phone.forward(&envelope).unwrap();
        assert_eq!(hoarder.forward(&envelope), Err(SendError::Full));
        sleep(10 * MS).await;
    }
    while phone.forward(&envelope).is_ok() {}
    assert!(server.hub().counts().held_bytes <= (4 << 20) + 20_000);
}

#[tokio::test(start_paused = true)]
async fn a_pong_overtakes_a_backlog_that_fills_the_queue() {
    let (_server, mut client, forwarder) = connect().await;
    for _ in 0..2 {
        while forwarder.forward(&sized("m", 1000)).is_ok() {}
        sleep(MS).await;
    }
    client.send(&heartbeat("beat")).await;
    let mut before_pong = 0;
    while client.envelope().await.r#type() != MessageType::Pong {
        before_pong += 1;
    }
    assert!(before_pong < 40, "{before_pong}");
}
