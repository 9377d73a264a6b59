//! The second promise: memory is bounded, and nobody waits for it for ever.

use super::{
    World,
    client::Client,
    handler::Seen,
    scene::{Scene, Style},
};
use crate::runner::{SECOND, TICK, fault};
use sovereign_envelope::{Counts, DisconnectReason::Evicted};
use std::time::Duration;

/// The amounts of `docs/reliability.md`.
const PER_THREAD: usize = 600 << 10;
const PER_CONNECTION: usize = 32 << 10;
const SMALL: usize = 4_000;

pub fn check_bound(world: &World, heap: isize) {
    let Scene { settings, work, .. } = &world.scene;
    let (seen, mut bound) = (world.seen.lock(), settings.budget + PER_THREAD);
    if settings.max_envelope > settings.budget {
        bound += settings.max_envelope;
    }
    for (client, seen) in world.clients.iter().zip(&*seen) {
        let tcp = client.wire.lock();
        if tcp.dropped_at.is_some() && seen.ended.is_some() && seen.running == 0 {
            continue;
        }
        let request = client.habits.bytes.min(settings.max_envelope);
        // The stated envelopes are allowed only while they exist, which makes the check sharper.
        let unread = if tcp.blocked_since.is_some() { 1 } else { 0 };
        let (replies, lent) = match work.style {
            Style::Spawning(_) => (32 * unread, 0),
            Style::Slow(..) | Style::Busy => (unread, 2),
            _ => (unread, 0),
        };
        let reply = if work.style == Style::Pushing {
            settings.max_envelope
        } else {
            work.reply_bytes.unwrap_or(request)
        };
        bound += PER_CONNECTION + replies * reply + lent * request + seen.running * 1000;
    }
    if heap > bound as isize {
        fault(
            "2: the heap is over its bound",
            None,
            format_args!("{heap} > {bound} at {:?}", world.now),
        );
    }
}

pub fn check_nothing_is_held(world: &World, heap: isize, counts: Counts) {
    if counts.connections > 0 {
        let seen = world.seen.lock();
        let stuck = world.clients.iter().find(|client| {
            seen[client.number].ended.is_none() || client.wire.lock().dropped_at.is_none()
        });
        fault("2: a connection stays for ever", stuck.map(|client| client.number), "");
    } else if heap > PER_THREAD as isize || counts.held_bytes > 0 {
        fault("2: memory is held after all have gone", None, format_args!("{heap} {counts:?}"));
    }
    let seen = world.seen.lock();
    for client in &world.clients {
        let is_light = client.habits.bytes <= SMALL && client.wire.lock().longest_block.is_zero();
        let has_room = world.scene.settings.budget > 100 << 20;
        if (is_light || has_room) && matches!(seen[client.number].ended, Some((_, Evicted))) {
            fault("2: evicted without need", Some(client.number), "");
        }
    }
}

/// For how long a client that holds nothing has waited for the server to take its next message.
#[derive(Default)]
pub struct Service {
    message: usize,
    waited: Duration,
}

impl Service {
    /// `elapsed` leaves out the server's pauses.
    pub fn step(&mut self, client: &Client, seen: &Seen, scene: &Scene, elapsed: Duration) {
        let handled = seen.calls.last().map_or(0, |(number, _)| number + 1);
        let is_served =
            |number: usize| number < handled || client.messages[number].answer.is_some();
        while self.message < client.messages.len() && is_served(self.message) {
            *self = Self { message: self.message + 1, waited: Duration::ZERO };
        }
        let Some(message) = client.messages.get(self.message) else { return };
        let tcp = client.wire.lock();
        let is_offered = message.arrived.is_some()
            || (message.end < usize::MAX
                && tcp.inbound.arrived - tcp.inbound.read == tcp.inbound.path.buffer_bytes);
        let is_open = client.left.is_none()
            && client.fatal.is_none()
            && client.close.is_none()
            && !tcp.outbound.ended
            && tcp.dropped_at.is_none();
        // A heartbeat needs no handler.
        let is_its_turn = message.is_heartbeat || seen.running == 0;
        let holds_backlog = scene.work.style == Style::Forwarding && client.number == 0;
        if holds_backlog
            || !(is_offered
                && is_open
                && is_its_turn
                && tcp.longest_block.is_zero()
                && seen.ended.is_none())
        {
            return;
        }
        // A busy handler makes the steps longer, and a message is in none of them for the whole length.
        self.waited += elapsed.min(TICK);
        let for_token = match (scene.settings.pace, scene.settings.user_rate) {
            (Some(pace), Some(_)) => pace,
            _ => Duration::ZERO,
        };
        let on_the_wire = 2
            * TICK
            * (message.bytes + 6 * message.frames).div_ceil(tcp.inbound.path.buffer_bytes) as u32;
        let (kind, limit) = match message.bytes {
            _ if message.is_heartbeat => ("a heartbeat waits", Duration::ZERO),
            0..SMALL => ("2: a small message waits", Duration::ZERO),
            _ => ("2: a light client waits over 10 s", 10 * SECOND),
        };
        if self.waited > limit + for_token + on_the_wire + 5 * TICK {
            fault(kind, Some(client.number), format_args!("message {}", self.message));
        }
    }
}
