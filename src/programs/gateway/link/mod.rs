//! The task that joins one client to its upstream socket.
//!
//! It always reads, because a relay may drop what is not read promptly.

mod closing;
mod down;
mod login;

pub(super) use closing::close_unused;

use super::{
    Shared,
    ending::LastWords,
    kept::Inbox,
    liveness::{Action, Liveness, TICKS},
    outbox::Outbox,
};
use crate::{
    CloseCode, Forwarder, UserId,
    net::transport::{BUFFER_BYTES, Event, Transport},
    wire::{message::encode, proto::Ping},
};
use bytes::Bytes;
use closing::{Drain, End};
use login::Login;
use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};
use tokio::{
    task::yield_now,
    time::{Instant, Sleep, sleep},
};

/// RFC 6455's "going away", which is what it means to the upstream.
pub(super) const GOING_AWAY: CloseCode = CloseCode::IDLE;
/// With more than this unwritten, the upstream's pings are not answered.
const MAX_OUTPUT_FOR_PONGS: usize = 256 * 1024;

struct Link {
    shared: Arc<Shared>,
    socket: Transport,
    client: Forwarder,
    outbox: Arc<Outbox>,
    inbox: Option<Arc<Inbox>>,
    /// Whom the upstream takes this socket for, even if the gateway has refused the login.
    user: Option<UserId>,
    liveness: Liveness,
    next_tick: Instant,
    login: Login,
    last_words: LastWords,
    /// Set once the client has gone.
    drain: Option<Box<Drain>>,
    /// What has been read since the task last waited.
    bytes_read: usize,
}

pub(super) fn spawn(
    shared: Arc<Shared>,
    socket: Transport,
    client: Forwarder,
    outbox: Arc<Outbox>,
    inbox: Option<Arc<Inbox>>,
) {
    let counted = shared.links.subscribe();
    let next_tick = Instant::now() + shared.upstream.timeout / TICKS;
    let (user, liveness, login, last_words, drain, bytes_read) = Default::default();
    let mut link = Link {
        shared,
        socket,
        client,
        outbox,
        inbox,
        user,
        liveness,
        next_tick,
        login,
        last_words,
        drain,
        bytes_read,
    };
    tokio::spawn(async move {
        let end = link.relay().await;
        Box::pin(link.end(end)).await;
        drop(counted);
    });
}

impl Link {
    async fn relay(&mut self) -> End {
        let mut timer = pin!(sleep(self.shared.upstream.timeout / TICKS));
        loop {
            let outcome = match poll_fn(|cx| self.poll_event(cx, timer.as_mut())).await {
                Ok(event) => self.take(event).await,
                Err(end) => Err(end),
            };
            if let Err(end) = outcome {
                return end;
            }
        }
    }

    /// Writes, reads and keeps the time, until the upstream has said something.
    fn poll_event(
        &mut self,
        cx: &mut Context<'_>,
        mut timer: Pin<&mut Sleep>,
    ) -> Poll<Result<Event, End>> {
        loop {
            while let Some(arrival) = self.socket.next_arrival() {
                if let Some(event) = arrival.event {
                    return Poll::Ready(Ok(event));
                }
            }
            self.write(cx, timer.as_mut())?;
            if self.bytes_read >= BUFFER_BYTES {
                // So that the client's actor writes what a fast client can take.
                _ = pin!(yield_now()).poll(cx);
            } else if self.socket.poll_readable(cx).is_ready()
                && let Poll::Ready(read) = self.socket.poll_fill(cx, usize::MAX)
            {
                match read {
                    Ok(0) => return Poll::Ready(Err(End::Cut("the upstream hung up".into()))),
                    Ok(bytes) => self.bytes_read += bytes,
                    Err(cause) => {
                        return Poll::Ready(Err(End::Cut(format!(
                            "the upstream's socket: {cause}"
                        ))));
                    }
                }
                self.liveness.heard();
                self.shared.health.heard();
                continue;
            }
            self.bytes_read = 0;
            self.socket.release_buffers();
            self.check_lingering(cx)?;
            ready!(timer.as_mut().poll(cx));
            let wait = self.tick(cx)?;
            timer.as_mut().reset(Instant::now() + wait);
        }
    }

    /// A failed write is left for the read to report, after the upstream's last words.
    fn write(&mut self, cx: &mut Context<'_>, timer: Pin<&mut Sleep>) -> Result<(), End> {
        let taken = self.outbox.take(cx.waker(), &mut self.socket);
        if taken.envelopes > 0 {
            let action = self.liveness.sent_envelopes(taken.envelopes);
            self.act(action)?;
        }
        if let Some(id) = taken.login {
            self.ask_for_login(id);
        }
        if let (Some(code), None) = (taken.farewell, &self.drain) {
            self.start_draining(code);
            timer.reset(Instant::now());
        }
        let before = self.socket.output.len();
        _ = self.socket.poll_flush(cx);
        if self.socket.output.len() < before {
            self.liveness.wrote();
            self.outbox.set_unwritten(self.socket.output.len());
        }
        Ok(())
    }

    /// Returns how soon to call again.
    fn tick(&mut self, cx: &Context<'_>) -> Result<Duration, End> {
        let (now, length) = (Instant::now(), self.shared.upstream.timeout / TICKS);
        if now >= self.next_tick {
            self.next_tick = now + length;
            let action = self.liveness.tick(length, !self.socket.output.is_empty());
            self.act(action)?;
        }
        Ok(self.check_drain(now, cx)?.min(self.next_tick - now))
    }

    fn act(&mut self, action: Action) -> Result<(), End> {
        match action {
            Action::None => {}
            Action::Ping => self.socket.queue_ping(Bytes::new()),
            Action::Heartbeat => {
                let ping = encode(&Ping::default().into(), &self.heartbeat_id(), usize::MAX);
                self.socket.queue_binary(&ping.expect("it fits"));
            }
            Action::GiveUp => return Err(End::Cut("the upstream does not answer".into())),
        }
        Ok(())
    }

    fn has_room_for_pong(&self) -> bool {
        self.socket.output.len() < MAX_OUTPUT_FOR_PONGS
    }

    /// No client knows its connection's id, so none of its requests has this one.
    fn heartbeat_id(&self) -> String {
        format!("gateway-{}", self.client.shared.id())
    }
}
