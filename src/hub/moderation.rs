//! The calls that keep a session, an account or an address out.

use super::Hub;
use crate::{
    hub::{registry::Delivery, sanctions::Subject},
    wire::{
        error::{CloseCode, Error, ErrorCode},
        ids::{ConnectionId, SessionId, UserId},
    },
};
use std::{net::IpAddr, time::Duration};

/// Whom a ban falls on.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BanTarget {
    /// A user, wherever they connect from.
    User(UserId),
    /// An address; for IPv6, its /64.
    Address(IpAddr),
}

/// Why a revocation, a disabling or a ban did not take full effect.
///
/// With `?`, bad input becomes 3001 with status 400, and `NotStored` becomes 9001.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SanctionError {
    /// Nothing was done: behind a proxy, this ban would hit everyone.
    #[error("loopback and trusted-proxy addresses are never banned")]
    ExemptAddress,
    /// Nothing was done: the ban would outlast the configured `sanction_lifetime`, or has no length.
    #[error("a ban must last longer than zero and no longer than sanction_lifetime")]
    BadDuration,
    /// It is in force on this node, and may or may not have reached the cluster's store. The node
    /// keeps trying for as long as it runs; call again to be sure.
    #[error("in force on this node, but not confirmed by the cluster's store: {0}")]
    NotStored(String),
}

impl Hub {
    /// Closes the session's connections with 1005 and 4004, and refuses it for the `sanction_lifetime`.
    ///
    /// That covers a login that is completing at this moment. Revoke the session in your own store first.
    pub async fn revoke_session(&self, session: impl Into<SessionId>) -> Result<(), SanctionError> {
        self.issue(
            Subject::RevokedSession(session.into()),
            true,
            self.context().first_config.sanction_lifetime,
        )
        .await
    }

    /// Closes the user's connections with 2004 and 4005, and refuses the user's logins until
    /// [`enable_account`](Self::enable_account) or the end of the `sanction_lifetime`.
    pub async fn disable_account(&self, user: impl Into<UserId>) -> Result<(), SanctionError> {
        self.issue(
            Subject::DisabledAccount(user.into()),
            true,
            self.context().first_config.sanction_lifetime,
        )
        .await
    }

    /// Lets a disabled user log in again.
    pub async fn enable_account(&self, user: impl Into<UserId>) -> Result<(), SanctionError> {
        self.issue(
            Subject::DisabledAccount(user.into()),
            false,
            self.context().first_config.sanction_lifetime,
        )
        .await
    }

    /// Closes the target's connections with a fatal 3004 and 4007, and refuses new ones for `duration`.
    ///
    /// A ban on an address spares the connections from it that have logged in already.
    pub async fn ban(
        &self,
        target: impl Into<BanTarget>,
        duration: Duration,
    ) -> Result<(), SanctionError> {
        if duration.is_zero() || duration > self.context().first_config.sanction_lifetime {
            return Err(SanctionError::BadDuration);
        }
        self.issue(self.ban_subject(target.into())?, true, duration).await
    }

    /// Ends a ban early.
    pub async fn unban(&self, target: impl Into<BanTarget>) -> Result<(), SanctionError> {
        let Ok(subject) = self.ban_subject(target.into()) else { return Ok(()) };
        self.issue(subject, false, self.context().first_config.sanction_lifetime).await
    }

    /// Sends `error` to one connection, on any node, and closes it. An error that is not fatal by
    /// itself closes with 4900. The client may connect again.
    ///
    /// The outcome is that of a push: it is queued if the connection was open.
    pub async fn close_connection(&self, id: ConnectionId, error: impl Into<Error>) -> Delivery {
        let error = error.into().or_close_with(CloseCode::CLOSED_BY_RELAY);
        match self.cluster() {
            Some(cluster) if id.node != self.registry().node => {
                Delivery { remote: Box::pin(cluster.close(id, error)).await, ..Delivery::default() }
            }
            _ => {
                Delivery { queued: self.registry().close(id, error).into(), ..Delivery::default() }
            }
        }
    }

    /// The ban that follows a flood. The flooder's actor does not wait for the cluster.
    pub(crate) fn ban_flooder(&self, connection: ConnectionId) {
        let Some(subject) = self.registry().offender(connection) else { return };
        let decide = || {
            self.registry().ban_at_least(
                subject,
                self.context().config().ban_duration,
                "Sent too many messages",
            )
        };
        match self.cluster() {
            Some(cluster) => cluster.store_later(decide),
            None => _ = decide(),
        }
    }

    pub(crate) fn ban_subject(&self, target: BanTarget) -> Result<Subject, SanctionError> {
        let is_exempt = |address: IpAddr| {
            address.is_loopback() || self.context().config().is_trusted_proxy(address)
        };
        match target {
            BanTarget::User(user) => Ok(Subject::BannedUser(user)),
            BanTarget::Address(address) if is_exempt(address.to_canonical()) => {
                Err(SanctionError::ExemptAddress)
            }
            BanTarget::Address(address) => Ok(Subject::BannedNetwork(address.into())),
        }
    }

    async fn issue(
        &self,
        subject: Subject,
        in_force: bool,
        lasts: Duration,
    ) -> Result<(), SanctionError> {
        let decide = || self.registry().issue(subject, in_force, lasts, "");
        match self.cluster() {
            Some(cluster) => cluster.store(decide).await.map_err(SanctionError::NotStored)?,
            None => _ = decide(),
        }
        Ok(())
    }
}

impl From<SanctionError> for Error {
    fn from(failure: SanctionError) -> Self {
        match failure {
            SanctionError::ExemptAddress | SanctionError::BadDuration => {
                Self::new(ErrorCode::MALFORMED_MESSAGE).with_message(failure.to_string())
            }
            SanctionError::NotStored(_) => Self::internal(failure),
        }
    }
}

impl From<UserId> for BanTarget {
    fn from(user: UserId) -> Self {
        Self::User(user)
    }
}

impl From<&UserId> for BanTarget {
    fn from(user: &UserId) -> Self {
        Self::User(user.clone())
    }
}

impl From<IpAddr> for BanTarget {
    fn from(address: IpAddr) -> Self {
        Self::Address(address)
    }
}
