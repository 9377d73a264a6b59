//! The third promise: the rate is the rate.
//!
//! The handler's calls must fit a token bucket if each message counts from the earliest time that is
//! the server's fault. That is the start of the server's delay, until the client has truly sent and
//! delivered all that it had piled up, which the client knows and the server can only guess.

use super::{
    World,
    client::Client,
    handler::Seen,
    scene::{BURST, Framing, Habits, RATE, Style},
};
use crate::runner::{MS, SECOND, TICK, fault};
use sovereign_envelope::DisconnectReason::{Banned, FrameFlood, MessageFlood};
use std::time::Duration;

/// The contract's "second or two" for which a backlog's credit outlasts it.
const ON_ITS_WAY: Duration = Duration::from_millis(2_500);

/// Follows for how long the server has left a client's bytes unread.
#[derive(Default)]
pub struct Lateness {
    /// When that began, and when it was last seen.
    behind: Option<(Duration, Duration)>,
    /// For each message, the earliest time that it can have been sent at for all that the server knows.
    earliest: Vec<Duration>,
}

impl Lateness {
    pub fn before_step(&mut self, client: &Client, seen: &Seen, since: Duration, is_paused: bool) {
        let tcp = client.wire.lock();
        let is_catching_up = self.behind.is_some() && client.has_backlog();
        let is_unread = tcp.inbound.read < tcp.inbound.arrived || tcp.blocked_since.is_some();
        let is_waiting = client.arrived.checked_sub(1).is_some_and(|last| {
            client.messages[last].answer.is_none()
                && seen.calls.last().is_none_or(|(number, _)| *number < last)
        });
        if is_paused || is_unread || is_waiting || is_catching_up || seen.running > 0 {
            self.behind = Some((self.behind.map_or(since, |(began, _)| began), since));
        } else if self.behind.is_some_and(|(_, last)| last + ON_ITS_WAY < since) {
            self.behind = None;
        }
    }

    pub fn after_step(&mut self, client: &Client, now: Duration) {
        self.earliest.resize(client.arrived, self.behind.map_or(now, |(began, _)| began));
    }
}

pub fn check(world: &World) {
    let seen = world.seen.lock();
    for ((client, seen), watch) in world.clients.iter().zip(&*seen).zip(&world.watches) {
        let about = Some(client.number);
        // A shutdown waives the pace.
        let calls = seen.calls.iter().filter(|(_, at)| *at < world.stopped());
        if let Some(at) = first_excess(
            calls.map(|&(number, at)| (watch.lateness.earliest[number], at)),
            RATE,
            BURST,
        ) {
            fault("3: the handler sees more than the rate", about, format_args!("at {at:?}"));
        }
        let refused = client.messages.iter().position(|it| matches!(it.answer, Some((_, 3004))));
        let has_slots = world.scene.settings.pace.is_some()
            || !matches!(world.scene.work.style, Style::Spawning(_));
        if let Some(number) = refused
            && has_slots
            && is_never_refused(world, client)
            && !world.devices_of(client.habits.user).any(may_be_abuse)
        {
            let kind = match (world.scene.work.style, world.scene.settings.user_rate) {
                (Style::Spawning(_), _) => "3: refused within the rate, beside spawned requests",
                (_, Some(_)) => "3: refused within the user's rate",
                _ => "3: refused within the rate",
            };
            fault(kind, about, format_args!("message {number}"));
        }
        if matches!(seen.ended, Some((_, MessageFlood | FrameFlood | Banned)))
            && !world.devices_of(client.habits.user).any(may_be_abuse)
        {
            fault("3: closed for abuse within the rate", about, "");
        }
        let last = seen.calls.last().map_or(0, |(number, _)| *number);
        let frames: usize =
            client.messages[..=last].iter().map(|it| it.frames.saturating_sub(256)).sum();
        let lasted = seen.calls.last().map_or(Duration::ZERO, |(_, at)| *at - client.habits.starts);
        if frames > 5_100 * (10 + lasted.as_secs() as usize) {
            fault("3: tiny fragments go unpunished", about, frames);
        }
    }
    check_users(world, &seen);
}

/// At most five of a user's connections are served at a time, and together they keep the user's rate.
fn check_users(world: &World, seen: &[Seen]) {
    for client in &world.clients {
        let (Some(login), user) = (seen[client.number].logged_in, client.habits.user) else {
            continue;
        };
        let is_served = |other: &&Client| {
            let other = &seen[other.number];
            other.logged_in.is_some_and(|at| at <= login)
                && other.calls.last().is_some_and(|(_, at)| *at > login)
        };
        if world.devices_of(user).filter(is_served).count() > 5 {
            fault("3: more than five connections of a user are served", Some(client.number), "");
        }
        let Some(rate) = world.scene.settings.user_rate else { continue };
        let mut calls = Vec::new();
        for device in world.devices_of(user) {
            let (earliest, mut piled_up_until) =
                (&world.watches[device.number].lateness.earliest, Duration::ZERO);
            for &(number, at) in &seen[device.number].calls {
                // What can have piled up, at the user's rate, comes on top.
                let until =
                    piled_up_until.max(earliest[number].saturating_sub(150 * MS)) + SECOND / rate;
                if until <= at && earliest[number] + TICK < at {
                    piled_up_until = until;
                } else if number > 0 && at < world.stopped() {
                    calls.push((at, at));
                }
            }
        }
        calls.sort();
        if let Some(at) = first_excess(calls.into_iter(), rate, BURST) {
            fault(
                "3: the handler sees more than the user's rate",
                Some(client.number),
                format_args!("at {at:?}"),
            );
        }
    }
}

/// Gives each call the first token from its earliest time on, and finds one that came before its token.
fn first_excess(
    calls: impl Iterator<Item = (Duration, Duration)>,
    rate: u32,
    burst: u32,
) -> Option<Duration> {
    let (interval, mut full_at) = (SECOND / rate, Duration::ZERO);
    for (earliest, at) in calls {
        // The server cannot see a pause's start exactly.
        full_at = full_at.max(earliest.saturating_sub(150 * MS)) + interval;
        if full_at > at + interval * burst + MS {
            return Some(at);
        }
    }
    None
}

fn is_steady(habits: &Habits) -> bool {
    habits.gap >= SECOND / RATE && habits.rush_from >= habits.count
}

pub fn may_be_abuse(client: &Client) -> bool {
    let habits = &client.habits;
    (!is_steady(habits) && habits.count >= 290)
        || (habits.framing == Framing::Fragments(1) && habits.bytes > 200)
        || (habits.bytes > 1 << 20 && habits.count > 30)
}

/// True if it keeps the rate as the server sees it, or stays within the burst and the pace.
pub fn is_never_refused(world: &World, client: &Client) -> bool {
    let settings = &world.scene.settings;
    let pace = settings.pace.unwrap_or_default().as_secs() as usize;
    let keeps = |devices: &[&Client], rate: u32| {
        let count: usize = devices.iter().map(|device| device.messages.len()).sum();
        let is_regular = |device: &&Client| {
            is_steady(&device.habits)
                && device.habits.up.is_clear()
                && device.habits.bytes * RATE as usize / 25 < device.habits.up.buffer_bytes / 2
        };
        let per_second = devices.iter().map(|device| 0.2 + 1.0 / device.habits.gap.as_secs_f64());
        count <= BURST as usize + pace * rate as usize * 9 / 10
            || (devices.len() < 4
                && devices.iter().all(is_regular)
                && per_second.sum::<f64>() < rate.into())
    };
    let devices: Vec<_> = world.devices_of(client.habits.user).collect();
    keeps(&[client], RATE) && settings.user_rate.is_none_or(|rate| keeps(&devices, rate))
}
