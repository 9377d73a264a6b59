//! What a node holds, in pages. Each page takes the lock by itself.

use super::Registry;
use crate::{
    hub::{sanctions::Subject, shared::Report},
    wire::ids::{ConnectionId, SessionId, UserId},
};
use std::{net::IpAddr, time::Duration};
use tokio::time::Instant;

const MAX_PAGE: usize = 1000;

/// A row of [`Hub::connections`](crate::Hub::connections).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ConnectionInfo {
    /// Its id.
    pub id: ConnectionId,
    /// Who is logged in. The id may be a client's own text.
    pub user: Option<UserId>,
    /// The client's address, behind any trusted proxies.
    pub address: Option<IpAddr>,
    /// The time since it was admitted.
    pub age: Duration,
    /// What it holds in queues and parts of messages. A few KiB of traffic in passing do not show.
    pub held_bytes: usize,
    /// How many errors it has been sent.
    pub errors: u32,
    /// The WebSocket bytes that its client has sent.
    pub bytes_in: u64,
    /// The WebSocket bytes that its client has been sent.
    pub bytes_out: u64,
}

/// A row of [`Hub::sanctions`](crate::Hub::sanctions).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SanctionInfo {
    /// Whom it keeps out.
    pub target: Sanctioned,
    /// For how much longer.
    pub time_left: Duration,
    place: (Instant, Subject),
}

/// Whom a sanction keeps out.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sanctioned {
    /// A session that is revoked.
    RevokedSession(SessionId),
    /// An account that is disabled.
    DisabledAccount(UserId),
    /// A user who is banned.
    BannedUser(UserId),
    /// An address that is banned; for IPv6, the start of its /64.
    BannedAddress(IpAddr),
}

impl Registry {
    pub(crate) fn list_connections(
        &self,
        after: Option<ConnectionId>,
        limit: usize,
    ) -> Vec<ConnectionInfo> {
        let (now, tables) = (self.context.clock.now(), self.tables.read());
        let page =
            tables.connections.after(after.map_or(0, |id| id.serial)).take(limit.min(MAX_PAGE));
        page.map(|(connection, admitted)| {
            let Report { user, held_bytes, errors } = connection.report();
            ConnectionInfo {
                id: connection.id(),
                user,
                address: connection.address(),
                age: now - admitted,
                held_bytes,
                errors,
                bytes_in: connection.traffic().read(),
                bytes_out: connection.traffic().written(),
            }
        })
        .collect()
    }

    /// The time left and the reason of the sanction in force on `subject`.
    #[cfg(feature = "cli")]
    pub(crate) fn terms(&self, subject: &Subject) -> Option<(Duration, Box<str>)> {
        let sanctions = &self.tables.read().sanctions;
        Some((
            sanctions.time_left(subject)?,
            sanctions.get(subject, Duration::ZERO)?.reason.clone(),
        ))
    }

    pub(crate) fn list_sanctions(
        &self,
        after: Option<&SanctionInfo>,
        limit: usize,
    ) -> Vec<SanctionInfo> {
        let (now, tables) = (Instant::now(), self.tables.read());
        let page = tables.sanctions.in_force(after.map(|row| &row.place)).take(limit.min(MAX_PAGE));
        page.map(|(subject, ends)| SanctionInfo {
            target: match subject.clone() {
                Subject::RevokedSession(session) => Sanctioned::RevokedSession(session),
                Subject::DisabledAccount(user) => Sanctioned::DisabledAccount(user),
                Subject::BannedUser(user) => Sanctioned::BannedUser(user),
                Subject::BannedNetwork(network) => Sanctioned::BannedAddress(network.0),
            },
            time_left: ends - now,
            place: (ends, subject.clone()),
        })
        .collect()
    }
}
