//! What is kept for one user, and which of their connections has been sent what.

use crate::{
    SendError,
    hub::shared::{Kind, SharedConnection},
};
use bytes::Bytes;
use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque},
    sync::Arc,
};
use tokio::time::Instant;

/// What the tables take for each message, beyond its bytes.
const OVERHEAD_BYTES: usize = 256;
/// The confirmations that a connection remembers. Their acks only spare a ping's round trip.
const MAX_CONFIRMATIONS: usize = 16;

#[derive(Clone, Debug)]
pub(in crate::programs::gateway) struct Push {
    /// The send queue shares these bytes.
    pub envelope: Bytes,
    /// What its ack names. Welcomes and commits have none.
    pub id: Option<Bytes>,
    pub expires: Instant,
}

#[derive(Debug)]
struct Entry {
    push: Push,
    /// The connection that it was last queued for, and its position among that one's.
    sent: Option<(u64, u64)>,
}

#[derive(Debug, Default)]
pub(super) struct Mailbox {
    /// By the order of their arrival.
    entries: BTreeMap<u64, Entry>,
    next_number: u64,
    by_id: HashMap<Bytes, u64>,
    /// Those that wait for a connection, or for room in the newest one's queue.
    unsent: BTreeSet<u64>,
    /// By the order of their logins.
    devices: Vec<Device>,
    bytes: usize,
}

#[derive(Debug)]
struct Device {
    queue: Arc<SharedConnection>,
    next_position: u64,
    /// The position and number of each entry without an id, until the client is seen to have read past it.
    unproven: VecDeque<(u64, u64)>,
    /// The ids and positions of the confirmations behind those.
    confirmations: VecDeque<(Bytes, u64)>,
    /// The position of the ping that is under way.
    ping: Option<(u64, [u8; 4])>,
    /// What it got from the mailbox, so that the relay's own copy is not passed on as well.
    resent: HashSet<Bytes>,
}

impl Mailbox {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn is_unused(&self) -> bool {
        self.entries.is_empty() && self.devices.is_empty()
    }

    pub(super) fn pushes(&self) -> impl Iterator<Item = &Push> {
        self.entries.values().map(|entry| &entry.push)
    }

    /// Everything goes again, to this connection.
    pub(super) fn log_in(&mut self, queue: Arc<SharedConnection>) {
        let known = self.position_of(queue.id().serial);
        if known.is_none() && queue.is_open() {
            let (next_position, unproven, confirmations, ping, resent) = Default::default();
            self.devices.reserve_exact(1);
            self.devices.push(Device {
                queue,
                next_position,
                unproven,
                confirmations,
                ping,
                resent,
            });
            self.unsent = self.entries.keys().copied().collect();
        }
        self.send_unsent();
    }

    /// What this connection has not acknowledged goes to another, or waits.
    pub(super) fn hand_over(&mut self, connection: u64) {
        for (number, entry) in &mut self.entries {
            if entry.sent.is_some_and(|(to, _)| to == connection) {
                self.unsent.insert(*number);
            }
        }
        self.send_unsent();
    }

    pub(super) fn forget_device(&mut self, connection: u64) {
        self.devices.retain(|device| device.queue.id().serial != connection);
    }

    /// Keeps a push that came on this connection's upstream socket, and queues it. It fails if
    /// that connection was keeping up until now, and has no room.
    pub(super) fn add(&mut self, push: Push, connection: Option<u64>) -> Result<(), SendError> {
        let device = connection.and_then(|connection| self.position_of(connection));
        let known = push.id.as_ref().and_then(|id| self.by_id.get(id)).copied();
        if let (Some(device), Some(id)) = (device, &push.id)
            && (self.devices[device].resent.remove(id)
                || known.is_some_and(|number| self.unsent.contains(&number)))
        {
            return Ok(());
        }
        let number = known.unwrap_or_else(|| self.insert(push));
        let waits_its_turn = !self.unsent.is_empty() && device == self.newest();
        let outcome = match device {
            Some(device) if !waits_its_turn => self.send(number, device),
            _ => Err(SendError::Offline),
        };
        if outcome.is_err() && known.is_none() {
            self.unsent.insert(number);
            self.send_unsent();
        }
        if outcome == Err(SendError::Full) { outcome } else { Ok(()) }
    }

    /// Notes the confirmation of a client's own message, whose ack shows how far it has read.
    pub(super) fn note_confirmation(
        &mut self,
        connection: u64,
        id: impl FnOnce() -> Option<Bytes>,
    ) {
        let Some(device) = self.position_of(connection).map(|index| &mut self.devices[index])
        else {
            return;
        };
        if !device.unproven.is_empty()
            && device.confirmations.len() < MAX_CONFIRMATIONS
            && let Some(id) = id()
        {
            device.confirmations.push_back((id, device.next_position));
        }
    }

    pub(super) fn acknowledge(&mut self, connection: u64, id: &[u8]) {
        let sent = self.by_id.get(id).copied().and_then(|number| self.remove(number)?.sent);
        let Some(index) = self.position_of(connection) else { return };
        let confirmed = self.devices[index].confirmations.iter().find(|(other, _)| other == id);
        let position = sent.filter(|(to, _)| *to == connection).map(|(_, position)| position);
        if let Some(position) = position.or(confirmed.map(|(_, position)| *position)) {
            self.has_read_to(index, position);
        }
        self.send_unsent();
    }

    pub(super) fn pong(&mut self, connection: u64, payload: &[u8]) -> bool {
        let Some(index) = self.position_of(connection) else { return false };
        let Some((position, _)) = self.devices[index].ping.take_if(|(_, sent)| sent == payload)
        else {
            return false;
        };
        self.has_read_to(index, position);
        self.devices[index].ping_if_needed();
        true
    }

    /// Drops the oldest message if `is_due` says so of it.
    pub(super) fn drop_oldest_if(&mut self, is_due: impl FnOnce(&Push) -> bool) -> bool {
        let oldest = self.entries.first_key_value().filter(|(_, entry)| is_due(&entry.push));
        oldest.map(|(number, _)| *number).and_then(|number| self.remove(number)).is_some()
    }

    /// Queues what waits for the newest connection, as far as that has room.
    pub(super) fn send_unsent(&mut self) {
        while let Some(&number) = self.unsent.first()
            && let Some(device) = self.newest()
            && self.send(number, device).is_ok()
        {
            self.unsent.remove(&number);
            if let Some(id) = &self.entries[&number].push.id {
                self.devices[device].remember_resent(id.clone(), self.entries.len());
            }
        }
    }

    fn send(&mut self, number: u64, device: usize) -> Result<(), SendError> {
        let (entry, device) =
            (self.entries.get_mut(&number).expect("it is kept"), &mut self.devices[device]);
        if !device.queue.is_open() {
            return Err(SendError::Offline);
        }
        device.queue.forward(entry.push.envelope.clone(), Kind::Push)?;
        entry.sent = Some((device.queue.id().serial, device.next_position));
        device.next_position += 1;
        if entry.push.id.is_none() {
            device.unproven.push_back((device.next_position - 1, number));
            device.ping_if_needed();
        }
        Ok(())
    }

    fn has_read_to(&mut self, device: usize, end: u64) {
        self.devices[device].confirmations.retain(|(_, position)| *position > end);
        while let Some((_, number)) =
            self.devices[device].unproven.pop_front_if(|(position, _)| *position < end)
        {
            self.remove(number);
        }
    }

    fn insert(&mut self, push: Push) -> u64 {
        let number = self.next_number;
        self.next_number += 1;
        self.bytes += push.envelope.len() + OVERHEAD_BYTES;
        if let Some(id) = &push.id {
            self.by_id.insert(id.clone(), number);
        }
        self.entries.insert(number, Entry { push, sent: None });
        number
    }

    fn remove(&mut self, number: u64) -> Option<Entry> {
        let entry = self.entries.remove(&number)?;
        self.bytes -= entry.push.envelope.len() + OVERHEAD_BYTES;
        self.unsent.remove(&number);
        match &entry.push.id {
            Some(id) => _ = self.by_id.remove(id),
            None => {
                for device in &mut self.devices {
                    device.unproven.pop_front_if(|(_, oldest)| *oldest == number);
                }
            }
        }
        if self.entries.is_empty() {
            (self.entries, self.by_id, self.unsent) = Default::default();
        }
        Some(entry)
    }

    fn newest(&self) -> Option<usize> {
        self.devices.iter().rposition(|device| device.queue.is_open())
    }

    fn position_of(&self, connection: u64) -> Option<usize> {
        self.devices.iter().position(|device| device.queue.id().serial == connection)
    }
}

impl Device {
    fn ping_if_needed(&mut self) {
        if self.ping.is_none() && !self.unproven.is_empty() {
            let payload = fastrand::u32(..).to_ne_bytes();
            self.ping = Some((self.next_position, payload));
            self.queue.ping_behind_queue(payload);
        }
    }

    /// It remembers no more ids than some thousands, or than the mailbox has messages.
    fn remember_resent(&mut self, id: Bytes, kept: usize) {
        if self.resent.len() < kept.max(4096) {
            self.resent.insert(id);
        }
    }
}
