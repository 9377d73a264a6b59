//! The open connections, and the ways to find them.

use super::index::Index;
use crate::{
    hub::{
        sanctions::{Sanction, Subject, Timestamp},
        shared::SharedConnection,
    },
    runtime::time::Time,
    wire::ids::{Network, Session, SessionId, UserId},
};
use std::{collections::BTreeMap, net::IpAddr, sync::Arc};

/// Connections by serial number, which is the part of a `ConnectionId` that this node counts up.
#[derive(Debug)]
pub(super) struct Connections {
    entries: BTreeMap<u64, Entry>,
    by_user: Index<UserId>,
    by_session: Index<SessionId>,
    by_network: Index<Network>,
}

#[derive(Debug)]
struct Entry {
    connection: Arc<SharedConnection>,
    /// False if the queue's address is a trusted proxy's, which stands for many clients.
    has_own_address: bool,
    login: Option<Box<LoggedIn>>,
    admitted: Time,
}

#[derive(Debug)]
struct LoggedIn {
    user: UserId,
    session: SessionId,
    since: Timestamp,
}

impl Entry {
    fn address(&self) -> Option<IpAddr> {
        self.connection.address().filter(|_| self.has_own_address)
    }
}

impl Connections {
    pub(super) fn new() -> Self {
        Self {
            entries: BTreeMap::new(),
            by_user: Index::new(),
            by_session: Index::new(),
            by_network: Index::new(),
        }
    }

    pub(super) fn insert(&mut self, address: Option<IpAddr>, connection: Arc<SharedConnection>) {
        let serial = connection.id().serial;
        if let Some(address) = address {
            self.by_network.add(address.into(), serial);
        }
        let (has_own_address, admitted) = (address.is_some(), connection.context().clock.now());
        self.entries.insert(serial, Entry { connection, has_own_address, login: None, admitted });
    }

    pub(super) fn remove(&mut self, serial: u64) {
        self.log_out(serial);
        if let Some(address) = self.entries.remove(&serial).and_then(|entry| entry.address()) {
            self.by_network.remove(address.into(), serial);
        }
    }

    pub(super) fn log_in(&mut self, serial: u64, session: &Session) {
        self.log_out(serial);
        let Some(entry) = self.entries.get_mut(&serial) else { return };
        let (user, session) = (session.user.clone(), session.id.clone());
        self.by_user.add(user.clone(), serial);
        self.by_session.add(session.clone(), serial);
        entry.login = Some(Box::new(LoggedIn { user, session, since: Timestamp::now() }));
    }

    pub(super) fn log_out(&mut self, serial: u64) {
        if let Some(entry) = self.entries.get_mut(&serial)
            && let Some(login) = entry.login.take()
        {
            self.by_user.remove(login.user, serial);
            self.by_session.remove(login.session, serial);
        }
    }

    /// The connections that `sanction` ends.
    pub(super) fn hit_by(
        &self,
        sanction: &Sanction,
    ) -> impl Iterator<Item = &Arc<SharedConnection>> {
        let serials = match &sanction.subject {
            Subject::RevokedSession(session) => self.by_session.get(session),
            Subject::DisabledAccount(user) | Subject::BannedUser(user) => self.by_user.get(user),
            Subject::BannedNetwork(network) => self.by_network.get(network),
        };
        let is_hit = |entry: &&Entry| match (&sanction.subject, &entry.login) {
            // Many share an address, so those who have logged in answer only for themselves.
            (Subject::BannedNetwork(_), login) => sanction.in_force && login.is_none(),
            (_, Some(login)) => {
                sanction.in_force || sanction.ends_logins_before.is_some_and(|at| login.since < at)
            }
            (_, None) => false,
        };
        let entries = serials.iter().filter_map(|serial| self.entries.get(serial));
        entries.filter(is_hit).map(|entry| &entry.connection)
    }

    /// Whom a ban for this connection's conduct falls on: its user, or else its address.
    pub(super) fn offender(&self, serial: u64) -> Option<Subject> {
        let entry = self.entries.get(&serial)?;
        match (&entry.login, entry.address()) {
            (Some(login), _) => Some(Subject::BannedUser(login.user.clone())),
            (None, Some(address)) if !address.is_loopback() => {
                Some(Subject::BannedNetwork(address.into()))
            }
            (None, _) => None,
        }
    }

    pub(super) fn get(&self, serial: u64) -> Option<&Arc<SharedConnection>> {
        self.entries.get(&serial).map(|entry| &entry.connection)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Arc<SharedConnection>> {
        self.entries.values().map(|entry| &entry.connection)
    }

    /// Those with a higher serial number, and when they were admitted.
    pub(super) fn after(&self, serial: u64) -> impl Iterator<Item = (&SharedConnection, Time)> {
        self.entries
            .range(serial.saturating_add(1)..)
            .map(|(_, entry)| (&*entry.connection, entry.admitted))
    }

    /// The user's connections, oldest login first.
    pub(super) fn of_user(&self, user: &UserId) -> &[u64] {
        self.by_user.get(user)
    }

    pub(super) fn count(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn count_from(&self, network: Network) -> usize {
        self.by_network.get(&network).len()
    }

    pub(super) fn user_count(&self) -> usize {
        self.by_user.key_count()
    }
}
