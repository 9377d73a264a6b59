//! A stored backlog beside live messages.

use crate::{
    harness::{MS, SECOND, code, eventually},
    script::notice,
};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use sovereign_envelope::{
    ClientMessage, Config, Connection, Error, ErrorCode, Handler, Sending, Server, ServerMessage,
    Session, StreamEnd,
    client::{Client, ClientOptions},
    proto,
};
use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};
use tokio::{net::TcpListener, time::sleep};

/// A login's name is the backlog's length, and after a colon how it ends.
#[derive(Default)]
struct Archive {
    taken: Arc<AtomicUsize>,
    acks: AtomicUsize,
    sending: Mutex<Option<Sending>>,
}

impl Handler for Archive {
    type State = ();

    async fn on_message(
        &self,
        conn: &mut Connection<()>,
        message: ClientMessage,
    ) -> Result<(), Error> {
        let ClientMessage::AuthRequest(proto::AuthRequest { username }) = message else {
            self.acks.fetch_add(1, Relaxed);
            return Ok(());
        };
        conn.authenticate(Session::new("ada", "s")).await?;
        conn.reply(proto::AuthSuccess::default())?;
        let (length, end) = username.split_once(':').unwrap();
        let (end, taken) = (end.to_owned(), self.taken.clone());
        let rows = stream::iter(0..length.parse::<usize>().unwrap()).map(move |number| {
            taken.fetch_add(1, Relaxed);
            Ok(row(number, 1000))
        });
        let last = stream::once(async move {
            match &*end {
                "error" => Err(ErrorCode::GROUP_NOT_FOUND.into()),
                "panic" => panic!("on purpose"),
                "stall" => std::future::pending().await,
                "large" => Ok(row(0, 70_000)),
                _ => Ok(row(usize::MAX, 0)),
            }
        });
        *self.sending.lock() = Some(conn.send_stream(rows.chain(last))?);
        Ok(())
    }
}

fn row(number: usize, bytes: usize) -> proto::MessageReceive {
    let (message_id, encrypted_payload) = (number.to_string(), vec![0; bytes].into());
    proto::MessageReceive { message_id, encrypted_payload, ..Default::default() }
}

fn start() -> (Server<Arc<Archive>>, Arc<Archive>) {
    let archive = Arc::<Archive>::default();
    (Server::new(Config::default(), archive.clone()), archive)
}

async fn log_in(client: &Client, archive: &Archive, backlog: &str) -> Sending {
    crate::harness::log_in(client, backlog).await.unwrap();
    archive.sending.lock().take().unwrap()
}

#[tokio::test]
async fn a_hundred_thousand_reach_a_client_that_acks_each_and_live_ones_go_in_between() {
    for over_tcp in [false, true] {
        let ((server, archive), tcp) = (start(), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let (url, serving) = (format!("ws://{}/ws", tcp.local_addr().unwrap()), server.clone());
        tokio::spawn(async move { serving.serve(tcp).await });
        let client =
            if over_tcp { Client::connect(&url).await } else { server.client().await }.unwrap();
        let sending = log_in(&client, &archive, "100000:").await;
        let (mut next, mut live) = (0, 0);
        while next < 100_000 {
            let ServerMessage::MessageReceive(row) = client.next_push().await.unwrap() else {
                live += 1;
                continue;
            };
            assert_eq!(row.message_id, next.to_string());
            client.send(proto::MessageAck { message_id: row.message_id }).await.unwrap();
            if next % 1000 == 0 && next < 50_000 {
                assert!(server.hub().send("ada", notice("live")).await.unwrap().is_queued());
            }
            next += 1;
        }
        assert_eq!(
            (live, sending.ended().await, sending.queued()),
            (50, StreamEnd::Complete, 100_001)
        );
        eventually("every ack is handled", || archive.acks.load(Relaxed) == 100_000).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_does_not_read_holds_little_of_it_and_its_end_is_told() {
    let (server, archive) = start();
    let client = server.client_with(ClientOptions::new().max_pushes(1)).await.unwrap();
    let sending = log_in(&client, &archive, "100000:").await;
    sleep(SECOND).await;
    for _ in 0..10 {
        assert!(server.hub().send("ada", row(0, 60_000)).await.unwrap().is_queued());
    }
    assert_eq!(sending.ended().await, StreamEnd::Closed);
    assert!(sending.queued() < 200 && archive.taken.load(Relaxed) == sending.queued() + 1);
}

#[tokio::test(start_paused = true)]
async fn a_stream_is_guarded_and_the_connection_goes_on() {
    for (end, expected) in [("error", 4001), ("panic", 9001), ("stall", 9001), ("large", 3003)] {
        let (server, archive) = start();
        let client = server.client().await.unwrap();
        let sending = log_in(&client, &archive, &format!("1:{end}")).await;
        assert_eq!(client.next_push().await.unwrap(), row(0, 1000).into());
        assert_eq!(code(client.next_push().await), Some(expected));
        assert_eq!(
            (sending.ended().await, sending.queued()),
            (StreamEnd::Failed(ErrorCode::new(expected)), 1)
        );
        client.request::<proto::Pong>(proto::Ping::default()).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn send_waiting_leaves_room_for_live_pushes() {
    let (server, archive) = start();
    let client = server.client_with(ClientOptions::new().max_pushes(1)).await.unwrap();
    log_in(&client, &archive, "0:").await;
    let hub = server.hub().clone();
    tokio::spawn(async move {
        while hub.send_waiting("ada", row(0, 1000)).await.unwrap().is_queued() {}
    });
    sleep(100 * MS).await;
    for _ in 0..100 {
        assert!(server.hub().send("ada", row(0, 2000)).await.unwrap().is_queued());
    }
}
