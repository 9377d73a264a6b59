//! How a link ends, by RFC 6455's closing handshake if it can.
//!
//! **A socket has ended only when the upstream shows that it knows.** Until then the relay may still
//! count pushes as delivered on it, and has yet to forget its user.

use super::{GOING_AWAY, Link, LoginExchange, Stage};
use crate::{
    CloseCode, DisconnectReason, Error, ErrorCode,
    net::transport::{Event, Transport},
    programs::gateway::ending::LastWords,
    wire::message::{Closing, ReplyTo},
};
use std::{future::poll_fn, task::Poll, time::Duration};
use tokio::time::timeout;

/// How long the upstream has to close TCP. Whoever closes first keeps the port for a minute.
const HANG_UP: Duration = Duration::from_secs(2);
/// How long a socket that has stalled is watched for its end. TCP has given up on a dead peer by then.
const LONGEST_STALL: Duration = Duration::from_secs(15 * 60);

pub(super) enum End {
    /// The client has gone, so the gateway ends the link with this code.
    Leave(CloseCode),
    /// So much is kept for the user that the relay is to hold the rest.
    AtBound,
    /// The upstream does not answer.
    Silent,
    /// It has sent a Close frame, with this code and reason.
    Closed(Option<CloseCode>, String),
    /// It has broken RFC 6455, and is to be told this code.
    Breach(CloseCode),
    /// With the cause, for the log.
    Cut(String),
}

/// What is left to read of a socket that is ending.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rest {
    Frames,
    /// Bytes that mean nothing, until the upstream hangs up.
    Garbage,
    Nothing,
}

impl Link {
    pub(super) async fn end(&mut self, end: End) {
        let (is_at_bound, upstream_timeout) =
            (matches!(end, End::AtBound), self.shared.upstream.timeout);
        self.stage = Stage::Closed;
        let (mut rest, patience) = match end {
            End::Leave(code) => {
                self.socket.queue_close(Some(code), "");
                (Rest::Frames, upstream_timeout)
            }
            End::AtBound => {
                self.outbox.refuse_more(&mut self.socket);
                self.socket.queue_close(Some(GOING_AWAY), "");
                self.shared.metrics.stopped.increment(1);
                (Rest::Frames, HANG_UP)
            }
            End::Silent => {
                self.cut_client("the upstream does not answer".into());
                self.shared.health.suspect();
                self.socket.queue_close(Some(GOING_AWAY), "");
                (Rest::Frames, Duration::ZERO)
            }
            End::Closed(code, reason) => {
                if code == Some(CloseCode::SETUP_FAILED)
                    && matches!(self.last_words, LastWords::Other)
                {
                    self.note_error(ErrorCode::INTERNAL_ERROR);
                }
                match code {
                    Some(code) => {
                        self.close_client(code, self.last_words.error_before(code), Some(reason))
                    }
                    None => self.cut_client("the upstream closed without a code".into()),
                }
                self.socket.queue_close(code, "");
                hang_up(&mut self.socket).await;
                (Rest::Nothing, Duration::ZERO)
            }
            End::Breach(code) => {
                self.cut_client("the upstream broke RFC 6455".into());
                self.socket.queue_close(Some(code), "");
                (Rest::Garbage, HANG_UP)
            }
            End::Cut(cause) => {
                self.cut_client(cause);
                self.shared.health.suspect();
                (Rest::Nothing, Duration::ZERO)
            }
        };
        let has_ended = timeout(patience, self.read_to_end(&mut rest)).await.is_ok();
        // Not before, since more was on its way.
        self.stage = if is_at_bound { Stage::WorkingOff } else { Stage::Closed };
        if !has_ended && rest != Rest::Nothing {
            self.watch_stalled(&mut rest).await;
        }
        self.socket.drop_socket();
        self.release_held();
        self.login = LoginExchange::Unfinished;
        if let (Some(sockets), Some(user)) = (&self.shared.user_sockets, &self.user) {
            sockets.ended(user, &self.client).await;
        }
        if is_at_bound {
            poll_fn(|cx| self.poll_feed(cx)).await;
        }
        self.outbox.set_done();
    }

    /// Lets the client go, and reads on if it matters what the relay does with the socket.
    async fn watch_stalled(&mut self, rest: &mut Rest) {
        self.outbox.set_done();
        let shared = self.shared.clone();
        let has_user = self.user.is_some() || matches!(self.login, LoginExchange::Asked(_));
        let matters = has_user && (shared.keeps_pushes() || shared.user_sockets.is_some());
        if matters && let Ok(_place) = shared.stalled_sockets.try_acquire() {
            if let (Some(sockets), Some(user)) = (&shared.user_sockets, &self.user) {
                sockets.stalled(user, &self.client);
            }
            _ = timeout(LONGEST_STALL, self.read_to_end(rest)).await;
        }
    }

    /// Takes what comes before the upstream's Close frame, or before it hangs up.
    async fn read_to_end(&mut self, rest: &mut Rest) {
        while *rest == Rest::Frames {
            match self.next_event().await {
                None => *rest = Rest::Nothing,
                Some(Event::Fault(_)) => *rest = Rest::Garbage,
                Some(Event::Close(..)) => {
                    *rest = Rest::Nothing;
                    hang_up(&mut self.socket).await;
                }
                Some(Event::Binary(envelope)) => {
                    if let Ok(Some(success)) = self.pass_down(envelope) {
                        _ = Box::pin(self.log_in(*success)).await;
                    }
                }
                Some(Event::Text(_) | Event::Oversized) => self.report_unpassable(),
                Some(Event::Ping(_) | Event::Pong(_)) => {}
            }
        }
        if *rest == Rest::Garbage {
            discard_to_end(&mut self.socket).await;
        }
    }

    /// `None` at the end of the input. The client is fed meanwhile.
    async fn next_event(&mut self) -> Option<Event> {
        poll_fn(|cx| {
            _ = self.socket.poll_flush(cx);
            _ = self.poll_feed(cx);
            self.socket.allow_at_least(self.shared.upstream.message_bytes());
            while let Poll::Ready(arrival) = self.socket.poll_arrival(cx) {
                match arrival {
                    Ok(Some(arrival)) if arrival.event.is_none() => {}
                    arrival => return Poll::Ready(arrival.ok().flatten().and_then(|it| it.event)),
                }
            }
            self.socket.release_buffers();
            Poll::Pending
        })
        .await
    }

    fn cut_client(&mut self, cause: String) {
        let (code, error) = self.last_words.after_cut(cause);
        self.close_client(code, error, None);
    }

    /// During a login the error is an `AUTH_ERROR`, the only kind that Sovereign's app shows then.
    fn close_client(&mut self, code: CloseCode, error: Option<Error>, text: Option<String>) {
        let closing = match error {
            Some(error) => {
                let (id, is_logging_in) = match &self.login {
                    LoginExchange::Asked(asked) => (asked.id.to_string(), true),
                    LoginExchange::Unfinished => (String::new(), true),
                    LoginExchange::NotBegun | LoginExchange::Done => (String::new(), false),
                };
                let (as_auth_error, error) =
                    (is_logging_in && !self.client.is_logged_in(), error.close_with(code));
                Closing::fatal(DisconnectReason::of_handler(&error), error).answering(ReplyTo {
                    id,
                    as_auth_error,
                    ..ReplyTo::default()
                })
            }
            None => Closing::silent(DisconnectReason::ClosedByRelay(code)),
        };
        self.release_held();
        // A client that is going already is told why by its own close.
        if self.drain.is_none() {
            self.client.close(Closing { text, ..closing });
        }
        self.outbox.set_done();
    }
}

/// Closes a socket that no client has used.
pub(in crate::programs::gateway) async fn close_unused(mut socket: Transport, code: CloseCode) {
    socket.queue_close(Some(code), "");
    hang_up(&mut socket).await;
}

/// Writes what is left, and waits a little for the upstream to close TCP.
async fn hang_up(socket: &mut Transport) {
    _ = timeout(HANG_UP, discard_to_end(socket)).await;
    // Over TLS this says goodbye.
    _ = timeout(HANG_UP, poll_fn(|cx| socket.poll_half_close(cx))).await;
}

async fn discard_to_end(socket: &mut Transport) {
    poll_fn(|cx| {
        _ = socket.poll_flush(cx);
        while let Poll::Ready(read) = socket.poll_discard(cx) {
            if !matches!(read, Ok(1..)) {
                return Poll::Ready(());
            }
        }
        socket.release_buffers();
        Poll::Pending
    })
    .await;
}
