//! How a link ends: when the upstream is quiet, by RFC 6455's closing handshake.

use super::{Link, Login, Shared};
use crate::{
    CloseCode, DisconnectReason, Error,
    net::transport::{Event, Transport},
    wire::message::{Closing, ReplyTo},
};
use bytes::Bytes;
use std::{
    future::poll_fn,
    task::{Context, Poll},
    time::Duration,
};
use tokio::time::{Instant, timeout};

/// An upstream that has caught up with the client, and then sends nothing for this long, has no more to send.
const QUIET: Duration = Duration::from_millis(200);
/// One that never falls quiet is closed this long after it has caught up.
const LONGEST_DRAIN: Duration = Duration::from_secs(5);
/// How long the upstream has to close TCP. Whoever closes first keeps the port for a minute.
const HANG_UP: Duration = Duration::from_secs(2);
const DRAIN_PING: Bytes = Bytes::from_static(b"drain");

pub(super) enum End {
    /// The gateway ends the link, with this code.
    Leave(CloseCode),
    /// The upstream has sent a Close frame, with this code and reason.
    Closed(Option<CloseCode>, String),
    /// It has broken RFC 6455, and is to be told this code.
    Breach(CloseCode),
    /// With the cause, for the log.
    Cut(String),
}

/// The wait for what the upstream still has for a client that is going.
pub(super) struct Drain {
    code: CloseCode,
    /// When the upstream answered the ping behind the client's last message.
    caught_up: Option<Instant>,
    last_traffic: Instant,
    /// It is over, but the socket stays open for the sake of a newer client of this user's.
    lingers: bool,
}

impl Link {
    pub(super) fn start_draining(&mut self, code: CloseCode) {
        self.socket.queue_ping(DRAIN_PING);
        self.drain = Some(Box::new(Drain {
            code,
            caught_up: None,
            last_traffic: Instant::now(),
            lingers: false,
        }));
    }

    pub(super) fn note_pong(&mut self, payload: &Bytes) {
        if let Some(drain) = self.drain.as_mut().filter(|_| *payload == DRAIN_PING) {
            (drain.caught_up, drain.last_traffic) = (Some(Instant::now()), Instant::now());
        }
    }

    pub(super) fn note_traffic(&mut self) {
        if let Some(drain) = &mut self.drain {
            drain.last_traffic = Instant::now();
        }
    }

    /// Ends the link once there is nothing to wait for. Until then it says how soon to ask again.
    pub(super) fn check_drain(&mut self, now: Instant, cx: &Context<'_>) -> Result<Duration, End> {
        let Some(drain) = self.drain.as_ref().filter(|drain| !drain.lingers) else {
            return Ok(Duration::MAX);
        };
        if !self.has_drained(drain, now) {
            return Ok(QUIET / 4);
        }
        if let Some(drain) = &mut self.drain {
            drain.lingers = true;
        }
        self.check_lingering(cx)?;
        self.outbox.set_done();
        Ok(Duration::MAX)
    }

    /// Ends a link that has drained, unless its socket has to stay open.
    pub(super) fn check_lingering(&self, cx: &Context<'_>) -> Result<(), End> {
        let Some(drain) = self.drain.as_ref().filter(|drain| drain.lingers) else { return Ok(()) };
        match (&self.shared.user_sockets, &self.user) {
            (Some(sockets), Some(user))
                if sockets.lingers(user, &self.client.shared, cx.waker()) =>
            {
                Ok(())
            }
            _ => Err(End::Leave(drain.code)),
        }
    }

    fn has_drained(&self, drain: &Drain, now: Instant) -> bool {
        let Shared { user_sockets, stop_draining_at, .. } = &*self.shared;
        // If nobody can have it, closing at once stops the relay from counting it as delivered.
        let is_of_use =
            self.inbox.is_some() || user_sockets.is_some() || self.client.shared.takes_replies();
        if !is_of_use || stop_draining_at.get().is_some_and(|at| *at <= now) {
            return true;
        }
        let Some(caught_up) = drain.caught_up.filter(|_| !matches!(self.login, Login::Asked(_)))
        else {
            return drain.caught_up.is_some_and(|at| at + self.shared.upstream.timeout <= now);
        };
        let may_race = user_sockets.as_ref().is_some_and(|sockets| sockets.has_logins_under_way());
        (drain.last_traffic + QUIET <= now && !may_race) || caught_up + LONGEST_DRAIN <= now
    }

    pub(super) async fn end(&mut self, end: End) {
        match end {
            End::Leave(code) => {
                self.socket.queue_close(Some(code), "");
                _ = timeout(self.shared.upstream.timeout, self.read_to_close()).await;
                hang_up(&mut self.socket).await;
            }
            End::Closed(code, reason) => {
                match code {
                    Some(code) => {
                        self.close_client(code, self.last_words.error_before(code), Some(reason))
                    }
                    None => self.cut_client("the upstream closed without a code".into()),
                }
                self.socket.queue_close(code, "");
                hang_up(&mut self.socket).await;
            }
            End::Breach(code) => {
                self.cut_client("the upstream broke RFC 6455".into());
                self.socket.queue_close(Some(code), "");
                hang_up(&mut self.socket).await;
            }
            End::Cut(cause) => {
                self.cut_client(cause);
                self.shared.health.suspect();
            }
        }
        self.give_up_login();
        if let (Some(sockets), Some(user)) = (&self.shared.user_sockets, &self.user) {
            sockets.ended(user, &self.client.shared);
        }
        self.outbox.set_done();
    }

    /// Passes on what comes before the upstream's Close frame.
    async fn read_to_close(&mut self) {
        while let Some(event) = next_event(&mut self.socket).await {
            match event {
                Event::Close(..) | Event::Fault(_) => return,
                Event::Binary(_) => _ = self.take(event).await,
                _ => {}
            }
        }
    }

    fn cut_client(&mut self, cause: String) {
        let (code, error) = self.last_words.after_cut(cause);
        self.close_client(code, error, None);
    }

    /// During a login the error is an `AUTH_ERROR`, the only kind that Sovereign's app shows then.
    fn close_client(&mut self, code: CloseCode, error: Option<Error>, text: Option<String>) {
        let closing = match error {
            Some(error) => {
                let id = if let Login::Asked(asked) = &self.login {
                    asked.id.to_string()
                } else {
                    String::new()
                };
                let as_auth_error = matches!(self.login, Login::Asked(_) | Login::Unfinished)
                    && self.client.shared.user().is_none();
                let error = error.close_with(code);
                Closing::fatal(DisconnectReason::of_handler(&error), error).answering(ReplyTo {
                    id,
                    as_auth_error,
                    ..ReplyTo::default()
                })
            }
            None => Closing::silent(DisconnectReason::ClosedByRelay(code)),
        };
        self.give_up_login();
        // A client that is going already is told why by its own close.
        if self.drain.is_none() {
            self.client.shared.close(Closing { text, ..closing });
        }
        self.outbox.set_done();
    }
}

/// Closes a socket that no client has used.
pub(in crate::programs::gateway) async fn close_unused(mut socket: Transport, code: CloseCode) {
    socket.queue_close(Some(code), "");
    hang_up(&mut socket).await;
}

/// Writes what is left, and waits for the upstream to close TCP.
async fn hang_up(socket: &mut Transport) {
    let until_end = poll_fn(|cx| {
        _ = socket.poll_flush(cx);
        while let Poll::Ready(read) = socket.poll_discard(cx) {
            if !matches!(read, Ok(1..)) {
                return Poll::Ready(());
            }
        }
        socket.release_buffers();
        Poll::Pending
    });
    _ = timeout(HANG_UP, until_end).await;
    // Over TLS this says goodbye.
    _ = timeout(HANG_UP, poll_fn(|cx| socket.poll_half_close(cx))).await;
}

/// `None` at the end of the input.
async fn next_event(socket: &mut Transport) -> Option<Event> {
    poll_fn(|cx| {
        _ = socket.poll_flush(cx);
        while let Poll::Ready(arrival) = socket.poll_arrival(cx) {
            match arrival {
                Ok(Some(arrival)) if arrival.event.is_none() => {}
                arrival => {
                    return Poll::Ready(arrival.ok().flatten().and_then(|arrival| arrival.event));
                }
            }
        }
        socket.release_buffers();
        Poll::Pending
    })
    .await
}
