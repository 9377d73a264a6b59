//! The task that joins one client to its upstream socket.
//!
//! It always reads, because a relay may drop what is not read promptly.

mod closing;
mod down;
mod drain;
mod login;

pub(super) use closing::close_unused;

use super::{
    Shared,
    downstream::Downstream,
    ending::LastWords,
    kept::Feed,
    liveness::{Action, Liveness},
    outbox::Outbox,
};
use crate::{
    CloseCode, UserId,
    net::transport::{BUFFER_BYTES, Transport},
    runtime::time::RunningTime,
    wire::{message::encode, proto::Ping},
};
use bytes::Bytes;
use closing::End;
use down::Success;
use drain::Drain;
use login::LoginExchange;
use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};
use tokio::{
    task::{coop::unconstrained, yield_now},
    time::{Instant, Sleep, sleep},
};

/// RFC 6455's "going away", which is what it means to the upstream.
pub(super) const GOING_AWAY: CloseCode = CloseCode::IDLE;
/// With more than this unwritten, the upstream's pings are not answered.
const MAX_OUTPUT_FOR_PONGS: usize = 256 * 1024;
/// The link's own requests have this and the connection's id in theirs. No client knows that id.
const OWN_ID: &str = "gateway-";

struct Link {
    shared: Arc<Shared>,
    socket: Transport,
    client: Downstream,
    outbox: Arc<Outbox>,
    /// `None` if nothing is kept.
    feed: Option<Box<Feed>>,
    /// Whom the upstream takes this socket for, even if the gateway has refused the login.
    user: Option<UserId>,
    liveness: Liveness,
    login: LoginExchange,
    last_words: LastWords,
    /// Set once the client has gone.
    drain: Option<Box<Drain>>,
    stage: Stage,
    /// A deadline may have come nearer than the timer.
    must_look_again: bool,
    /// What has been read since the task last waited.
    bytes_read: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Open,
    /// Nothing may follow our Close frame.
    Closed,
    /// The socket was closed at a bound. The client gets 1008 when it has been given all that is kept.
    WorkingOff,
}

pub(super) fn spawn(
    shared: Arc<Shared>,
    socket: Transport,
    client: Downstream,
    outbox: Arc<Outbox>,
    feed: Option<Feed>,
) {
    let counted = shared.links.subscribe();
    let mut link = Link {
        liveness: Liveness::new(shared.upstream.timeout, shared.now()),
        shared,
        socket,
        client,
        outbox,
        feed: feed.map(Box::new),
        user: None,
        login: LoginExchange::NotBegun,
        last_words: LastWords::Other,
        drain: None,
        stage: Stage::Open,
        must_look_again: true,
        bytes_read: 0,
    };
    tokio::spawn(async move {
        let end = link.relay().await;
        Box::pin(link.end(end)).await;
        drop(counted);
    });
}

impl Link {
    async fn relay(&mut self) -> End {
        let mut timer = pin!(sleep(Duration::ZERO));
        loop {
            let outcome = match poll_fn(|cx| self.poll_login(cx, timer.as_mut())).await {
                Ok(success) => Box::pin(self.log_in(*success)).await,
                Err(end) => Err(end),
            };
            if let Err(end) = outcome {
                return end;
            }
        }
    }

    /// Writes, reads, feeds the client and keeps the time, until the upstream grants a login.
    fn poll_login(
        &mut self,
        cx: &mut Context<'_>,
        mut timer: Pin<&mut Sleep>,
    ) -> Poll<Result<Box<Success>, End>> {
        loop {
            while let Some(arrival) = self.next_arrival() {
                if let Some(event) = arrival.event
                    && let Some(success) = self.take(event)?
                {
                    return Poll::Ready(Ok(success));
                }
            }
            self.write(cx);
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
                self.liveness.heard(self.now());
                self.shared.health.heard();
                continue;
            }
            self.bytes_read = 0;
            self.socket.release_buffers();
            _ = self.poll_feed(cx);
            self.check_lingering(cx)?;
            if !std::mem::take(&mut self.must_look_again) && !timer.is_elapsed() {
                return Poll::Pending;
            }
            let wait = self.keep_time(cx)?;
            timer.as_mut().reset(Instant::now() + wait);
            // It has the waker from now on, even if the task's budget is spent.
            self.must_look_again |= pin!(unconstrained(timer.as_mut())).poll(cx).is_ready();
        }
    }

    /// A reload may have raised the size limit, for what the relay takes from other clients too.
    fn next_arrival(&mut self) -> Option<crate::net::transport::Arrival> {
        if self.socket.needs_input() {
            return None;
        }
        self.socket.allow_at_least(self.shared.upstream.message_bytes());
        self.socket.next_arrival()
    }

    fn poll_feed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(feed) = &mut self.feed {
            ready!(feed.poll(cx));
        }
        if self.stage == Stage::WorkingOff {
            self.client.close_as_slow();
        }
        Poll::Ready(())
    }

    /// A failed write is left for the read to report, after the upstream's last words.
    fn write(&mut self, cx: &mut Context<'_>) {
        let taken = self.outbox.take(cx.waker(), &mut self.socket);
        if taken.envelopes > 0 && self.liveness.sent_envelopes(taken.envelopes, self.now()) {
            self.ping();
        }
        if let Some(id) = taken.login {
            self.ask_for_login(id);
        }
        if let (Some(code), None) = (taken.farewell, &self.drain) {
            self.start_draining(code);
        }
        let before = self.socket.output.len();
        _ = self.socket.poll_flush(cx);
        let unwritten = self.socket.output.len();
        if unwritten < before {
            self.outbox.set_unwritten(unwritten);
        }
        match unwritten {
            0 => self.liveness.flushed(),
            _ => self.liveness.blocked(unwritten < before, self.now()),
        }
    }

    /// Does what is due, and returns how soon to call again.
    fn keep_time(&mut self, cx: &Context<'_>) -> Result<Duration, End> {
        let now = self.now();
        let next = loop {
            match self.liveness.check(now) {
                Ok(Action::Ping) => self.ping(),
                Ok(Action::Heartbeat) => {
                    self.send_heartbeat(&format!("{OWN_ID}{}", self.client.id()))
                }
                Ok(Action::GiveUp) => return Err(End::Silent),
                Err(next) => break next,
            }
        };
        let others = [self.check_login(now), self.check_drain(now, cx)?];
        Ok(others.into_iter().flatten().fold(next, RunningTime::min) - now)
    }

    fn look_again(&mut self) {
        self.must_look_again = true;
    }

    fn now(&self) -> RunningTime {
        self.shared.now()
    }

    /// An upstream may answer only the latest ping, so every one of a drain's stands for its first.
    fn ping(&mut self) {
        self.socket.queue_ping(if self.drain.is_some() { drain::PING } else { Bytes::new() });
    }

    fn send_heartbeat(&mut self, id: &str) {
        self.socket
            .queue_binary(&encode(&Ping::default().into(), id, usize::MAX).expect("it fits"));
    }

    fn is_own_request(&self, id: &[u8]) -> bool {
        let rest = id.strip_prefix(OWN_ID.as_bytes());
        rest.is_some_and(|rest| rest.starts_with(self.client.id().to_string().as_bytes()))
    }

    fn may_answer(&self) -> bool {
        self.stage == Stage::Open && self.socket.output.len() < MAX_OUTPUT_FOR_PONGS
    }
}
