//! The simulated relay's logic, which records each call.

use super::scene::{Style, Work};
use crate::{
    frames,
    heap::outside,
    runner::{MS, SECOND, now, trace},
};
use futures::FutureExt;
use parking_lot::Mutex;
use sovereign_envelope::{
    ClientMessage, Connection, DisconnectReason, Error, Handler, RawMessage, Sending, Session,
    proto::{self, MessageType},
};
use std::time::Duration;
use tokio::time::{advance, sleep};

/// What the handler has seen of one connection.
#[derive(Default)]
pub struct Seen {
    /// Each message's number, and when its call began.
    pub calls: Vec<(usize, Duration)>,
    /// Requests whose reply has yet to be made.
    pub running: usize,
    /// Envelopes that the connection has accepted from the handler.
    pub accepted: usize,
    pub sending: Option<Sending>,
    pub logged_in: Option<Duration>,
    pub ended: Option<(Duration, DisconnectReason)>,
}

pub struct Relay {
    pub work: Work,
    /// By client.
    pub seen: std::sync::Arc<Mutex<Vec<Seen>>>,
}

/// Counts a request as running until it is dropped.
struct Running(std::sync::Arc<Mutex<Vec<Seen>>>, usize);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.lock()[self.1].running -= 1;
    }
}

impl Handler for Relay {
    /// The client's number.
    type State = usize;

    async fn on_message(
        &self,
        conn: &mut Connection<usize>,
        message: ClientMessage,
    ) -> Result<(), Error> {
        let (client, number) = (*conn.state(), conn.request_id().parse().unwrap());
        trace(now(), Some(client), format_args!("call {number}"));
        outside(|| self.seen.lock()[client].calls.push((number, now())));
        self.seen.lock()[client].running += 1;
        let running = Running(self.seen.clone(), client);
        let post = match message {
            ClientMessage::MessageSend(post) => post,
            ClientMessage::AuthRequest(login) => return self.log_in(conn, login.username).await,
            _ => unreachable!("no client sends it"),
        };
        let bytes = self.work.reply_bytes.unwrap_or(post.encrypted_payload.len());
        let reply = move || RawMessage::new(MessageType::MessageReceive, vec![0; bytes]);
        let is_first = (client, number) == (0, 1);
        match self.work.style {
            Style::Slow(every, time) if (number - 1) % every == 0 => sleep(time).await,
            Style::Spawning(time) => {
                return conn.spawn(async move {
                    let _running = running;
                    sleep(time).await;
                    Ok(reply())
                });
            }
            Style::Pushing => _ = conn.hub().send("0", reply()).await?,
            Style::Busy if is_first => spin(4 * SECOND).await,
            Style::Forwarding if is_first => {
                let push = frames::envelope(MessageType::MessageReceive, "", &[0; 1000]);
                while conn.forwarder().forward(&push).is_ok() {
                    self.seen.lock()[client].accepted += 1;
                }
            }
            Style::Streaming if is_first => {
                let row = |_| Ok(RawMessage::new(MessageType::MessageReceive, vec![0; 1000]));
                let sending = conn.send_stream(futures::stream::iter((0..2000).map(row)))?;
                self.seen.lock()[client].sending = Some(sending);
            }
            _ => {}
        }
        conn.reply(reply())?;
        self.seen.lock()[client].accepted += 1;
        Ok(())
    }

    async fn on_disconnect(&self, conn: &mut Connection<usize>, reason: DisconnectReason) {
        trace(now(), Some(*conn.state()), format_args!("on_disconnect: {reason:?}"));
        self.seen.lock()[*conn.state()].ended = Some((now(), reason));
    }
}

impl Relay {
    async fn log_in(&self, conn: &mut Connection<usize>, user: String) -> Result<(), Error> {
        if !self.work.login_takes.is_zero() {
            sleep(self.work.login_takes).await;
        }
        conn.authenticate(Session::new(user, conn.state().to_string())).await?;
        self.seen.lock()[*conn.state()].logged_in = Some(now());
        Ok(conn.reply(proto::AuthSuccess::default())?)
    }
}

/// Waits only when tokio's budget makes it, as a loop over a full channel does.
async fn spin(time: Duration) {
    let end = now() + time;
    while now() < end {
        for _ in 0..128 {
            tokio::task::consume_budget().await;
        }
        advance(10 * MS).now_or_never();
    }
}
