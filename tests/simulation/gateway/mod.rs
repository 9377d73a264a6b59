//! The gateway between phones and a relay that loses messages. `oracle.rs` has what must hold.

mod oracle;
mod phone;
mod relay;
mod scene;
mod written;

pub use scene::Scene;

use crate::{
    frames,
    network::{self, Path, Wire},
    runner::{MS, SECOND, Simulation, TICK, fault, now, trace},
    seed::{Seed, covering},
};
use parking_lot::Mutex;
use phone::Phone;
use relay::{Push, Relay};
use scene::{Event, Store};
use sovereign_envelope::programs::gateway::Rig;
use std::{collections::BTreeSet, sync::Arc, time::Duration};
use tokio::{task::JoinHandle, time::sleep};

/// So many bytes of pushes stay within the bounds of a store that is not meant to be small.
const MOST_PUSHED: usize = 1_500_000;

struct World {
    scene: Scene,
    flags: Vec<String>,
    gateway: Rig,
    stopping: Option<(Duration, JoinHandle<()>)>,
    relay: Arc<Mutex<Relay>>,
    phones: Vec<Phone>,
    /// Users whose own messages may be discarded, by a ban or by the end of the process.
    excused: BTreeSet<usize>,
    pushes: Vec<Push>,
    wires: Vec<Wire>,
    hoarders: Vec<Wire>,
    crashes: Vec<Duration>,
    /// What the gateways before this one have said that they lost.
    counted_losses: usize,
    now: Duration,
}

impl Simulation for Scene {
    fn random(seed: Seed) -> Self {
        scene::random(seed)
    }

    fn usual_seeds() -> Vec<u64> {
        covering(8, scene::describe)
    }

    fn written() -> Vec<(String, Self)> {
        written::scenes()
    }

    async fn run(self) {
        let folder = tempfile::tempdir().unwrap();
        let mut world = World::new(self.clone(), &folder.path().join("state.db")).await;
        for (at, device, event) in self.events {
            world.run_until(at).await;
            trace(world.now, None, format_args!("{event:?} for device {device}"));
            world.carry_out(device, event).await;
        }
        let end = world.now + self.calm;
        world.run_until(end - 20 * SECOND).await;
        for phone in &mut world.phones {
            phone.be_its_own_user();
        }
        world.run_until(end).await;
        let last = world.pushes.len();
        for user in world.phones.iter().map(|phone| phone.device.user).collect::<BTreeSet<_>>() {
            world.push(user, 10, false);
        }
        world.run_until(end + SECOND).await;
        oracle::check_at_the_end(&world, last);
        world.gateway.crash();
    }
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
    async fn new(scene: Scene, state_file: &std::path::Path) -> Self {
        trace(now(), None, format_args!("{:?}", Scene { events: Vec::new(), ..scene.clone() }));
        let mut flags = vec![
            "--redeliver=1d".to_owned(),
            "--one-socket-per-user".to_owned(),
            format!("--memory-budget={}", scene.budget),
            format!("--max-queued-bytes={}", scene.max_queued),
        ];
        if scene.store != Store::InMemory {
            flags.push(format!("--state-file={}", state_file.display()));
        }
        match scene.store {
            Store::Small => flags.push("--max-kept-bytes=3MiB".into()),
            Store::Full => flags.push("--max-kept-bytes=256KiB".into()),
            Store::InMemory | Store::Roomy => {}
        }
        let relay = Arc::new(Mutex::new(Relay::new(scene.relay)));
        let phones =
            scene.devices.iter().enumerate().map(|(number, device)| Phone::new(number, *device));
        let (phones, gateway) = (phones.collect(), start(&flags, &relay).await);
        let (stopping, excused, pushes, wires, hoarders, crashes, counted_losses, now) =
            Default::default();
        Self {
            scene,
            flags,
            gateway,
            stopping,
            relay,
            phones,
            excused,
            pushes,
            wires,
            hoarders,
            crashes,
            counted_losses,
            now,
        }
    }

    async fn run_until(&mut self, end: Duration) {
        while self.now < end {
            sleep(TICK).await;
            let elapsed = now() - std::mem::replace(&mut self.now, now());
            if let Some((since, _)) = self.stopping.take_if(|(_, it)| it.is_finished()) {
                if self.now - since > 2 * SECOND {
                    fault("the shutdown takes over 2 s", None, "");
                }
                self.restart().await;
            }
            for index in 0..self.phones.len() {
                if let Some(down) = self.phones[index].wants_to_connect(self.now) {
                    let wire = self.connect(down);
                    self.phones[index].connect(wire, self.now);
                }
                self.phones[index].step(self.now, elapsed);
            }
            self.hoarders.retain(|wire| {
                let mut tcp = wire.lock();
                tcp.step(self.now, elapsed);
                tcp.dropped_at.is_none()
            });
            self.relay.lock().step(self.now, elapsed);
            if self.now.as_secs() != (self.now - elapsed).as_secs() && self.stopping.is_none() {
                oracle::check_promptness(self);
            }
        }
    }

    fn connect(&mut self, down: Path) -> Wire {
        let (wire, socket) = network::connect(Path::clear(64 << 10), down);
        self.gateway.accept(socket);
        self.wires.push(wire.clone());
        wire
    }

    /// The process ends, and with it every socket that it has not closed.
    async fn restart(&mut self) {
        for wire in self.wires.drain(..) {
            let mut tcp = wire.lock();
            if !tcp.outbound.ended {
                tcp.reset();
            }
        }
        self.relay.lock().lose_all_sockets();
        self.counted_losses += self.gateway.lost();
        // So that the old one's writer has gone.
        sleep(MS).await;
        trace(self.now, None, "starts again");
        self.gateway = start(&self.flags, &self.relay).await;
    }

    fn push(&mut self, user: usize, bytes: usize, is_welcome: bool) {
        let push = Push { number: self.pushes.len(), user, bytes, is_welcome };
        self.relay.lock().push(push);
        self.pushes.push(push);
    }

    async fn carry_out(&mut self, device: usize, event: Event) {
        let phone = &mut self.phones[device];
        let (user, everybody) = (phone.device.user, 0..self.scene.devices.len());
        match event {
            Event::Pushes(count, bytes) => {
                if self.pushes.iter().map(|push| push.bytes).sum::<usize>() < MOST_PUSHED {
                    for _ in 0..count {
                        self.push(user, bytes, self.pushes.len() % 10 == 9);
                    }
                }
            }
            Event::Welcomes(count) => (0..count).for_each(|_| self.push(user, 1000, true)),
            Event::Posts(count) => phone.post(count, self.stopping.is_none()),
            Event::Flood => {
                phone.post(3000, false);
                self.excused.extend(phone.users_of_connection());
            }
            Event::Tunnel(length) => phone.stall(self.now..self.now + length),
            Event::Reset => phone.reset(),
            Event::ChangeNetwork(after) => phone.change_network(self.now, after),
            Event::SecondLogin(user, answer) => phone.log_in_again(user, answer, self.now),
            Event::RelayFreezes(length) => self.relay.lock().frozen_until = self.now + length,
            Event::SocketStalls(length) => self.relay.lock().stall(user, self.now + length),
            Event::Hoarders => {
                for _ in 0..100 {
                    let bytes =
                        [phone::REQUEST, &frames::header(0x82, 65_000), &[0; 5000]].concat();
                    let wire = self.connect(Path::clear(16 << 10));
                    wire.lock().inbound.write(&bytes);
                    self.hoarders.push(wire);
                }
            }
            Event::Reload => {
                let config = self.gateway.hub().current_config().to_builder();
                let config = config.max_envelope_bytes(256 << 10).max_queued_bytes(1 << 20);
                self.gateway.hub().set_config(config.build().unwrap()).unwrap();
                self.flags.retain(|flag| {
                    !flag.starts_with("--max-queued") && !flag.starts_with("--max-envelope")
                });
                self.flags.push("--max-envelope-bytes=256KiB".into());
                self.push(user, 200_000, false);
            }
            Event::Restart | Event::Crash if self.stopping.is_some() => {}
            Event::Restart => {
                let gateway = self.gateway.clone();
                self.stopping =
                    Some((self.now, tokio::spawn(async move { gateway.shut_down().await })));
                self.excused.extend(everybody);
            }
            Event::Crash => {
                self.gateway.crash();
                self.crashes.push(self.now);
                for phone in &mut self.phones {
                    phone.forget_acks(self.now.saturating_sub(oracle::CRASH_WINDOW));
                }
                self.excused.extend(everybody);
                self.restart().await;
            }
        }
    }
}
