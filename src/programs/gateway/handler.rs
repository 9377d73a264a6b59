//! The handler: it opens each client's link, and sends the client's envelopes up it.

use super::{
    ending, frames,
    health::Health,
    link::{GOING_AWAY, Link, Until, Upward, Waiter},
    socket::Socket,
    upstream::Upstream,
};
use crate::programs::Program;
use crate::{
    Admission, CheckedMessage, ClientMessage, CloseCode, Connection, DisconnectReason, Error,
    Handler,
};
use std::{sync::Arc, time::Duration};
use tokio::{
    runtime::Handle,
    sync::{mpsc, oneshot},
    task::JoinHandle,
    time::timeout,
};

/// The envelopes that may wait for a link, which writes them together.
const MAX_UPWARD: usize = 32;
/// The call for a larger envelope lasts until that is written, so the memory budget counts it.
const SMALL_BYTES: usize = 512;
/// For the goodbye on behalf of a client whose own upgrade failed.
const UNUSED_CLOSE: Duration = Duration::from_secs(1);

pub struct Gateway {
    upstream: Arc<Upstream>,
    health: Health,
}

#[derive(Default)]
pub struct Client {
    /// From the admission until the WebSocket is open.
    socket: Option<Box<Socket>>,
    link: Option<(mpsc::Sender<Upward>, JoinHandle<()>)>,
}

impl Gateway {
    pub fn start(upstream: Upstream) -> Self {
        let upstream = Arc::new(upstream);
        Self { health: Health::start(upstream.clone()), upstream }
    }
}

impl Program for Gateway {
    const SOCKETS_PER_CLIENT: u64 = 2;

    async fn is_ready(&self) -> bool {
        self.health.check().await
    }
}

impl Handler for Gateway {
    type State = Client;

    /// Connecting here lets a client be refused with 503, which is what makes Sovereign's app back off.
    async fn admit(&self, request: &Admission<'_>, client: &mut Client) -> Result<(), Error> {
        if !self.health.is_up() && !self.health.check().await {
            return Err(ending::unavailable());
        }
        match self.upstream.connect(Some(request)).await {
            Ok(socket) => client.socket = Some(Box::new(socket)),
            Err(failure) => {
                if !failure.is_about_the_client() {
                    self.health.request_probe();
                }
                return Err(ending::refusal(failure));
            }
        }
        Ok(())
    }

    async fn on_connect(&self, conn: &mut Connection<Client>) -> Result<(), Error> {
        let socket = conn.state_mut().socket.take().expect("it was admitted");
        let (link, (sender, upward)) =
            (Link::new(*socket, conn.forwarder(), conn.id()), mpsc::channel(MAX_UPWARD));
        let task = tokio::spawn(link.run(upward, self.upstream.timeout, self.health.clone()));
        conn.state_mut().link = Some((sender, task));
        Ok(())
    }

    async fn on_checked_message(
        &self,
        conn: &mut Connection<Client>,
        message: CheckedMessage,
    ) -> Result<(), Error> {
        let (link, _) = conn.state().link.as_ref().expect("it has connected");
        let frame = frames::binary(message.envelope().clone());
        // A link that has ended has told the client why, so a failed send needs no answer.
        let until = if conn.session().is_none() && message.is_auth() {
            // Whether the next message is allowed depends on how the login ends.
            Until::LoginAnswer(conn.request_id().into())
        } else if frame.len() > SMALL_BYTES {
            Until::Written
        } else {
            _ = link.send(Upward::Frame(frame, None)).await;
            return Ok(());
        };
        let (_release, released) = oneshot::channel();
        _ = link.send(Upward::Frame(frame, Some(Waiter { until, _release }))).await;
        _ = Box::pin(timeout(self.upstream.timeout, released)).await;
        Ok(())
    }

    async fn on_message(&self, _: &mut Connection<Client>, _: ClientMessage) -> Result<(), Error> {
        unreachable!("on_checked_message takes every message")
    }

    /// Waits for the link, so that the connection limit and a shutdown cover the upstream socket too.
    async fn on_disconnect(&self, conn: &mut Connection<Client>, reason: DisconnectReason) {
        let Some((link, task)) = conn.state_mut().link.take() else { return };
        let code = match reason {
            DisconnectReason::ClientClosed(code) => code.unwrap_or(CloseCode::NORMAL),
            _ => GOING_AWAY,
        };
        _ = link.send(Upward::Close(code)).await;
        _ = task.await;
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if let Some(socket) = self.socket.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(timeout(UNUSED_CLOSE, socket.close(GOING_AWAY)));
        }
    }
}
