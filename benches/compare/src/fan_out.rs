//! A relay that pushes each message to everyone connected, and the load for it.

use crate::{
    frames,
    listen::listen,
    load::{Batch, Client, MEASURED, WARM_UP},
    process,
    tls::Security,
};
use futures_util::future::join_all;
use sovereign_envelope::{
    ClientMessage, Config, Connection, ConnectionId, Error, Handler, Rate, Server,
    proto::MessageType,
};
use std::{sync::Mutex, time::Instant};
use tokio::io::AsyncWriteExt;

struct Group(Mutex<Vec<ConnectionId>>);

impl Handler for Group {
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
    Server::new(config.build().unwrap(), Group(Mutex::default())).serve(listen()).await;
}

/// Server CPU in µs for each recipient, with one message of 256 B in flight.
pub async fn measure(members: usize) -> f64 {
    let server = process::Server::role(&["fan-out"], Security::Plain);
    let hello = Batch::of(vec![frames::envelope(MessageType::PresenceUpdate, "hello", b"")]);
    let mut group = Client::many(server.endpoint, members, &hello).await;
    let post = frames::post_with("", "chat", vec![1; 256]);
    let wire = frames::binary(&post);
    let mut cost = 0.0;
    for length in [WARM_UP, MEASURED] {
        let (started, cpu_before, mut pushes) = (Instant::now(), server.cpu(), 0);
        while started.elapsed() < length {
            group[0].socket.write_all(&wire).await.unwrap();
            join_all(group.iter_mut().map(async |member| assert_eq!(member.message().await, post)))
                .await;
            pushes += members;
        }
        cost = (server.cpu() - cpu_before).as_secs_f64() * 1e6 / pushes as f64;
    }
    cost
}
