//! A relay that pushes each message to everyone connected, and the load for it.

use crate::{
    frames,
    listen::listen,
    load::{Batch, Client, MEASURED, WARM_UP},
    process,
};
use futures_util::future::join_all;
use sovereign_envelope::{
    ClientMessage, Config, Connection, ConnectionId, Error, Handler, Rate, Server,
    proto::MessageType,
};
use std::{sync::Mutex, time::Instant};
use tokio::io::AsyncWriteExt;

struct Relay(Mutex<Vec<ConnectionId>>);

impl Handler for Relay {
    type State = ();

    async fn on_connect(&self, conn: &mut Connection<()>) -> Result<(), Error> {
        self.0.lock().unwrap().push(conn.id());
        Ok(())
    }

    async fn on_message(
        &self,
        conn: &mut Connection<()>,
        message: ClientMessage,
    ) -> Result<(), Error> {
        if !matches!(message, ClientMessage::MessageSend(_)) {
            return Ok(conn.reply(conn.raw_message())?);
        }
        let members = self.0.lock().unwrap().clone();
        conn.hub().send_many(members, conn.raw_message()).await?;
        Ok(())
    }
}

pub async fn serve() {
    let config = Config::builder().login_required(false).rate(Rate::per_second(u32::MAX, u32::MAX));
    Server::new(config.build().unwrap(), Relay(Mutex::default())).serve(listen()).await;
}

/// The clients of a server that pushes each post to all of them.
pub struct Group {
    members: Vec<Client>,
    post: Vec<u8>,
    wire: Vec<u8>,
}

impl Group {
    pub async fn join(server: &process::Server, members: usize) -> Self {
        let hello = Batch::of(vec![frames::envelope(MessageType::PresenceUpdate, "hello", b"")]);
        let post = frames::post_with("", "chat", vec![1; 256]);
        let members = Client::many(server.endpoint, members, &hello).await;
        Self { members, wire: frames::binary(&post), post }
    }

    /// Sends one message of 256 B, and returns how many have got it.
    pub async fn post(&mut self) -> usize {
        self.members[0].socket.write_all(&self.wire).await.unwrap();
        let receive = async |member: &mut Client| assert_eq!(member.message().await, self.post);
        join_all(self.members.iter_mut().map(receive)).await.len()
    }
}

/// Server CPU in µs for each recipient, with one message in flight.
pub async fn measure(server: &process::Server, members: usize) -> f64 {
    let (mut group, mut cost) = (Group::join(server, members).await, 0.0);
    for length in [WARM_UP, MEASURED] {
        let (started, cpu_before, mut pushes) = (Instant::now(), server.cpu(), 0);
        while started.elapsed() < length {
            pushes += group.post().await;
        }
        cost = (server.cpu() - cpu_before).as_secs_f64() * 1e6 / pushes as f64;
    }
    cost
}
