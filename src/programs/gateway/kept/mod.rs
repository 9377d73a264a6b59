//! Pushes that the relay counts as delivered, kept until their user is known to have them.
//!
//! **A push leaves only by proof of its arrival, by its age, or by a bound, and the last two are counted.**

mod mailbox;

pub(super) use mailbox::Push;

use crate::{
    SendError, UserId,
    hub::shared::{Receipts, SharedConnection},
    wire::{
        message::Request,
        proto::{MessageAck, MessageReceive, MessageType},
    },
};
use bytes::Bytes;
use mailbox::Mailbox;
use metrics::{counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;
use prost::Message;
use std::{
    collections::{BinaryHeap, HashMap},
    fmt,
    sync::{Arc, Weak},
    time::Duration,
};
use tokio::time::{Instant, sleep};

const MESSAGES: &str = "sovereign_kept_messages";
const BYTES: &str = "sovereign_kept_bytes";
const DROPPED: &str = "sovereign_kept_dropped_total";
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct Kept {
    /// `None` if only what a state file held is delivered.
    keep_for: Option<Duration>,
    /// For all users. One may have half.
    limit: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    mailboxes: HashMap<Owner, Mailbox>,
    totals: Totals,
    /// Since the last sweep.
    overflowed: usize,
}

#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Owner {
    User(UserId),
    /// Whoever this connection's login turns out to be.
    Login(u64),
}

/// How much is kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Totals {
    pub messages: usize,
    pub bytes: usize,
    /// Goes up whenever a message comes or goes.
    pub changes: u64,
}

/// One connection's way to its user's mailbox.
pub(super) struct Inbox {
    kept: Arc<Kept>,
    connection: u64,
    user: Mutex<Option<UserId>>,
}

impl Kept {
    pub(super) fn start(keep_for: Option<Duration>, limit: usize) -> Arc<Self> {
        describe_gauge!(MESSAGES, "Pushes that are kept for redelivery");
        describe_gauge!(BYTES, "What they take");
        describe_counter!(DROPPED, "Kept pushes that were given up");
        let kept = Arc::new(Self { keep_for, limit, state: Mutex::default() });
        kept.sweep();
        tokio::spawn(keep_sweeping(Arc::downgrade(&kept)));
        kept
    }

    pub(super) fn totals(&self) -> Totals {
        self.state.lock().totals
    }

    /// `None` for an envelope that is not to be kept.
    pub(super) fn as_push(&self, envelope: &Request) -> Option<Push> {
        let is_kept = matches!(
            MessageType::try_from(envelope.type_number),
            Ok(MessageType::MessageReceive
                | MessageType::MlsWelcomeReceive
                | MessageType::MlsCommitBroadcast)
        );
        let keep_for = self.keep_for.filter(|_| is_kept && envelope.id_len() == 0)?;
        Some(Push::new(Bytes::copy_from_slice(envelope.envelope()), Instant::now() + keep_for))
    }

    pub(super) fn snapshot(&self) -> Vec<(UserId, Push)> {
        let mut pushes = Vec::new();
        for (owner, mailbox) in &self.state.lock().mailboxes {
            if let Owner::User(user) = owner {
                pushes.extend(mailbox.pushes().map(|push| (user.clone(), push.clone())));
            }
        }
        pushes
    }

    pub(super) fn restore(&self, user: &UserId, push: Push) {
        _ = self.change(Owner::User(user.clone()), |mailbox| mailbox.add(push, None));
    }

    fn change<T>(&self, owner: Owner, change: impl FnOnce(&mut Mailbox) -> T) -> T {
        let state = &mut *self.state.lock();
        let mailbox = state.mailboxes.entry(owner).or_default();
        let outcome = state.totals.follow(mailbox, change);
        while mailbox.bytes() > self.limit / 2 {
            state.totals.follow(mailbox, |mailbox| mailbox.drop_oldest_if(|_| true));
            state.overflowed += 1;
        }
        if state.totals.bytes > self.limit {
            // Somewhat below it, so that the search is not repeated for each message.
            state.shrink_to(self.limit - self.limit / 64);
        }
        outcome
    }

    /// Drops what has expired, retries full queues, and reports.
    fn sweep(&self) {
        let (now, state) = (Instant::now(), &mut *self.state.lock());
        let before = state.totals.messages;
        state.mailboxes.retain(|_, mailbox| {
            while state
                .totals
                .follow(mailbox, |mailbox| mailbox.drop_oldest_if(|push| push.expires <= now))
            {
            }
            mailbox.send_unsent();
            !mailbox.is_unused()
        });
        for (why, messages) in [
            ("expired", before - state.totals.messages),
            ("full", std::mem::take(&mut state.overflowed)),
        ] {
            counter!(DROPPED, "why" => why).increment(messages as u64);
            if messages > 0 {
                tracing::warn!(messages, why, "dropped messages that were kept for redelivery");
            }
        }
        gauge!(MESSAGES).set(state.totals.messages as f64);
        gauge!(BYTES).set(state.totals.bytes as f64);
    }
}

async fn keep_sweeping(kept: Weak<Kept>) {
    loop {
        sleep(SWEEP_INTERVAL).await;
        let Some(kept) = kept.upgrade() else { return };
        kept.sweep();
    }
}

impl State {
    /// The heaviest user's oldest go.
    fn shrink_to(&mut self, bytes: usize) {
        let mut heaviest: BinaryHeap<_> =
            self.mailboxes.iter().map(|(user, mailbox)| (mailbox.bytes(), user.clone())).collect();
        while self.totals.bytes > bytes
            && let Some((_, user)) = heaviest.pop()
            && let Some(mailbox) = self.mailboxes.get_mut(&user)
        {
            self.totals.follow(mailbox, |mailbox| mailbox.drop_oldest_if(|_| true));
            self.overflowed += 1;
            heaviest.push((mailbox.bytes(), user));
        }
    }
}

impl Totals {
    fn follow<T>(&mut self, mailbox: &mut Mailbox, change: impl FnOnce(&mut Mailbox) -> T) -> T {
        let (messages, bytes) = (mailbox.len(), mailbox.bytes());
        let outcome = change(mailbox);
        self.messages = self.messages + mailbox.len() - messages;
        self.bytes = self.bytes + mailbox.bytes() - bytes;
        self.changes += u64::from(mailbox.len() != messages);
        outcome
    }
}

impl Push {
    pub(super) fn new(envelope: Bytes, expires: Instant) -> Self {
        let id = Request::parse(envelope.clone()).and_then(|parsed| message_id(&parsed));
        Self { envelope, id, expires }
    }
}

fn message_id(envelope: &Request) -> Option<Bytes> {
    if envelope.type_number != i32::from(MessageType::MessageReceive) {
        return None;
    }
    let id = MessageReceive::decode(envelope.shared_payload()).ok()?.message_id;
    (!id.is_empty()).then(|| id.into())
}

impl Inbox {
    /// It hears of the client's acks and pongs from now on.
    pub(super) fn open(kept: Arc<Kept>, client: &SharedConnection) -> Arc<Self> {
        let inbox = Arc::new(Self { kept, connection: client.id().serial, user: Mutex::default() });
        client.report_receipts_to(inbox.clone());
        inbox
    }

    pub(super) fn kept(&self) -> &Kept {
        &self.kept
    }

    pub(super) fn user(&self) -> Option<UserId> {
        self.user.lock().clone()
    }

    /// Sends the client all that is kept for `user`, unless the login has been refused.
    pub(super) fn log_in(&self, user: UserId, client: Arc<SharedConnection>) {
        if self.user().is_some_and(|earlier| earlier != user) {
            self.close();
        }
        // First, because on another thread the client's acks can come before the last is queued.
        *self.user.lock() = Some(user.clone());
        self.kept.change(Owner::User(user), |mailbox| mailbox.log_in(client));
    }

    /// Keeps a push until the login's answer says whose it is.
    pub(super) fn hold(&self, push: Push) {
        _ = self.kept.change(Owner::Login(self.connection), |mailbox| mailbox.add(push, None));
    }

    pub(super) fn take_held(&self) -> Vec<Push> {
        let state = &mut *self.kept.state.lock();
        let mut held = state.mailboxes.remove(&Owner::Login(self.connection)).unwrap_or_default();
        state.totals.follow(&mut held, std::mem::take).pushes().cloned().collect()
    }

    /// Keeps and queues a push. It fails if the client is too far behind.
    pub(super) fn add(&self, push: Push) -> Result<(), SendError> {
        let add = |mailbox: &mut Mailbox| {
            mailbox.add(push, Some(self.connection))?;
            // Early enough for what the relay still has queued to fit.
            if mailbox.bytes() > self.kept.limit / 4 { Err(SendError::Full) } else { Ok(()) }
        };
        self.with_mailbox(add).unwrap_or(Ok(()))
    }

    pub(super) fn note_reply(&self, reply: &Request) {
        if reply.type_number == i32::from(MessageType::MessageReceive) {
            self.with_mailbox(|mailbox| {
                mailbox.note_confirmation(self.connection, || message_id(reply))
            });
        }
    }

    /// The client takes no more messages, though its acks may still come.
    pub(super) fn hand_over(&self) {
        self.with_mailbox(|mailbox| mailbox.hand_over(self.connection));
    }

    pub(super) fn close(&self) {
        self.with_mailbox(|mailbox| mailbox.forget_device(self.connection));
    }

    fn with_mailbox<T>(&self, change: impl FnOnce(&mut Mailbox) -> T) -> Option<T> {
        Some(self.kept.change(Owner::User(self.user()?), change))
    }
}

impl Receipts for Inbox {
    fn read(&self, request: &Request) {
        if request.type_number == i32::from(MessageType::MessageAck)
            && let Ok(ack) = MessageAck::decode(request.payload())
        {
            self.with_mailbox(|mailbox| {
                mailbox.acknowledge(self.connection, ack.message_id.as_bytes())
            });
        }
    }

    fn pong(&self, payload: &[u8]) -> bool {
        self.with_mailbox(|mailbox| mailbox.pong(self.connection, payload)) == Some(true)
    }
}

impl fmt::Debug for Inbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox").field("connection", &self.connection).finish_non_exhaustive()
    }
}
