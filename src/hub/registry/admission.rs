//! Whether a new connection is taken.

use super::{Registry, Tables};
use crate::{
    hub::{
        sanctions::{Refusal, Subject},
        shared::SharedConnection,
    },
    runtime::context::ServerContext,
    wire::{
        error::{CloseCode, DisconnectReason, Error, ErrorCode},
        ids::{ConnectionId, Network},
        message::unavailable,
    },
};
use std::{
    net::IpAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};
use tokio::time::Instant;

/// Whether the server takes connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Availability {
    Serving,
    Maintenance {
        back_at: Option<Instant>,
    },
    /// Final.
    ShuttingDown,
}

impl Availability {
    fn refusal(self) -> Option<Refusal> {
        match self {
            Self::Serving => None,
            Self::Maintenance { back_at } => {
                let back_in = back_at.map(|at| at.duration_since(Instant::now()));
                let back_in = back_in.filter(|wait| !wait.is_zero());
                let error = unavailable("The server is in maintenance", back_in);
                Some(Refusal::new(DisconnectReason::Maintenance, error))
            }
            Self::ShuttingDown => {
                let error =
                    unavailable("The server is shutting down", None).with_random_retry_after();
                Some(Refusal::new(DisconnectReason::Shutdown, error))
            }
        }
    }
}

impl Registry {
    /// The send queue of a connection from `address`, which is not yet admitted.
    pub(crate) fn new_connection(&self, address: Option<IpAddr>) -> Arc<SharedConnection> {
        let id = ConnectionId { node: self.node, serial: self.next_serial.fetch_add(1, Relaxed) };
        let address = address.map(|address| address.to_canonical());
        Arc::new(SharedConnection::new(self.context.clone(), id, address))
    }

    pub(crate) fn admit(&self, connection: Arc<SharedConnection>) -> Result<(), Refusal> {
        let config = &self.context.config();
        let address = connection.address().filter(|&address| !config.is_trusted_proxy(address));
        let mut tables = self.tables.write();
        if let Some(refusal) = tables.availability.refusal() {
            return Err(refusal);
        }
        if tables.connections.count() >= config.max_connections {
            let error = unavailable("The server is full", None);
            return Err(Refusal::new(DisconnectReason::TooManyConnections, error));
        }
        if let Some(address) = address {
            tables.check_address(address, &self.context)?;
        }
        tables.connections.insert(address, connection);
        self.context.telemetry.metrics.connection_admitted();
        Ok(())
    }

    pub(crate) fn start_maintenance(&self, back_in: Option<Duration>) {
        let back_at = back_in.and_then(|wait| Instant::now().checked_add(wait));
        self.set_availability(Availability::Maintenance { back_at });
    }

    pub(crate) fn end_maintenance(&self) {
        self.set_availability(Availability::Serving);
    }

    /// `None` outside maintenance, and otherwise the time until its expected end, if there is one.
    #[cfg(feature = "cli")]
    pub(crate) fn maintenance(&self) -> Option<Option<Duration>> {
        let Availability::Maintenance { back_at } = self.tables.read().availability else {
            return None;
        };
        Some(back_at.map(|at| at - Instant::now()))
    }

    pub(crate) fn start_draining(&self) {
        self.tables.write().draining = true;
    }

    pub(crate) fn is_ready(&self) -> bool {
        let tables = self.tables.read();
        tables.availability == Availability::Serving && !tables.draining
    }

    pub(crate) fn start_shutdown(&self) {
        self.set_availability(Availability::ShuttingDown);
    }

    /// Closes every connection unless the server is to go on serving.
    fn set_availability(&self, availability: Availability) {
        let mut tables = self.tables.write();
        if tables.availability == Availability::ShuttingDown {
            return;
        }
        tables.availability = availability;
        for connection in tables.connections.all() {
            let Some(refusal) = availability.refusal() else { return };
            connection.close(refusal.into());
        }
    }
}

impl Tables {
    fn check_address(&mut self, address: IpAddr, context: &ServerContext) -> Result<(), Refusal> {
        let (config, clock) = (context.config(), &context.clock);
        let network = Network::from(address);
        let ban = Subject::BannedNetwork(network);
        if let Some(time_left) = self.sanctions.time_left(&ban) {
            return Err(ban.refusal(time_left));
        }
        if let Some(cap) = config.max_connections_per_address
            && self.connections.count_from(network) >= cap
        {
            return Err(too_many("Too many connections from this address", config.linger_timeout));
        }
        if let Some(rate) = config.address_rate
            && !address.is_loopback()
            && let Err(wait) = self.addresses.take(network, rate, clock)
        {
            return Err(too_many("This address connects too often", wait));
        }
        Ok(())
    }
}

fn too_many(why: &'static str, wait: Duration) -> Refusal {
    let error = Error::new(ErrorCode::RATE_LIMITED).with_message(why).with_retry_after(wait);
    Refusal::new(DisconnectReason::TooManyConnections, error.or_close_with(CloseCode::ABUSE))
}
