//! The gateway between phones and a relay that loses messages.
//!
//! Whatever the relay has counted as delivered must reach its user and nobody else, no phone may
//! stay deaf, and what a phone has sent must reach the relay once.

mod phone;
mod relay;

use crate::{
    frames,
    network::{self, Path, Wire},
    runner::{MS, SECOND, Simulation, TICK, fault, now, trace},
    seed::Seed,
};
use fastrand::Rng;
use parking_lot::Mutex;
use phone::Phone;
use relay::{Push, Relay};
use sovereign_envelope::programs::gateway::Rig;
use std::{collections::BTreeSet, sync::Arc, time::Duration};
use tokio::{task::JoinHandle, time::sleep};

const SMALL_QUEUE: &str = "--max-queued-bytes=256KiB";
const TROUBLE: Duration = Duration::from_secs(60);
/// Longer than a ban, and than the timeouts of a socket that lingers in a black hole.
const CALM: Duration = Duration::from_secs(200);

#[derive(Clone, Copy, Debug)]
enum Event {
    /// So many pushes come for the user.
    Pushes(usize),
    Posts(usize),
    Flood,
    Tunnel(Duration),
    Reset,
    /// The phone connects again after this long.
    ChangeNetwork(Duration),
    RelayFreezes(Duration),
    /// Strangers take the memory.
    Hoarders,
    Restart,
}

struct World {
    flags: Vec<String>,
    gateway: Rig,
    stopping: Option<(Duration, JoinHandle<()>)>,
    relay: Arc<Mutex<Relay>>,
    phones: Vec<Phone>,
    /// Users whose own messages may be discarded, by a ban or by the end of a shutdown's time.
    excused: BTreeSet<usize>,
    /// Each push's user, by its number.
    pushes: Vec<usize>,
    wires: Vec<Wire>,
    hoarders: Vec<Wire>,
    rng: Rng,
    now: Duration,
}

pub struct Scene(u64);

impl Simulation for Scene {
    fn random(seed: Seed) -> Self {
        Self(seed.0)
    }

    fn usual_seeds() -> Vec<u64> {
        (0..8).collect()
    }

    fn written() -> Vec<(String, Self)> {
        Vec::new()
    }

    async fn run(self) {
        simulate(self.0).await;
    }
}

async fn simulate(seed: u64) {
    let (mut rng, folder) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
    let flags = vec![
        "--redeliver=1d".to_owned(),
        "--one-socket-per-user".to_owned(),
        format!("--state-file={}", folder.path().join("state").display()),
        format!("--memory-budget={}", pick!(rng, 1 => "6MiB", 1 => "512MiB")),
        pick!(rng, 1 => SMALL_QUEUE, 2 => "--max-queued-bytes=16MiB").to_owned(),
    ];
    trace(now(), None, format_args!("{:?}", &flags[3..]));
    let relay = Arc::new(Mutex::new(Relay::default()));
    relay.lock().backlog_comes_first = rng.bool();
    let mut phones = Vec::new();
    for user in 0..rng.usize(1..5) {
        let bytes_per_second = pick!(rng, 1 => Path::FAST, 1 => 30_000);
        phones.push(Phone::new(user, Path { bytes_per_second, ..Path::clear(16 << 10) }));
    }
    let mut events: Vec<_> =
        (0..rng.usize(5..40)).map(|_| random_event(&mut rng, phones.len())).collect();
    events.sort_by_key(|(at, ..)| *at);
    let (gateway, (stopping, excused, pushes, wires, hoarders, now)) =
        (start(&flags, &relay).await, Default::default());
    let mut world = World {
        flags,
        gateway,
        stopping,
        relay,
        phones,
        excused,
        pushes,
        wires,
        hoarders,
        rng,
        now,
    };

    for (at, user, event) in events {
        world.run_until(at).await;
        trace(
            world.now,
            matches!(event, Event::Pushes(_) | Event::Posts(_)).then_some(user),
            format_args!("{event:?} for #{user}"),
        );
        world.carry_out(user, event);
    }
    world.run_until(TROUBLE + CALM).await;
    let last = world.pushes.len();
    for user in 0..world.phones.len() {
        world.push(user, false);
    }
    world.run_until(TROUBLE + CALM + SECOND).await;
    world.check(last);
}

fn random_event(rng: &mut Rng, users: usize) -> (Duration, usize, Event) {
    let event = pick!(rng,
        8 => Event::Pushes(rng.usize(1..10)),
        4 => Event::Pushes(200),
        3 => Event::Posts(rng.usize(1..80)),
        1 => Event::Flood,
        2 => Event::Tunnel(rng.u32(1..30_000) * MS),
        3 => Event::Reset,
        3 => Event::ChangeNetwork(pick!(rng, 2 => rng.u32(..500), 1 => rng.u32(..120_000)) * MS),
        1 => Event::RelayFreezes(rng.u32(..15_000) * MS),
        1 => Event::Hoarders,
        1 => Event::Restart,
    );
    // They come in clusters, so that they meet.
    (rng.u32(..6) * 10 * SECOND + rng.u32(..1500) * MS, rng.usize(..users), event)
}

async fn start(flags: &[String], relay: &Arc<Mutex<Relay>>) -> Rig {
    let relay = relay.clone();
    let dial = move || {
        let (wire, socket) = network::connect(Path::clear(64 << 10), Path::clear(64 << 10));
        relay.lock().accept(wire);
        Ok(socket)
    };
    Rig::start(flags, dial).await
}

impl World {
    async fn run_until(&mut self, end: Duration) {
        while self.now < end {
            sleep(TICK).await;
            let elapsed = now() - std::mem::replace(&mut self.now, now());
            if let Some((since, _)) = self.stopping.take_if(|(_, stopping)| stopping.is_finished())
            {
                self.restart(since).await;
            }
            for index in 0..self.phones.len() {
                if self.phones[index].connection.is_none()
                    && self.phones[index].reconnects_at <= self.now
                {
                    let wire = self.connect(self.phones[index].down.clone());
                    self.phones[index].connect(wire, self.now);
                }
                self.phones[index].step(self.now, elapsed);
                if self.overflows(index) {
                    self.phones[index].expect_close();
                }
            }
            self.hoarders.retain(|wire| {
                let mut tcp = wire.lock();
                tcp.step(self.now, elapsed);
                tcp.dropped_at.is_none()
            });
            self.relay.lock().step(self.now, elapsed);
        }
    }

    /// A phone that is being closed for its full queue has no more of its messages accepted.
    fn overflows(&self, user: usize) -> bool {
        let delivered = self.relay.lock().delivered_to.get(&user).copied().unwrap_or(0);
        self.flags.iter().any(|flag| flag == SMALL_QUEUE)
            && delivered > self.phones[user].received.len() + 200
    }

    fn connect(&mut self, down: Path) -> Wire {
        let (wire, socket) = network::connect(Path::clear(64 << 10), down);
        self.gateway.accept(socket);
        self.wires.push(wire.clone());
        wire
    }

    /// The process ends, and with it every socket that it has not closed.
    async fn restart(&mut self, since: Duration) {
        if self.now - since > 2 * SECOND {
            fault("the shutdown takes over 2 s", None, "");
        }
        for wire in self.wires.drain(..) {
            let mut tcp = wire.lock();
            if !tcp.outbound.ended {
                tcp.reset();
            }
        }
        self.relay.lock().lose_all_sockets();
        trace(self.now, None, "starts again");
        self.gateway = start(&self.flags, &self.relay).await;
    }

    fn push(&mut self, user: usize, is_welcome: bool) {
        self.relay.lock().push(Push { number: self.pushes.len(), user, is_welcome });
        self.pushes.push(user);
    }

    fn carry_out(&mut self, user: usize, event: Event) {
        let phone = &mut self.phones[user];
        match event {
            // So much stays within the bounds on what is kept.
            Event::Pushes(count) => {
                for _ in 0..count.min(2000usize.saturating_sub(self.pushes.len())) {
                    let is_welcome = self.rng.u32(..10) == 0;
                    self.push(user, is_welcome);
                }
            }
            Event::Posts(count) => phone.post(count, self.stopping.is_none()),
            Event::Flood => {
                phone.post(3000, false);
                self.excused.insert(user);
            }
            Event::Tunnel(length) => phone.stall(self.now..self.now + length),
            Event::Reset => {
                if let Some(connection) = &phone.connection {
                    connection.wire.lock().reset();
                }
            }
            Event::ChangeNetwork(after) => phone.change_network(self.now, after),
            Event::RelayFreezes(length) => self.relay.lock().frozen_until = self.now + length,
            Event::Hoarders => {
                for _ in 0..100 {
                    let wire = self.connect(Path::clear(16 << 10));
                    wire.lock().inbound.write(
                        &[phone::REQUEST, &frames::header(0x82, 65_000), &[0; 5000]].concat(),
                    );
                    self.hoarders.push(wire);
                }
            }
            Event::Restart if self.stopping.is_none() => {
                let gateway = self.gateway.clone();
                self.stopping =
                    Some((self.now, tokio::spawn(async move { gateway.shut_down().await })));
                self.excused.extend(0..self.phones.len());
            }
            Event::Restart => {}
        }
    }

    /// The pushes from the number `last` on were made in the calm.
    fn check(&self, last: usize) {
        let relay = self.relay.lock();
        for push in relay
            .delivered
            .iter()
            .filter(|push| !self.phones[push.user].received.contains(&push.number))
        {
            fault("a push is lost", Some(push.user), format_args!("{push:?}"));
        }
        for phone in &self.phones {
            let about = Some(phone.user);
            if phone.received.iter().any(|number| self.pushes[*number] != phone.user) {
                fault("a push reaches another user", about, "");
            }
            if !phone.received.contains(&(last + phone.user)) {
                fault("a phone is deaf", about, "");
            }
            let lost = phone.accepted.iter().find(|id| !relay.received.contains(id));
            if let Some(id) = lost.filter(|_| !self.excused.contains(&phone.user)) {
                fault("a phone's message is lost", about, id);
            }
        }
        if relay.received.iter().collect::<BTreeSet<_>>().len() < relay.received.len() {
            fault("a phone's message comes twice", None, "");
        }
        if relay.open_sockets() > 9 * self.phones.len() + 1 {
            fault("upstream sockets pile up", None, relay.open_sockets());
        }
    }
}
