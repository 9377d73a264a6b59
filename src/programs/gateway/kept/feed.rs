//! Moves a user's messages from their log to one client, as fast as that reads. Its link drives it.

use super::Inbox;
use crate::{
    SendError, UserId,
    programs::gateway::{
        delivery::{Flow, Key, Outlet, Push, Seq, Stop},
        downstream::Downstream,
    },
    wire::{message::Request, proto::MessageType},
};
use bytes::Bytes;
use futures::{future::BoxFuture, task::AtomicWaker};
use std::{
    mem,
    sync::{
        Arc,
        atomic::{
            AtomicBool,
            Ordering::{AcqRel, Release},
        },
    },
    task::{Context, Poll, Wake, ready},
    time::Duration,
};
use tokio::time::sleep;

/// How soon a disk that has failed to read is asked again.
const READ_RETRY: Duration = Duration::from_secs(1);

type Bodies = Vec<(Seq, Bytes)>;

pub(crate) struct Feed {
    inbox: Arc<Inbox>,
    client: Downstream,
    signal: Arc<Signal>,
    /// For room in the client's queue, and then for the disk.
    wait: Option<BoxFuture<'static, Bodies>>,
    /// Pushes that have come during a login, whose answer will say whose they are.
    held: Vec<Push>,
}

/// Says that the log may have more, so that the link's other wake-ups need not look.
#[derive(Default)]
struct Signal {
    is_raised: AtomicBool,
    link: AtomicWaker,
}

impl Feed {
    pub(crate) fn new(inbox: Arc<Inbox>, client: Downstream) -> Self {
        Self { inbox, client, signal: Arc::default(), wait: None, held: Vec::new() }
    }

    /// `None` for an envelope that is only passed on.
    pub(crate) fn as_push(&self, envelope: &Request) -> Option<Push> {
        if self.inbox.kept.keeps_pushes() { Push::of(envelope) } else { None }
    }

    /// Starts on all that is kept for `user`, unless the login has been refused.
    pub(crate) fn log_in(&mut self, user: &UserId) {
        if self.client.is_open() {
            self.inbox.log_in(user, self.signal.clone().into());
            self.wait = None;
            self.advance(&[]);
        } else {
            self.inbox.log_out();
        }
    }

    /// Keeps a push, and sends it if the client has all before it.
    pub(crate) fn push(&mut self, user: &UserId, push: Push) -> Flow {
        let flow = self.inbox.push(user, push);
        if self.wait.is_none() {
            self.advance(&[]);
        }
        flow
    }

    /// Gives the push back if there is no room for it.
    pub(crate) fn hold(&mut self, push: Push) -> Result<(), Push> {
        if !self.inbox.kept.ledger.lock().try_hold(&push) {
            return Err(push);
        }
        self.held.push(push);
        Ok(())
    }

    pub(crate) fn take_held(&mut self) -> Vec<Push> {
        for push in &self.held {
            self.inbox.kept.ledger.lock().release(push);
        }
        mem::take(&mut self.held)
    }

    /// Call it when a reply has been queued.
    pub(crate) fn note_reply(&self, reply: &Request) {
        if reply.type_number == i32::from(MessageType::MessageReceive) {
            self.inbox.with_ledger(|ledger, user, connection| {
                ledger.confirmation_queued(user, connection, || Key::named_by(reply))
            });
        }
    }

    /// Ready while the client has been given everything, or takes no more.
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let bodies = match &mut self.wait {
                Some(wait) => ready!(wait.as_mut().poll(cx)),
                None => {
                    self.signal.link.register(cx.waker());
                    if !self.signal.is_raised.swap(false, AcqRel) {
                        return Poll::Ready(());
                    }
                    Vec::new()
                }
            };
            self.advance(&bodies);
        }
    }

    fn advance(&mut self, bodies: &[(Seq, Bytes)]) {
        let now = self.inbox.kept.clock.now();
        let outcome = self.inbox.with_ledger(|ledger, user, connection| {
            match ledger.feed(user, connection, now, bodies, &mut self.client) {
                Stop::AtEnd => None,
                stop => Some((stop, user.clone())),
            }
        });
        self.wait = None;
        let (seqs, user) = match outcome.flatten() {
            None | Some((Stop::AtEnd, _)) => return,
            Some((Stop::Evicted, _)) => return self.client.close_as_slow(),
            Some((Stop::NeedsRoom, user)) => (Vec::new(), user),
            Some((Stop::NeedsBodies(seqs), user)) => (seqs, user),
        };
        let (client, inbox) = (self.client.clone(), self.inbox.clone());
        self.wait = Some(Box::pin(async move {
            // First, so that no body is in memory for a client that does not read.
            client.flushed().await;
            if !client.is_open() {
                inbox.log_out();
            } else if !seqs.is_empty() {
                match inbox.kept.load(&user, seqs).await {
                    Ok(rows) => {
                        return rows
                            .into_iter()
                            .map(|(seq, row)| (seq, row.push.envelope))
                            .collect();
                    }
                    Err(cause) => {
                        if let Some(skipped) = inbox.kept.warnings.spend() {
                            tracing::warn!(%cause, skipped, "cannot read the state file; trying again");
                        }
                        sleep(READ_RETRY).await;
                    }
                }
            }
            Vec::new()
        }));
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.take_held();
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.is_raised.store(true, Release);
        self.link.wake();
    }
}

impl Outlet for Downstream {
    fn offer(&mut self, envelope: &Bytes) -> Result<(), SendError> {
        Downstream::offer(self, envelope)
    }

    /// The client cannot know the payload before it has read it.
    fn ping(&mut self) -> Key {
        let payload = fastrand::u32(..).to_ne_bytes();
        Downstream::ping(self, payload);
        Key::of_bytes(&payload)
    }
}
