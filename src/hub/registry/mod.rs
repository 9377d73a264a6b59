//! The register of this node's connections: who is connected, and who may be.

mod address_rate;
mod admission;
mod connections;
mod delivery;
mod index;
mod lists;

pub(crate) use delivery::WhenFull;
pub use delivery::{Delivery, Presence, Recipient, Remote};

pub use lists::{ConnectionInfo, SanctionInfo, Sanctioned};

use crate::{
    hub::{
        sanctions::{Sanction, SanctionTable, Subject},
        shared::SharedConnection,
    },
    runtime::context::ServerContext,
    wire::{
        error::DisconnectReason,
        ids::{ConnectionId, Session, UserId},
        message::Closing,
    },
};
use address_rate::AddressLimiter;
use admission::Availability;
use connections::Connections;
use parking_lot::RwLock;
use std::{
    hash::{BuildHasher, RandomState},
    sync::{Arc, atomic::AtomicU64},
    time::{Duration, SystemTime},
};
use tokio::sync::Notify;

#[derive(Debug)]
pub(crate) struct Registry {
    /// Random, so that no other node or later run hands out the same connection ids.
    pub node: u64,
    pub context: Arc<ServerContext>,
    /// One lock covers connections and sanctions, so that no login slips past a revocation.
    tables: RwLock<Tables>,
    next_serial: AtomicU64,
    removed: Notify,
}

#[derive(Debug)]
struct Tables {
    connections: Connections,
    sanctions: SanctionTable,
    availability: Availability,
    /// A shutdown is near, so a load balancer should send nobody new.
    draining: bool,
    addresses: AddressLimiter,
    observer: Option<Observer>,
}

struct Observer(Box<dyn Fn(&Sanction) + Send + Sync>);

impl std::fmt::Debug for Observer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Observer")
    }
}

/// How much this node holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Connections, from admission until the socket is closed.
    pub connections: usize,
    /// Users with a logged-in connection.
    pub users: usize,
    /// Remembered revocations, disablings and bans, lifted ones included.
    pub sanctions: usize,
    /// What connections hold of the `memory_budget`, in bytes.
    pub held_bytes: usize,
}

impl Registry {
    pub(crate) fn new(context: Arc<ServerContext>) -> Self {
        let tables = Tables {
            connections: Connections::new(),
            sanctions: SanctionTable::new(context.first_config.max_sanctions),
            availability: Availability::Serving,
            draining: false,
            addresses: AddressLimiter::new(&context.clock),
            observer: None,
        };
        let node = RandomState::new().hash_one(std::process::id());
        Self {
            node,
            context,
            tables: RwLock::new(tables),
            next_serial: AtomicU64::new(1),
            removed: Notify::new(),
        }
    }

    pub(crate) fn counts(&self) -> Counts {
        let mut tables = self.tables.write();
        Counts {
            connections: tables.connections.count(),
            users: tables.connections.user_count(),
            sanctions: tables.sanctions.count(),
            held_bytes: self.context.memory.used(),
        }
    }

    /// The user's open connections, oldest login first.
    pub(crate) fn connections_of(&self, user: &UserId) -> Vec<ConnectionId> {
        let connections = &self.tables.read().connections;
        let is_open = |&&serial: &&u64| connections.get(serial).is_some_and(|it| it.is_open());
        let open = connections.of_user(user).iter().filter(is_open);
        open.map(|&serial| ConnectionId { node: self.node, serial }).collect()
    }

    /// The sanction that stands against a login, with its time left.
    pub(crate) fn objection(&self, session: &Session) -> Option<(Subject, Duration)> {
        self.tables.read().objection(session)
    }

    /// Records a login, and closes the user's oldest connections beyond the limit.
    /// Fails with the [`objection`](Self::objection), if there is one.
    pub(crate) fn log_in(
        &self,
        id: ConnectionId,
        session: &Session,
        before_first_push: impl FnOnce(),
    ) -> Result<(), (Subject, Duration)> {
        let mut tables = self.tables.write();
        if let Some(objection) = tables.objection(session) {
            return Err(objection);
        }
        let connections = &mut tables.connections;
        before_first_push();
        connections.log_in(id.serial, session);
        let newest_first = connections.of_user(&session.user).iter().rev();
        let others = newest_first.skip(1).filter_map(|&serial| connections.get(serial));
        let mut others: Vec<_> = others.filter(|connection| connection.has_work()).collect();
        // Those that have left but still have work count too, and go before any that is open.
        others.sort_by_cached_key(|connection| !connection.is_open());
        let latest_cap = self.context.config().max_connections_per_user;
        for (newer, connection) in (1..).zip(others) {
            if newer >= latest_cap.max(connection.config().max_connections_per_user) {
                connection.close(Closing::silent(DisconnectReason::Replaced));
            }
        }
        Ok(())
    }

    pub(crate) fn log_out(&self, id: ConnectionId) {
        self.tables.write().connections.log_out(id.serial);
    }

    pub(crate) fn remove(&self, id: ConnectionId) {
        self.tables.write().connections.remove(id.serial);
        self.context.telemetry.metrics.connection_removed();
        self.removed.notify_waiters();
    }

    /// Waits until no connection is left.
    pub(crate) async fn emptied(&self) {
        loop {
            let removed = self.removed.notified();
            if self.tables.read().connections.count() == 0 {
                return;
            }
            removed.await;
        }
    }

    /// Has every actor cancel its handler's call and drop its socket.
    pub(crate) fn abort_all(&self) {
        for connection in self.tables.read().connections.all() {
            connection.shutdown_timed_out();
        }
    }

    /// Takes a reading of the calendar. If that has jumped, sessions may have expired.
    pub(crate) fn follow_calendar(&self, date: SystemTime) {
        if self.context.clock.follow_calendar(date) {
            for connection in self.tables.read().connections.all() {
                connection.wake();
            }
        }
    }

    /// Evicts whom the memory budget picks, and returns how soon to call again.
    pub(crate) fn reclaim_memory(&self) -> Duration {
        let ServerContext { memory, clock, telemetry, .. } = &*self.context;
        let holders =
            || self.tables.read().connections.all().filter_map(SharedConnection::holder).collect();
        let (evicted, again_in) = memory.reclaim(clock.running_time(), holders);
        for connection in evicted {
            if connection.evicted() {
                telemetry.metrics.evictions.increment(1);
            }
        }
        telemetry.metrics.memory_held.set(memory.used() as f64);
        again_in
    }

    /// Makes a decision on `subject`, and enforces it.
    pub(crate) fn issue(
        &self,
        subject: Subject,
        in_force: bool,
        lasts: Duration,
        reason: &str,
    ) -> Sanction {
        self.tables.write().issue(subject, in_force, lasts, reason)
    }

    /// Like `issue`, unless a longer ban is in force.
    pub(crate) fn ban_at_least(
        &self,
        subject: Subject,
        lasts: Duration,
        reason: &str,
    ) -> Option<Sanction> {
        let mut tables = self.tables.write();
        (tables.sanctions.time_left(&subject) <= Some(lasts))
            .then(|| tables.issue(subject, true, lasts, reason))
    }

    /// Enforces a stored decision, unless a later one is known. This node's `unsaved` one does not count.
    #[cfg(feature = "nats")]
    pub(crate) fn enforce(&self, stored: &Sanction, unsaved: Option<&Sanction>) {
        let mut tables = self.tables.write();
        if let Some(unsaved) = unsaved.filter(|unsaved| !unsaved.is_same_decision(stored)) {
            tables.sanctions.withdraw(unsaved);
        }
        tables.enforce(stored, stored.time_left().min(self.context.first_config.sanction_lifetime));
    }

    /// The decision on `subject`, if it has more than `time_left`. It may be a lift.
    #[cfg(feature = "nats")]
    pub(crate) fn sanction(&self, subject: &Subject, time_left: Duration) -> Option<Sanction> {
        self.tables.read().sanctions.get(subject, time_left).cloned()
    }

    #[cfg(feature = "nats")]
    pub(crate) fn sanctions(&self) -> Vec<Sanction> {
        self.tables.read().sanctions.decisions().cloned().collect()
    }

    /// Has `report` called with each decision that this node makes from now on, in their order.
    #[cfg(feature = "cli")]
    pub(crate) fn report_sanctions_to(&self, report: impl Fn(&Sanction) + Send + Sync + 'static) {
        self.tables.write().observer = Some(Observer(Box::new(report)));
    }

    /// Whom a ban for this connection's conduct falls on, if anyone.
    pub(crate) fn offender(&self, id: ConnectionId) -> Option<Subject> {
        self.tables.read().connections.offender(id.serial)
    }
}

impl Tables {
    fn objection(&self, session: &Session) -> Option<(Subject, Duration)> {
        for subject in Subject::against(session) {
            if let Some(time_left) = self.sanctions.time_left(&subject) {
                return Some((subject, time_left));
            }
        }
        None
    }

    fn issue(
        &mut self,
        subject: Subject,
        in_force: bool,
        lasts: Duration,
        reason: &str,
    ) -> Sanction {
        let sanction =
            Sanction { reason: reason.into(), ..self.sanctions.draft(subject, in_force, lasts) };
        self.enforce(&sanction, lasts);
        if let Some(Observer(report)) = &self.observer {
            report(&sanction);
        }
        sanction
    }

    /// Records a sanction and closes the connections that it falls on.
    fn enforce(&mut self, sanction: &Sanction, time_left: Duration) {
        if self.sanctions.insert(sanction, time_left) && !time_left.is_zero() {
            for connection in self.connections.hit_by(sanction) {
                connection.close(sanction.subject.refusal(time_left).into());
            }
        }
    }
}
