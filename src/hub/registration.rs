//! One connection's entry in the register.

use super::{Hub, monitor::MonitorGuard};
use crate::{
    hub::{
        sanctions::Refusal,
        shared::{Login, SharedConnection},
    },
    wire::{
        error::{DisconnectReason, Error, ErrorCode},
        ids::Session,
        message::{Closing, ReplyTo, SendError},
    },
};
use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, SystemTime},
};

/// A session further off than this cannot expire on a live connection, and would overflow a timer.
const FARTHEST_EXPIRY: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// Counts towards the limits from admission until it is dropped.
#[derive(Debug)]
pub(crate) struct Registration {
    pub hub: Hub,
    pub shared: Arc<SharedConnection>,
    pub session: Option<Arc<Session>>,
    _monitor: MonitorGuard,
}

impl Hub {
    /// Admits a connection from `address`.
    pub(crate) fn register(&self, address: Option<IpAddr>) -> Result<Registration, Refusal> {
        let shared = self.registry().new_connection(address);
        self.registry().admit(shared.clone())?;
        Ok(Registration {
            hub: self.clone(),
            shared,
            session: None,
            _monitor: self.keep_monitoring(),
        })
    }

    /// Logs a connection in, or closes it with an error that answers `request`.
    pub(crate) async fn log_in(
        &self,
        shared: &SharedConnection,
        session: Arc<Session>,
        request: ReplyTo,
    ) -> Result<(), Error> {
        // First, so that other nodes find the user by the time the client hears of its login.
        let subscription = match self.cluster() {
            Some(cluster) => Some(Box::pin(cluster.prepare_login(&session)).await),
            None => None,
        };
        if !shared.has_work() {
            return Err(SendError::Offline.into());
        }
        let lasts =
            session.expiry.map(|at| at.duration_since(SystemTime::now()).unwrap_or_default());
        // A sanction says more than an expiry, so it goes first.
        if lasts == Some(Duration::ZERO) && self.registry().objection(&session).is_none() {
            let expired =
                || Refusal::new(DisconnectReason::SessionExpired, ErrorCode::EXPIRED_SESSION);
            return Err(refuse(shared, expired, request));
        }
        let clock = &self.context().clock;
        self.registry().follow_calendar(SystemTime::now());
        let expiry = lasts.map(|lasts| clock.calendar(clock.now()) + lasts.min(FARTHEST_EXPIRY));
        let login = self.registry().log_in(shared.id(), &session, || {
            shared.logged_in(Login { session: session.clone(), expiry })
        });
        if let Err((subject, time_left)) = login {
            return Err(refuse(shared, || subject.refusal(time_left), request));
        }
        shared.attach(subscription);
        Ok(())
    }
}

/// Tells the client itself, so that a handler cannot ignore the error that it gets too.
fn refuse(shared: &SharedConnection, refusal: impl Fn() -> Refusal, request: ReplyTo) -> Error {
    shared.close(Closing::from(refusal()).answering(request));
    refusal().error
}

impl Registration {
    /// Takes no further message or login, and stops counting as one of its user's connections.
    pub(crate) fn log_out(&mut self) {
        self.shared.handler_left();
        self.hub.registry().log_out(self.shared.id());
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // A connection whose upgrade never came may have senders waiting on it.
        self.shared.abandoned();
        self.shared.set_holding(0, Default::default());
        self.hub.registry().remove(self.shared.id());
    }
}
