//! One connection's way to its user's log. Its actor reports receipts through it, and its link pushes.

use super::Kept;
use crate::{
    UserId,
    hub::shared::Receipts,
    programs::gateway::delivery::{Flow, Key, Ledger, Push, Row, Serial, message_id},
    runtime::telemetry::loggable,
    wire::{message::Request, proto::MessageType},
};
use bytes::Bytes;
use parking_lot::Mutex;
use std::{fmt, sync::Arc, task::Waker};
use tracing::debug;

/// A connection keeps its place in the logs of so many users whom it has been.
const MAX_USERS: usize = 8;

pub(crate) struct Inbox {
    pub(super) kept: Arc<Kept>,
    connection: Serial,
    /// The current one is the last.
    users: Mutex<Vec<UserId>>,
}

impl Inbox {
    pub(crate) fn new(kept: Arc<Kept>, connection: Serial) -> Arc<Self> {
        Arc::new(Self { kept, connection, users: Mutex::default() })
    }

    /// Keeps a push that has come on this connection's upstream socket.
    pub(super) fn push(&self, user: &UserId, push: Push) -> Flow {
        let (kept_at, until) = self.kept.lifetime();
        debug!(
            user = &*loggable(user.as_str()),
            id = &*id_of(&push.envelope),
            bytes = push.envelope.len(),
            "keeping a message"
        );
        self.kept.change(|ledger| {
            ledger.push(self.connection, Row { user: user.clone(), push, kept_at, until })
        })
    }

    pub(super) fn log_in(&self, user: &UserId, waker: Waker) {
        let mut users = self.users.lock();
        self.kept.change(|ledger| {
            if let Some(earlier) = users.last().filter(|earlier| *earlier != user) {
                ledger.log_out(earlier, self.connection);
            }
            users.retain(|other| other != user);
            if users.len() == MAX_USERS {
                ledger.forget(&users.remove(0), self.connection);
            }
            users.reserve_exact(1);
            users.push(user.clone());
            ledger.log_in(user, self.connection, waker);
        });
    }

    /// The client takes no more messages, though its acks may still come.
    pub(crate) fn log_out(&self) {
        self.with_ledger(Ledger::log_out);
    }

    /// Nothing more comes from the client.
    pub(crate) fn close(&self) {
        for user in self.users.lock().drain(..) {
            self.kept.change(|ledger| ledger.forget(&user, self.connection));
        }
    }

    /// `None` before the login.
    pub(super) fn with_ledger<T>(
        &self,
        change: impl FnOnce(&mut Ledger, &UserId, Serial) -> T,
    ) -> Option<T> {
        let users = self.users.lock();
        let user = users.last()?;
        Some(self.kept.change(|ledger| change(ledger, user, self.connection)))
    }
}

impl Receipts for Inbox {
    fn read(&self, request: &Request) {
        if request.type_number == i32::from(MessageType::MessageAck)
            && let Some(key) = Key::named_by(request)
        {
            debug!(id = &*id_of(request.envelope()), "a message is acknowledged");
            self.with_ledger(|ledger, user, connection| ledger.acknowledge(user, connection, key));
        }
    }

    fn pong(&self, payload: &[u8]) -> bool {
        let key = Key::of_bytes(payload);
        self.with_ledger(|ledger, user, connection| ledger.pong(user, connection, key))
            == Some(true)
    }
}

/// For the log. A welcome's or a commit's is that of its conversation.
fn id_of(envelope: &Bytes) -> String {
    let envelope = Request::parse(envelope.clone()).unwrap_or_default();
    loggable(&String::from_utf8_lossy(message_id(&envelope).unwrap_or_default())).into_owned()
}

impl fmt::Debug for Inbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox").field("connection", &self.connection).finish_non_exhaustive()
    }
}
