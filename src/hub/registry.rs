//! Who is connected, and who may be. One lock covers both, so no login slips past a revocation.

use super::{
    ids::{Network, Session, SessionId, UserId},
    outbox::Outbox,
    sanctions::{Refusal, Sanction, Sanctions, Stamp, Subject},
};
use crate::{
    config::Config,
    error::{CloseCode, DisconnectReason, Error, ErrorCode},
    message::{Closing, unavailable},
};
use std::{
    collections::{HashMap, hash_map::Entry},
    hash::Hash,
    net::IpAddr,
    sync::Arc,
    time::Duration,
};
use tokio::time::Instant;

#[derive(Debug)]
pub(super) struct Registry {
    pub sanctions: Sanctions,
    pub shutting_down: bool,
    pub maintenance: Option<Maintenance>,
    config: Arc<Config>,
    members: HashMap<u64, Member>,
    by_user: Index<UserId>,
    by_session: Index<SessionId>,
    by_network: Index<Network>,
    last_serial: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Maintenance {
    pub back_at: Option<Instant>,
}

#[derive(Debug)]
struct Member {
    outbox: Arc<Outbox>,
    /// `None` for an unknown address and for a trusted proxy's, which stands for many clients.
    address: Option<IpAddr>,
    login: Option<(UserId, SessionId, Stamp)>,
}

impl Registry {
    pub(super) fn new(config: Arc<Config>) -> Self {
        Self {
            sanctions: Sanctions::new(config.max_sanctions),
            shutting_down: false,
            maintenance: None,
            config,
            members: HashMap::new(),
            by_user: Index(HashMap::new()),
            by_session: Index(HashMap::new()),
            by_network: Index(HashMap::new()),
            last_serial: 0,
        }
    }

    /// Adds a connection and returns its serial number.
    pub(super) fn admit(
        &mut self,
        address: Option<IpAddr>,
        outbox: &Arc<Outbox>,
    ) -> Result<u64, Refusal> {
        if let Some(refusal) = self.unavailability() {
            return Err(refusal);
        }
        if self.members.len() >= self.config.max_connections {
            return Err(Refusal(
                DisconnectReason::TooManyConnections,
                unavailable("The server is full", None),
            ));
        }
        let address = address.filter(|&address| !self.config.is_trusted_proxy(address));
        if let Some(network) = address.map(Network::from) {
            let ban = Subject::BannedNetwork(network);
            if let Some(time_left) = self.sanctions.time_left(&ban) {
                return Err(ban.refusal(time_left));
            }
            if self
                .config
                .max_connections_per_address
                .is_some_and(|cap| self.by_network.get(&network).len() >= cap)
            {
                let error = Error::new(ErrorCode::RATE_LIMITED)
                    .with_message("Too many connections from this address");
                let error = error
                    .with_retry_after(self.config.linger_timeout)
                    .or_close_with(CloseCode::ABUSE);
                return Err(Refusal(DisconnectReason::TooManyConnections, error));
            }
            self.by_network.add(network, self.last_serial + 1);
        }
        self.last_serial += 1;
        self.members
            .insert(self.last_serial, Member { outbox: outbox.clone(), address, login: None });
        Ok(self.last_serial)
    }

    /// Why nobody is served now, if that is so.
    pub(super) fn unavailability(&self) -> Option<Refusal> {
        if self.shutting_down {
            return Some(Refusal(
                DisconnectReason::Shutdown,
                unavailable("The server is shutting down", None),
            ));
        }
        let back_in = self.maintenance?.back_at.map(|at| at.duration_since(Instant::now()));
        let error =
            unavailable("The server is in maintenance", back_in.filter(|wait| !wait.is_zero()));
        Some(Refusal(DisconnectReason::Maintenance, error))
    }

    /// The sanction that stands against a login, with its time left.
    pub(super) fn objection(&self, session: &Session) -> Option<(Subject, Duration)> {
        let subjects = [
            Subject::DisabledAccount(session.user.clone()),
            Subject::RevokedSession(session.id.clone()),
            Subject::BannedUser(session.user.clone()),
        ];
        subjects
            .into_iter()
            .find_map(|subject| self.sanctions.time_left(&subject).map(|left| (subject, left)))
    }

    /// Records a login, and closes the user's oldest connections beyond the limit.
    pub(super) fn log_in(&mut self, serial: u64, session: &Session) {
        self.log_out(serial);
        let Some(member) = self.members.get_mut(&serial) else { return };
        member.login = Some((session.user.clone(), session.id.clone(), Stamp::now()));
        self.by_user.add(session.user.clone(), serial);
        self.by_session.add(session.id.clone(), serial);
        let newest_first = self.of_user(&session.user).rev().filter(|(_, outbox)| outbox.is_open());
        for (_, outbox) in newest_first.skip(self.config.max_connections_per_user) {
            outbox.close(Closing::silent(DisconnectReason::Replaced));
        }
    }

    pub(super) fn log_out(&mut self, serial: u64) {
        if let Some((user, session, _)) =
            self.members.get_mut(&serial).and_then(|member| member.login.take())
        {
            self.by_user.remove(user, serial);
            self.by_session.remove(session, serial);
        }
    }

    pub(super) fn remove(&mut self, serial: u64) {
        self.log_out(serial);
        if let Some(address) = self.members.remove(&serial).and_then(|member| member.address) {
            self.by_network.remove(address.into(), serial);
        }
    }

    /// Records a sanction and closes the connections that it falls on.
    pub(super) fn enforce(&mut self, sanction: &Sanction, time_left: Duration) {
        if !self.sanctions.insert(sanction, time_left) || time_left.is_zero() {
            return;
        }
        let serials = match &sanction.subject {
            Subject::RevokedSession(session) => self.by_session.get(session),
            Subject::DisabledAccount(user) | Subject::BannedUser(user) => self.by_user.get(user),
            Subject::BannedNetwork(network) => self.by_network.get(network),
        };
        for member in serials.iter().filter_map(|serial| self.members.get(serial)) {
            let falls_on_it = match (&sanction.subject, &member.login) {
                // Many share an address, so those who have logged in answer only for themselves.
                (Subject::BannedNetwork(_), login) => sanction.in_force && login.is_none(),
                (_, Some((.., since))) => {
                    sanction.in_force || Some(*since) < sanction.ends_logins_before
                }
                (_, None) => false,
            };
            if falls_on_it {
                member.outbox.close(sanction.subject.refusal(time_left).into());
            }
        }
    }

    pub(super) fn identity(&self, serial: u64) -> (Option<UserId>, Option<IpAddr>) {
        let Some(member) = self.members.get(&serial) else { return (None, None) };
        (member.login.as_ref().map(|(user, ..)| user.clone()), member.address)
    }

    pub(super) fn outbox(&self, serial: u64) -> Option<&Arc<Outbox>> {
        self.members.get(&serial).map(|member| &member.outbox)
    }

    /// The user's connections, oldest login first.
    pub(super) fn of_user(
        &self,
        user: &UserId,
    ) -> impl DoubleEndedIterator<Item = (u64, &Arc<Outbox>)> {
        self.by_user.get(user).iter().filter_map(|&serial| Some((serial, self.outbox(serial)?)))
    }

    pub(super) fn outboxes(&self) -> impl ExactSizeIterator<Item = &Arc<Outbox>> {
        self.members.values().map(|member| &member.outbox)
    }

    pub(super) fn user_count(&self) -> usize {
        self.by_user.0.len()
    }
}

/// Serial numbers by key, in the order they were added. A key goes with its last number.
#[derive(Debug)]
struct Index<K>(HashMap<K, Vec<u64>>);

impl<K: Eq + Hash> Index<K> {
    fn get(&self, key: &K) -> &[u64] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    fn add(&mut self, key: K, serial: u64) {
        self.0.entry(key).or_default().push(serial);
    }

    fn remove(&mut self, key: K, serial: u64) {
        if let Entry::Occupied(mut serials) = self.0.entry(key) {
            serials.get_mut().retain(|&other| other != serial);
            if serials.get().is_empty() {
                serials.remove();
            }
        }
    }
}
