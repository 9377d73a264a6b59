//! How often an address may connect. Handshakes that queued in a pause count as made during it.

use crate::{
    config::Rate,
    protocol::Lateness,
    runtime::{
        buckets::BucketTable,
        time::{Clock, ClockReader},
    },
    wire::ids::Network,
};
use std::time::Duration;

#[derive(Debug)]
pub(super) struct AddressLimiter {
    buckets: BucketTable<Network>,
    clock: ClockReader,
    /// How far the server is behind with its listener.
    lateness: Lateness,
}

impl AddressLimiter {
    pub(super) fn new(clock: &Clock) -> Self {
        Self {
            buckets: BucketTable::new(),
            clock: ClockReader::new(clock),
            lateness: Lateness::default(),
        }
    }

    /// Takes a token for a handshake, or says how long it is until the next.
    pub(super) fn take(
        &mut self,
        network: Network,
        rate: Rate,
        clock: &Clock,
    ) -> Result<(), Duration> {
        if let Some(pause) = self.clock.read(clock) {
            self.lateness.fall_behind(pause.ended - pause.longest());
            self.lateness.catch_up(pause.ended);
        }
        let now = self.clock.now();
        let earliest = self.lateness.earliest(now);
        match self.buckets.get(&network, earliest).take(rate, earliest..=now) {
            Ok(_) => Ok(()),
            Err(next_token) => Err(next_token - now),
        }
    }
}
