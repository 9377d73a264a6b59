//! One connection's place in the hub.

use super::{ConnectionId, Hub, Outbox, Session, cluster::Interest, sanctions::Refusal};
use crate::{
    error::{DisconnectReason, Error, ErrorCode},
    message::{Closing, ReplyTo, SendError},
};
use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, SystemTime},
};
use tokio::time::Instant;

/// A session further off than this cannot expire on a live connection, and would overflow a timer.
const FARTHEST_EXPIRY: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// Counts towards the limits from admission until it is dropped.
#[derive(Debug)]
pub(crate) struct Seat {
    pub hub: Hub,
    pub id: ConnectionId,
    pub address: Option<IpAddr>,
    pub outbox: Arc<Outbox>,
    pub session: Option<Session>,
    interest: Option<Interest>,
}

impl Hub {
    /// Admits a connection from `address`.
    pub(crate) fn take_seat(&self, address: Option<IpAddr>) -> Result<Seat, Refusal> {
        let (address, outbox) = (address.map(|address| address.to_canonical()), self.new_outbox());
        let serial = self.0.registry.write().admit(address, &outbox)?;
        self.telemetry().metrics.seat_taken();
        let id = ConnectionId { node: self.0.node, serial };
        Ok(Seat { hub: self.clone(), id, address, outbox, session: None, interest: None })
    }

    pub(crate) fn new_outbox(&self) -> Arc<Outbox> {
        Arc::new(Outbox::new(self.0.config.clone(), self.0.telemetry.clone()))
    }
}

impl Seat {
    /// Logs the connection in, or closes it with an error that answers `request`.
    pub(crate) async fn log_in(&mut self, session: Session, request: ReplyTo) -> Result<(), Error> {
        // First, so that other nodes find the user by the time the client hears of its login.
        let interest = match self.hub.cluster() {
            Some(cluster) => Some(Box::pin(cluster.hold(&session.user)).await),
            None => None,
        };
        let lasts =
            session.expiry.map(|at| at.duration_since(SystemTime::now()).unwrap_or_default());
        let mut registry = self.hub.0.registry.write();
        let objection = registry.objection(&session);
        let refusal = || match &objection {
            Some((subject, time_left)) => Some(subject.refusal(*time_left)),
            None if lasts == Some(Duration::ZERO) => {
                Some(Refusal(DisconnectReason::SessionExpired, ErrorCode::EXPIRED_SESSION.into()))
            }
            None => None,
        };
        // Closing here, and not through the returned error, keeps a handler from ignoring it.
        if let Some((for_client, Refusal(_, for_handler))) = refusal().zip(refusal()) {
            self.outbox.close(Closing::from(for_client).answering(request));
            return Err(for_handler);
        }
        if !self.outbox.is_open() {
            return Err(SendError::Offline.into());
        }
        self.outbox.logged_in(lasts.map(|lasts| Instant::now() + lasts.min(FARTHEST_EXPIRY)));
        registry.log_in(self.id.serial, &session);
        drop(registry);
        (self.session, self.interest) = (Some(session), interest);
        Ok(())
    }

    /// Stops counting as one of its user's connections.
    pub(crate) fn log_out(&mut self) {
        self.hub.0.registry.write().log_out(self.id.serial);
        self.interest = None;
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        // A seat whose upgrade never came may have senders waiting on it.
        self.outbox.close(Closing::silent(DisconnectReason::ConnectionLost));
        self.hub.0.registry.write().remove(self.id.serial);
        self.hub.telemetry().metrics.seat_freed();
        self.hub.0.seat_freed.notify_waiters();
    }
}
