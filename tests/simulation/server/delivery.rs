//! The first promise: nothing accepted is lost.

use super::{
    Watch, World,
    client::Client,
    handler::Seen,
    rate::is_never_refused,
    scene::{Event, Leaving, Style},
};
use crate::runner::{MS, SECOND, TICK, fault};
use sovereign_envelope::DisconnectReason::*;
use std::time::Duration;

pub fn check(world: &World) {
    let seen = world.seen.lock();
    for ((client, seen), watch) in world.clients.iter().zip(&*seen).zip(&world.watches) {
        if !seen.calls.is_sorted_by(|(before, _), (after, _)| before < after) {
            fault("1: handled twice or out of order", Some(client.number), "");
        }
        check_ending(world, client, seen);
        if !may_be_discarded(world, client, seen) {
            check_messages(world, client, seen, watch);
        }
    }
}

/// Only a sanction, a close for abuse, the cap on a user's connections or the end of a shutdown may.
fn may_be_discarded(world: &World, client: &Client, seen: &Seen) -> bool {
    let Some((ended, _)) = seen.ended else { return true };
    let is_revoked = world.time_of(Event::Revoke(client.number)).is_some_and(|at| at <= ended);
    let is_banned = world.devices_of(client.habits.user).any(super::rate::may_be_abuse);
    let is_capped = world.devices_of(client.habits.user).count() > 5;
    let shutdown = world.time_of(Event::Shutdown);
    let is_late = shutdown.is_some_and(|at| world.running_time(at..ended) >= 9 * SECOND);
    is_revoked || is_banned || is_capped || is_late
}

fn check_messages(world: &World, client: &Client, seen: &Seen, watch: &Watch) {
    let (about, (_, reason)) = (Some(client.number), seen.ended.expect("it has ended"));
    // What arrives once the server has begun to close has not been accepted.
    let closing = match reason {
        ClientClosed(_) | ConnectionLost => Duration::MAX,
        Shutdown | Maintenance => world.stopped(),
        SlowReader => watch.long_block.unwrap_or_default(),
        _ => seen
            .calls
            .last()
            .and_then(|(number, _)| client.messages[*number].arrived)
            .unwrap_or_default(),
    };
    let is_listening = matches!(reason, Shutdown | Maintenance | ConnectionLost | ClientClosed(_))
        && matches!(client.habits.leaving, Leaving::WhenAnswered | Leaving::HalfClose)
        && client.wire.lock().longest_block < SECOND
        && !client.wire.lock().is_reset
        && world.scene.settings.budget > 100 << 20;
    for (number, message) in client.messages.iter().enumerate() {
        if message.is_heartbeat
            || message.arrived.is_none_or(|at| at > closing.min(world.stopped()))
        {
            continue;
        }
        let is_handled = seen.calls.binary_search_by_key(&number, |(number, _)| *number).is_ok();
        let fits = message.bytes <= world.scene.settings.max_envelope;
        // An error for a client that has gone never shows on the wire.
        let is_due =
            is_listening || (fits && seen.logged_in.is_some() && is_never_refused(world, client));
        if is_due && !is_handled && message.answer.is_none() {
            let kind = match reason {
                Shutdown | Maintenance => "1: lost in a shutdown or maintenance",
                ClientClosed(_) => "1: lost behind a Close frame",
                ConnectionLost => "1: lost with the socket",
                _ => "1: lost in a close that is no sanction",
            };
            fault(kind, about, format_args!("message {number}"));
        }
        if is_listening && is_handled && message.answer.is_none() {
            fault("1: handled but not answered", about, format_args!("message {number}"));
        }
    }
    let login = seen.calls.first().filter(|(number, _)| *number == 0);
    if login.is_some() && seen.logged_in.is_none() {
        fault("1: a login failed because the connection was closing", about, "");
    }
}

fn check_ending(world: &World, client: &Client, seen: &Seen) {
    let about = Some(client.number);
    let error_before = match client.close {
        Some((_, 4004)) => Some(1005),
        Some((_, 4006)) => Some(9003),
        _ => None,
    };
    if error_before.is_some() && client.fatal.map(|(_, code)| code) != error_before {
        fault("1: a Close frame without its fatal error", about, "");
    }
    // Only an eviction drops what is queued and still sends a Close frame.
    let accepted = seen.accepted + seen.sending.as_ref().map_or(0, |sending| sending.queued());
    if client.close.is_some()
        && client.received < accepted
        && world.scene.settings.budget > 100 << 20
    {
        fault(
            "1: a queued envelope is dropped at a close",
            about,
            format_args!("{} of {accepted}", client.received),
        );
    }
    let longest_block = client.wire.lock().longest_block;
    let reason = seen.ended.map(|(_, reason)| reason);
    if reason == Some(SlowReader) && longest_block < 10 * SECOND - 2 * TICK {
        fault("1: closed as a slow reader though it read", about, "");
    }
    let is_told = matches!(reason, Some(Shutdown | Maintenance | SessionRevoked));
    if is_told
        && client.close.is_none()
        && longest_block.is_zero()
        && client.left.is_none_or(|at| Some(at) >= client.wire.lock().dropped_at)
        && client.habits.leaving == Leaving::WhenAnswered
    {
        fault("1: dropped without a word", about, "");
    }
    if let (Some(revoked), Some(login), Some((told, 1005))) =
        (world.time_of(Event::Revoke(client.number)), seen.logged_in, client.fatal)
        && longest_block.is_zero()
        && world.running_time(revoked.max(login)..told) > 200 * MS
    {
        fault("a revocation is late", about, "");
    }
    if world.scene.work.style == Style::Forwarding && world.scene.settings.budget > 100 << 20 {
        let buffers = 2 * client.habits.down.buffer_bytes;
        let beats = client.messages.iter().filter(|it| it.is_heartbeat && it.answer.is_some());
        // Behind a full read-ahead a heartbeat stays in the socket.
        let is_light = client.messages.iter().map(|it| it.bytes + 200).sum::<usize>() < 200_000;
        for beat in beats.filter(|_| is_light && client.number == 0 && client.habits.up.is_clear())
        {
            if beat.overtaken_by > buffers + 100_000
                && beat.answer.is_some_and(|(_, code)| code == 0)
                && is_never_refused(world, client)
            {
                fault("a PONG waits behind a forwarded backlog", about, beat.overtaken_by);
            }
        }
    }
}
