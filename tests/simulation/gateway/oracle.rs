//! Each of a user's messages reaches that user and nobody else, in the order of its arrival, at once if
//! they are connected, and never twice on one connection. It is judged by the wire alone.

use super::{
    World,
    phone::Visit,
    relay::{Delivery, Relay},
    scene::{Event, Store},
};
use crate::runner::{SECOND, fault};
use std::{collections::BTreeSet, time::Duration};

/// More than it takes from the relay's write to the gateway's read, or from a phone's.
const ON_THE_WIRE: Duration = Duration::from_millis(100);
/// What `kill -9` may take.
pub const CRASH_WINDOW: Duration = Duration::from_millis(100);
/// A second login holds pushes for up to 2 s.
const AT_ONCE: Duration = Duration::from_secs(3);

/// A connection that has read all that it was sent lacks nothing that has come since its login.
pub fn check_promptness(world: &World) {
    let relay = world.relay.lock();
    for phone in world.phones.iter().filter(|_| world.scene.store != Store::Full) {
        let Some((visit, user, since)) = phone.idle_visit(world.now - AT_ONCE.min(world.now))
        else {
            continue;
        };
        for delivery in relay.delivered.iter().rev().take_while(|it| it.at > since + ON_THE_WIRE) {
            if delivery.push.user == user
                && delivery.at + AT_ONCE < world.now
                && delivery.answered == delivery.at
                && !is_in_doubt(&relay, delivery)
                && !visit.pushes.iter().any(|(number, _)| *number == delivery.push.number)
            {
                fault(
                    "a push does not come at once",
                    Some(phone.number),
                    format_args!("{delivery:?}"),
                );
            }
        }
    }
}

/// The pushes from the number `last` on were made in the calm.
pub fn check_at_the_end(world: &World, last: usize) {
    let relay = world.relay.lock();
    let mut deliveries = vec![None; world.pushes.len()];
    for delivery in &relay.delivered {
        deliveries[delivery.push.number] = Some(delivery);
    }
    let mut received = BTreeSet::new();
    for phone in &world.phones {
        let about = Some(phone.number);
        for visit in &phone.visits {
            check_visit(world, &relay, visit, &deliveries, about);
            received.extend(visit.pushes.iter().map(|(number, _)| *number));
        }
        let latest = phone.visits.last().expect("it has connected");
        if !latest.pushes.iter().any(|(number, _)| *number >= last) {
            fault("a phone is deaf", about, "");
        }
        if latest.began + 10 * SECOND > world.now {
            fault("a phone never stays connected", about, "");
        }
        let lost = phone
            .accepted
            .iter()
            .find(|id| !relay.received.contains(id) && !phone.refused.contains(*id));
        if let Some(id) = lost.filter(|_| world.excused.is_empty() && !relay.has_lost_input) {
            fault("a phone's message is lost", about, id);
        }
    }
    let is_excused = |delivery: &Delivery| {
        let is_crashed = |crash: &Duration| {
            (delivery.at..delivery.answered.saturating_add(CRASH_WINDOW + ON_THE_WIRE))
                .contains(crash)
        };
        world.crashes.iter().any(is_crashed) || is_in_doubt(&relay, delivery)
    };
    let lost: Vec<_> = relay
        .delivered
        .iter()
        .filter(|it| !received.contains(&it.push.number) && !is_excused(it))
        .collect();
    let counted = world.counted_losses + world.gateway.lost();
    if lost.len() > counted || (counted > 0 && world.scene.store != Store::Full) {
        fault(
            "a push is lost",
            None,
            format_args!(
                "{} are, {counted} counted: {:?} to {:?}",
                lost.len(),
                lost.first(),
                lost.last()
            ),
        );
    }
    if relay.received.iter().collect::<BTreeSet<_>>().len() < relay.received.len() {
        fault("a phone's message comes twice", None, "");
    }
    if relay.open_sockets() > 9 * world.phones.len() + 1 {
        fault("upstream sockets pile up", None, relay.open_sockets());
    }
    let abandoned: usize = world.phones.iter().map(|phone| phone.lately_abandoned(world.now)).sum();
    if world.gateway.hub().counts().connections > world.phones.len() + abandoned {
        fault("a connection stays when its client has gone", None, "");
    }
}

fn check_visit(
    world: &World,
    relay: &Relay,
    visit: &Visit,
    deliveries: &[Option<&Delivery>],
    about: Option<usize>,
) {
    let (mut seen, mut latest) = (BTreeSet::new(), Vec::<&Delivery>::new());
    for (number, _) in &visit.pushes {
        let delivery = deliveries[*number].expect("the relay has sent it");
        if !visit.users.contains(&delivery.push.user) {
            fault("a push reaches another user", about, number);
        }
        if !seen.insert(number) {
            fault("a push comes twice on one connection", about, number);
        }
        if is_in_doubt(relay, delivery) {
            continue;
        }
        let came_later = |earlier: &&&Delivery| match earlier.socket == delivery.socket {
            _ if earlier.push.user != delivery.push.user => false,
            true => earlier.place > delivery.place,
            false => earlier.at > delivery.answered + ON_THE_WIRE,
        };
        if let Some(earlier) = latest.iter().rev().take(20).find(came_later) {
            fault(
                "pushes come out of order",
                about,
                format_args!("{earlier:?} before {delivery:?}"),
            );
        }
        latest.push(delivery);
    }
    let is_roomy = world.scene.store == Store::Roomy && world.scene.budget == "512MiB";
    let floods = world.scene.events.iter().any(|(.., event)| matches!(event, Event::Flood));
    if visit.close_code == Some(1008)
        && is_roomy
        && !visit.has_stalled
        && !floods
        && visit.users.len() == 1
    {
        fault("a phone that reads is closed as slow", about, "");
    }
    if visit.longest_pong > 10 * SECOND && !visit.has_stalled && !floods && visit.users.len() == 1 {
        fault("a PONG takes over 10 s", about, "");
    }
}

/// The wire does not show whose it is, so only the client of that socket need be given it.
fn is_in_doubt(relay: &Relay, delivery: &Delivery) -> bool {
    let doubts = relay.doubts_of(delivery.socket);
    delivery.answered == Duration::MAX
        || doubts
            .iter()
            .any(|doubt| doubt.start < delivery.at + ON_THE_WIRE && delivery.at <= doubt.end)
}
