//! A seeded run of sanctions, pushes, node restarts and broker faults on three NATS servers.
//!
//! For a longer one: `MODEL_ROUNDS=50 MODEL_SEED=7 scripts/test-services cluster_model`.

use crate::{
    client::Client,
    frames::{binary, heartbeat},
    harness::{Relay, SECOND, eventually},
    nats::{Nats, PREFIX, Wire, refusal, retry},
    script::notice,
};
use async_nats::jetstream;
use fastrand::Rng;
use futures::{FutureExt, future::join_all};
use sovereign_envelope::UserId;
use std::collections::BTreeMap;
use tokio::{io::AsyncWriteExt, sync::watch};

const NODES: usize = 4;
const USERS: u32 = 6;
const STEPS_PER_ROUND: usize = 12;

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillServer(usize),
    FreezeServer(usize),
    RestartNode(usize),
    PurgeBucket,
    IsolateLeader,
    CutOffNode,
    FillBans,
}

struct World {
    nats: Nats,
    nodes: Vec<Relay>,
    /// The last node's way to NATS.
    wire: watch::Sender<Wire>,
    rng: Rng,
    /// Sessions whose revocation returned `Ok`, or was dropped.
    revoked: Vec<String>,
    /// Users whose ban of an hour returned `Ok`.
    banned: Vec<String>,
    /// Whether each account is disabled, where the last call for it returned `Ok`.
    disabled: BTreeMap<u32, bool>,
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

#[tokio::test]
#[ignore = "needs scripts/test-services"]
async fn a_stored_sanction_holds_on_every_node_and_all_come_to_agree() {
    let nats = Nats::start(3).await;
    let mut nodes = vec![nats.node(0).await, nats.node(1).await, nats.node(2).await];
    let (remote, wire) = nats.remote_node().await;
    nodes.push(remote);
    let rng = Rng::with_seed(setting("MODEL_SEED", 1));
    let (revoked, banned, disabled) = Default::default();
    let mut world = World { nats, nodes, wire, rng, revoked, banned, disabled };
    for round in 0..setting("MODEL_ROUNDS", 7) {
        let which = world.rng.usize(..3);
        let faults = [
            Fault::KillServer(which),
            Fault::RestartNode(which),
            Fault::FreezeServer(which),
            Fault::PurgeBucket,
            Fault::IsolateLeader,
            Fault::CutOffNode,
            Fault::FillBans,
        ];
        // The first rounds have each kind once.
        let fault = *faults.get(round as usize).unwrap_or(&faults[world.rng.usize(..faults.len())]);
        println!("round {round}: {fault:?}");
        world.traffic().await;
        world.start(fault).await;
        world.traffic().await;
        world.end(fault).await;
        world.check_after_quiet().await;
    }
}

impl World {
    async fn start(&mut self, fault: Fault) {
        match fault {
            Fault::KillServer(index) => self.nats.kill(index),
            Fault::FreezeServer(index) => self.nats.signal(index, "STOP"),
            Fault::RestartNode(index) => {
                // What a node has yet to store ends with it.
                self.check_after_quiet().await;
                self.nodes[index] = self.nats.node(self.rng.usize(..3)).await
            }
            Fault::IsolateLeader => self.nats.set_routes(self.nats.leader(0).await, Wire::Frozen),
            Fault::CutOffNode => _ = self.wire.send_replace(Wire::Cut),
            Fault::FillBans => self.limit_bans(true).await,
            Fault::PurgeBucket => {
                // A node answers for what it knows, so the others must first know all that it does.
                self.check_after_quiet().await;
                self.nats.revocations(0).await.stream.purge().await.unwrap();
            }
        }
    }

    async fn end(&mut self, fault: Fault) {
        match fault {
            Fault::KillServer(index) => self.nats.restart(index).await,
            Fault::FreezeServer(index) => self.nats.signal(index, "CONT"),
            Fault::IsolateLeader => {
                (0..3).for_each(|index| self.nats.set_routes(index, Wire::Whole))
            }
            Fault::CutOffNode => _ = self.wire.send_replace(Wire::Whole),
            Fault::FillBans => self.limit_bans(false).await,
            Fault::RestartNode(_) | Fault::PurgeBucket => {}
        }
    }

    async fn limit_bans(&self, is_full: bool) {
        let jetstream = jetstream::new(self.nats.client(0).await);
        retry("the bucket is changed", async || {
            let Ok(stream) = jetstream.get_stream(format!("KV_{PREFIX}-bans")).await else {
                return false;
            };
            let mut config = stream.cached_info().config.clone();
            config.max_bytes =
                if is_full { stream.cached_info().state.bytes as i64 + 1 } else { 64 << 20 };
            jetstream.update_stream(config).await.is_ok()
        })
        .await;
    }

    async fn traffic(&mut self) {
        let listener = format!("listener-{}", self.rng.u64(..));
        let mut client =
            self.nodes[self.rng.usize(..NODES)].pipe().logged_in(&format!("{listener}/s")).await;
        let mut queued = Vec::new();
        for step in 0..STEPS_PER_ROUND {
            let (hub, witness) =
                (self.nodes[self.rng.usize(..NODES)].hub(), &self.nodes[self.rng.usize(..NODES)]);
            match self.rng.u8(..6) {
                0 => {
                    let session = self.rng.u64(..).to_string();
                    if hub.revoke_session(&session).await.is_ok() {
                        let was_in_cluster = witness.hub().is_in_cluster();
                        let is_admitted =
                            refusal(witness, &format!("anyone/{session}")).await.is_none();
                        assert!(!(is_admitted && was_in_cluster && witness.hub().is_in_cluster()));
                        self.revoked.push(session);
                    }
                }
                1 => {
                    let (user, disable) = (self.rng.u32(..USERS), self.rng.bool());
                    let name = user.to_string();
                    let outcome = if disable {
                        hub.disable_account(name).await
                    } else {
                        hub.enable_account(name).await
                    };
                    match outcome {
                        Ok(()) => self.disabled.insert(user, disable),
                        Err(_) => self.disabled.remove(&user),
                    };
                }
                2 => {
                    let session = self.rng.u64(..).to_string();
                    _ = hub.revoke_session(&session).now_or_never();
                    self.revoked.push(session);
                }
                3 => {
                    // Only the last node's own bans are short enough to show if they replace this one.
                    let user = self.rng.u64(..).to_string();
                    let mut flooder =
                        self.nodes[NODES - 1].pipe().logged_in(&format!("{user}/s")).await;
                    if hub.ban(UserId::from(&user), 3600 * SECOND).await.is_ok() {
                        self.banned.push(user);
                    }
                    _ = flooder.stream.write_all(&binary(&heartbeat("")).repeat(400)).await;
                }
                4 => {
                    let user = self.rng.u32(..USERS);
                    let calls =
                        self.nodes.iter().map(|node| node.hub().disable_account(user.to_string()));
                    match join_all(calls).await.iter().any(Result::is_ok) {
                        true => self.disabled.insert(user, true),
                        false => self.disabled.remove(&user),
                    };
                }
                _ => {
                    let delivery = hub.send(&listener, notice(step)).await.unwrap();
                    queued.push((step, delivery.is_queued(), delivery.is_offline()));
                }
            }
        }
        check_pushes(&mut client, &queued).await;
    }

    async fn check_after_quiet(&mut self) {
        eventually("all are in the cluster", || {
            self.nodes.iter().all(|node| node.hub().is_in_cluster())
        })
        .await;
        let newcomer = self.nats.node(self.rng.usize(..3)).await;
        let everyone = || self.nodes.iter().chain([&newcomer]);
        for session in &self.revoked {
            for node in &self.nodes {
                retry("each node refuses it", async || {
                    refusal(node, &format!("anyone/{session}")).await == Some(1005)
                })
                .await;
            }
            retry("it is stored", async || {
                refusal(&newcomer, &format!("anyone/{session}")).await == Some(1005)
            })
            .await;
        }
        for user in &self.banned {
            for node in everyone() {
                retry("the ban holds", async || {
                    refusal(node, &format!("{user}/s")).await == Some(3004)
                })
                .await;
            }
        }
        for user in 0..USERS {
            let agree = async || {
                let mut verdicts = Vec::new();
                for node in everyone() {
                    verdicts.push(refusal(node, &format!("{user}/s")).await == Some(2004));
                }
                let expected = self.disabled.get(&user).unwrap_or(&verdicts[0]);
                verdicts.iter().all(|verdict| verdict == expected)
            };
            retry("all agree on an account", agree).await;
        }
    }
}

/// Each push is its number, whether it was reported as queued, and whether as offline.
async fn check_pushes(client: &mut Client, pushes: &[(usize, bool, bool)]) {
    use sovereign_envelope::proto::{MessageType, PresenceNotify};
    client.send(&heartbeat("end")).await;
    let mut arrived = Vec::new();
    while let envelope = client.envelope().await
        && envelope.r#type() == MessageType::PresenceNotify
    {
        let push: PresenceNotify = prost::Message::decode(envelope.payload).unwrap();
        arrived.push(push.status.parse::<usize>().unwrap());
    }
    for (number, was_queued, was_offline) in pushes {
        let copies = arrived.iter().filter(|&other| other == number).count();
        assert!(
            copies >= usize::from(*was_queued) && copies <= usize::from(!was_offline),
            "{pushes:?} {arrived:?}"
        );
    }
}
