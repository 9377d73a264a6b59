//! A relay among clients of all habits.

mod client;
mod delivery;
mod handler;
mod memory;
mod random;
mod rate;
mod scene;
mod written;

pub use scene::Scene;

use crate::{
    heap::{self, outside},
    network,
    runner::{SECOND, Simulation, TICK, now, trace},
    seed::{Seed, covering},
};
use client::Client;
use handler::{Relay, Seen};
use parking_lot::Mutex;
use scene::Event;
use sovereign_envelope::Server;
use std::{ops::Range, sync::Arc, time::Duration};
use tokio::{
    task::yield_now,
    time::{advance, sleep},
};

/// From then on clients only finish what they have begun.
const CALM: Duration = Duration::from_secs(70);
/// Time enough for every timeout in a row, and for the slowest handler.
const END: Duration = Duration::from_secs(900);

/// The clients, and all that the oracles go by.
struct World {
    scene: Scene,
    clients: Vec<Client>,
    /// For each client.
    watches: Vec<Watch>,
    seen: Arc<Mutex<Vec<Seen>>>,
    /// Those of the scene that have happened, and when.
    events: Vec<(Duration, Event)>,
    pauses: Vec<Range<Duration>>,
    now: Duration,
}

/// What the oracles note of a client as the run goes on.
#[derive(Default)]
struct Watch {
    lateness: rate::Lateness,
    service: memory::Service,
    /// The start of the first time that the socket took nothing for half the write timeout.
    long_block: Option<Duration>,
}

impl Simulation for Scene {
    fn random(seed: Seed) -> Self {
        random::scene(seed)
    }

    fn usual_seeds() -> Vec<u64> {
        covering(40, random::describe)
    }

    fn written() -> Vec<(String, Self)> {
        written::scenes()
    }

    async fn run(self) {
        simulate(self).await;
    }
}

async fn simulate(scene: Scene) {
    let mut world = outside(|| World::new(scene));
    let relay = Relay { work: world.scene.work, seen: world.seen.clone() };
    let (server, at_start) = (Server::new(world.scene.settings.config(), relay), heap::in_use());
    while world.now < END && !(world.is_over() && server.hub().counts().connections == 0) {
        while let Some(habits) = world.scene.clients.iter().find(|it| it.starts <= world.now) {
            let (number, server) = (world.clients.len(), server.clone());
            let (wire, socket) =
                outside(|| network::connect(habits.up.clone(), habits.down.clone()));
            outside(|| world.add_client(wire));
            tokio::spawn(async move { server.serve_upgraded(socket, None, number).await });
        }
        // A real client cannot send before the server has admitted it.
        yield_now().await;
        outside(|| world.step(now(), false));
        if let Some(event) = outside(|| world.next_event()) {
            world.carry_out(event, &server).await;
        }
        sleep(TICK).await;
        memory::check_bound(&world, heap::in_use() - at_start);
    }
    sleep(11 * SECOND).await;
    memory::check_nothing_is_held(&world, heap::in_use() - at_start, server.hub().counts());
    world.step(now(), false);
    delivery::check(&world);
    rate::check(&world);
}

impl World {
    fn new(mut scene: Scene) -> Self {
        scene.clients.sort_by_key(|habits| habits.starts);
        let about =
            format!("{:?} {:?}, {} clients", scene.settings, scene.work, scene.clients.len());
        trace(Duration::ZERO, None, about);
        let seen = Arc::new(Mutex::new(scene.clients.iter().map(|_| Seen::default()).collect()));
        let (clients, watches, events, pauses, now) = Default::default();
        Self { scene, clients, watches, seen, events, pauses, now }
    }

    fn add_client(&mut self, wire: network::Wire) {
        let mut habits = self.scene.clients.remove(0);
        habits.starts = now();
        trace(now(), Some(self.clients.len()), format_args!("{habits:?}"));
        self.clients.push(Client::new(self.clients.len(), habits, wire));
        self.watches.push(Watch::default());
    }

    fn is_over(&self) -> bool {
        self.scene.clients.is_empty()
            && self.now > Duration::ZERO
            && self.clients.iter().all(|it| it.wire.lock().dropped_at.is_some())
    }

    fn step(&mut self, now: Duration, is_paused: bool) {
        let (elapsed, seen) = (now - self.now, self.seen.lock());
        let stopped = self.stopped();
        let calms = self.now < CALM && now >= CALM;
        self.now = now;
        for (client, watch) in self.clients.iter_mut().zip(&mut self.watches) {
            if calms {
                client.calm_down();
            }
            let seen = &seen[client.number];
            watch.lateness.before_step(client, seen, now - elapsed, is_paused);
            client.step(now, elapsed);
            watch.lateness.after_step(client, now);
            let is_served = !is_paused && now < stopped;
            watch.service.step(
                client,
                seen,
                &self.scene,
                if is_served { elapsed } else { Duration::ZERO },
            );
            let blocked_since = client.wire.lock().blocked_since;
            watch.long_block =
                watch.long_block.or(blocked_since.filter(|since| *since + 5 * SECOND < now));
        }
    }

    fn next_event(&mut self) -> Option<Event> {
        let &(_, event) = self.scene.events.first().filter(|(at, _)| *at <= self.now)?;
        self.scene.events.remove(0);
        trace(self.now, None, format_args!("{event:?}"));
        self.events.push((self.now, event));
        Some(event)
    }

    async fn carry_out(&mut self, event: Event, server: &Server<Relay>) {
        match event {
            Event::Pause(length) => {
                let pause = self.now..self.now + length;
                while self.now + TICK <= pause.end {
                    outside(|| self.step(self.now + TICK, true));
                }
                outside(|| self.pauses.push(pause));
                advance(length).await;
            }
            Event::Revoke(client) => server.hub().revoke_session(client.to_string()).await.unwrap(),
            Event::Maintenance => server.hub().start_maintenance(None),
            Event::Shutdown => {
                let server = server.clone();
                tokio::spawn(async move { server.shutdown().await });
            }
        }
    }

    fn time_of(&self, event: Event) -> Option<Duration> {
        self.events.iter().find(|(_, other)| *other == event).map(|(at, _)| *at)
    }

    /// When a shutdown or maintenance began.
    fn stopped(&self) -> Duration {
        let times = [Event::Shutdown, Event::Maintenance].map(|event| self.time_of(event));
        times.into_iter().flatten().min().unwrap_or(Duration::MAX)
    }

    /// The time in `period` for which the server did not stand still.
    fn running_time(&self, period: Range<Duration>) -> Duration {
        let overlap = |pause: &Range<Duration>| {
            pause.end.min(period.end).saturating_sub(pause.start.max(period.start))
        };
        period
            .end
            .saturating_sub(period.start)
            .saturating_sub(self.pauses.iter().map(overlap).sum())
    }

    fn devices_of(&self, user: usize) -> impl Iterator<Item = &Client> {
        self.clients.iter().filter(move |client| client.habits.user == user)
    }
}
