//! What a run is made of, and what a seed chooses.

use crate::{
    network::Path,
    runner::{MS, SECOND},
    seed::{Seed, variant},
};
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Scene {
    pub budget: &'static str,
    pub max_queued: &'static str,
    pub store: Store,
    pub relay: Habits,
    pub devices: Vec<Device>,
    /// Each is for the device of this number.
    pub events: Vec<(Duration, usize, Event)>,
    /// How long all has to settle after the last event.
    pub calm: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Store {
    InMemory,
    Roomy,
    /// So small that users meet their bound, but with room for what is under way.
    Small,
    /// So small that messages may be dropped.
    Full,
}

/// Where relays differ, within the contract and RFC 6455.
#[derive(Clone, Copy, Debug, Default)]
pub struct Habits {
    pub backlog_comes_first: bool,
    pub answers_only_the_latest_ping: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Device {
    pub user: usize,
    pub bytes_per_second: usize,
    pub reconnects_after: Duration,
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// So many pushes of this size come for the user. Some are welcomes.
    Pushes(usize, usize),
    Welcomes(usize),
    Posts(usize),
    Flood,
    Tunnel(Duration),
    Reset,
    /// The phone leaves its socket without a word, and connects again after this long.
    ChangeNetwork(Duration),
    /// The phone's connection asks to be this user.
    SecondLogin(usize, Answer),
    RelayFreezes(Duration),
    /// The relay does nothing on the user's latest socket.
    SocketStalls(Duration),
    /// Strangers take the memory.
    Hoarders,
    /// The limit on envelopes is raised, and one of 200 kB is pushed.
    Reload,
    Restart,
    Crash,
}

/// What the relay does about a second login.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer {
    Grants,
    Refuses,
    ErrorWithoutId,
    Nothing,
    /// It sends the new user's backlog, and is cut before its answer.
    IsCut,
}

impl Device {
    pub fn fast(user: usize) -> Self {
        Self { user, bytes_per_second: Path::FAST, reconnects_after: 500 * MS }
    }
}

pub fn random(seed: Seed) -> Scene {
    let store = choose!(seed, "store", 1 => Store::InMemory, 4 => Store::Roomy, 2 => Store::Small, 1 => Store::Full);
    let users = seed.stream("users").usize(1..4);
    let count = users + choose!(seed, "second devices", 2 => 0, 1 => 1);
    let devices = (0..count).map(|index| {
        let seed = seed.part("device", index);
        Device {
            user: index % users,
            bytes_per_second: choose!(seed, "speed", 1 => Path::FAST, 1 => 30_000),
            reconnects_after: choose!(seed, "reconnects_after", 1 => 100, 2 => 500) * MS,
        }
    });
    let events = (0..seed.stream("events").usize(5..40))
        .map(|index| event(seed.part("event", index), users, count));
    let mut events: Vec<_> = events.collect();
    events.retain(|(.., event)| {
        store != Store::InMemory || !matches!(event, Event::Restart | Event::Crash)
    });
    events.sort_by_key(|(at, ..)| *at);
    Scene {
        budget: choose!(seed, "budget", 1 => "8MiB", 1 => "512MiB"),
        max_queued: choose!(seed, "max_queued", 1 => "256KiB", 2 => "16MiB"),
        store,
        relay: Habits {
            backlog_comes_first: seed.stream("backlog_comes_first").bool(),
            answers_only_the_latest_ping: seed.stream("latest ping").bool(),
        },
        devices: devices.collect(),
        events,
        // Longer than a ban, a stalled socket, and the timeouts of one in a black hole.
        calm: 260 * SECOND,
    }
}

fn event(seed: Seed, users: usize, devices: usize) -> (Duration, usize, Event) {
    let answer = choose!(seed, "answer",
        2 => Answer::Grants, 1 => Answer::Refuses, 1 => Answer::ErrorWithoutId, 1 => Answer::Nothing, 1 => Answer::IsCut,
    );
    let event = choose!(seed, "kind", |rng|
        16 => Event::Pushes(rng.usize(1..10), 1000),
        8 => Event::Pushes(200, 1000),
        2 => Event::Welcomes(rng.usize(1..50)),
        6 => Event::Posts(rng.usize(1..80)),
        2 => Event::Flood,
        4 => Event::Tunnel(rng.u32(1..30_000) * MS),
        6 => Event::Reset,
        4 => Event::ChangeNetwork(rng.u32(..500) * MS),
        2 => Event::ChangeNetwork(rng.u32(..120_000) * MS),
        4 => Event::SecondLogin(rng.usize(..users), answer),
        2 => Event::RelayFreezes(rng.u32(..15_000) * MS),
        1 => Event::SocketStalls(rng.u32(..150_000) * MS),
        2 => Event::Hoarders,
        1 => Event::Reload,
        2 => Event::Restart,
        2 => Event::Crash,
    );
    // They come in clusters, so that they meet.
    let at = seed.stream("cluster").u32(..6) * 10 * SECOND + seed.stream("time").u32(..1500) * MS;
    (at, seed.stream("device").usize(..devices), event)
}

/// The traits of each cluster of events, and the scene's cost.
pub fn describe(seed: Seed) -> (Vec<Vec<String>>, usize) {
    let scene = random(seed);
    let cluster = |events: &[(Duration, usize, Event)]| {
        let setting = [
            variant(scene.store),
            format!("{:?}", scene.relay),
            format!("{} devices", scene.devices.len()),
        ];
        let events = events.iter().map(|(.., event)| match event {
            Event::SecondLogin(_, answer) => variant(answer),
            event => variant(event),
        });
        events.chain(setting).collect()
    };
    (scene.events.chunk_by(|one, next| next.0 - one.0 < 2 * SECOND).map(cluster).collect(), 1)
}
