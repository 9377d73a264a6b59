//! A reliable client against a relay that refuses, repeats, closes and falls silent. The promises are the oracle.

use super::*;
use crate::{
    client::Closed,
    wire::error::{CloseCode, Error, ErrorCode},
};
use prost::Message;
use std::collections::{BTreeMap, BTreeSet};

const MS: Duration = Duration::from_millis(1);
const STORM: Duration = Duration::from_secs(60);

#[derive(Default)]
struct World {
    now: Time,
    /// What is on its way to the client. `None` is the end of the connection.
    down: VecDeque<Option<Envelope>>,
    is_open: bool,
    is_silent: bool,
    tokens: f64,
    refusals: VecDeque<Time>,
    /// By what the client has read.
    not_before: Time,
    handled: Vec<Ticket>,
    pushes: usize,
    unacknowledged: BTreeSet<usize>,
    given_out: Vec<usize>,
    /// So many of those the application is done with.
    done: usize,
    outcomes: BTreeMap<Ticket, Outcome>,
}

impl World {
    fn send(&mut self, id: &str, message: impl Into<RawMessage>) {
        self.down.push_back(Some(envelope(id.into(), message.into())));
    }

    fn push(&mut self, number: usize) {
        self.send(
            "",
            proto::MessageReceive { message_id: number.to_string(), ..Default::default() },
        );
    }

    /// The relay reads an envelope.
    fn relay(&mut self, Envelope { r#type, request_id: id, payload }: Envelope, rate: f64) {
        assert!(self.now >= self.not_before, "it has sent before the time of a 3004");
        let of_type = MessageType::try_from(r#type).unwrap();
        if of_type == MessageType::MessageAck {
            let number = proto::MessageAck::decode(payload).unwrap().message_id.parse().unwrap();
            assert!(
                self.given_out[..self.done].contains(&number),
                "a push is acknowledged before it is handled"
            );
            self.unacknowledged.retain(|other| self.is_silent || *other != number);
        } else if self.is_silent {
        } else if self.tokens < 1.0 {
            self.refusals.retain(|at| self.now - *at < Duration::from_secs(10));
            self.refusals.push_back(self.now);
            assert!(self.refusals.len() < 300, "it has earned a ban");
            let wait = Duration::from_secs_f64((1.0 - self.tokens) / rate);
            self.send(&id, Error::new(ErrorCode::RATE_LIMITED).with_retry_after(wait).to_wire());
        } else if of_type == MessageType::Ping {
            self.tokens -= 1.0;
            self.send(&id, proto::Pong::default());
        } else {
            self.tokens -= 1.0;
            self.handled.push(Ticket::from_be_bytes(payload[..].try_into().unwrap()));
            if of_type == MessageType::MessageSend {
                self.send(&id, proto::MessageReceive::default());
            }
        }
    }
}

fn run(seed: u64) {
    let (mut rng, mut world, mut calls) = (fastrand::Rng::with_seed(seed), World::default(), 0_u64);
    let (rate, options) = (
        rng.choice([5.0, 30.0, 200.0]).unwrap(),
        ClientOptions::new().reliable(true).max_pushes(rng.usize(1..50)),
    );
    let mut machine = Machine::new(options, rng.fork());
    let mut app_is_busy_until = Time::ZERO;
    loop {
        let step = if world.down.is_empty() { 10 * MS } else { MS };
        world.now = world.now + step;
        world.tokens = f64::min(10.0, world.tokens + rate * step.as_secs_f64());
        let (now, is_stormy) = (world.now, world.now < STORM.into());
        machine.tick(now);
        match rng.u32(..2000) {
            _ if !is_stormy => {}
            0..3 => {
                for _ in 0..rng.usize(..150) {
                    calls += 1;
                    let of_type =
                        rng.choice([MessageType::MessageSend, MessageType::MlsCommit]).unwrap();
                    assert_eq!(
                        machine.call(
                            RawMessage::new(of_type, calls.to_be_bytes().to_vec()),
                            false,
                            now
                        ),
                        calls
                    );
                }
            }
            3..10 => {
                for number in world.pushes..world.pushes + rng.usize(..40) {
                    world.unacknowledged.insert(number);
                    world.pushes += 1;
                    if world.is_open && !world.is_silent {
                        world.push(number);
                    }
                }
            }
            10 if world.is_open => {
                world.down.truncate(rng.usize(..=world.down.len()));
                world.down.push_back(None);
                world.is_silent = true;
            }
            11 if rng.u8(..4) == 0 => world.is_silent = true,
            12 => app_is_busy_until = now + rng.u32(..1000) * rng.choice([1, 70]).unwrap() * MS,
            _ => {}
        }
        if machine.may_connect(now) == Some(true) {
            machine.opened(now);
            (world.is_open, world.is_silent, world.tokens) = (true, false, 10.0);
            for number in world.unacknowledged.clone() {
                world.push(number);
            }
            machine.logged_in(now);
        }
        let mut has_ended = machine.is_dead(now);
        assert!(!has_ended || world.is_silent, "a live server is taken for dead");
        while !has_ended
            && machine.may_read()
            && let Some(arrival) = world.down.pop_front()
        {
            let Some(Envelope { r#type, request_id, payload }) = arrival else {
                has_ended = true;
                break;
            };
            let message = RawMessage::new(r#type, payload);
            if let Ok(error) = proto::Error::try_from(message.clone()) {
                world.not_before = world.not_before.max(now + error.retry_after_ms * MS);
            }
            machine.heard(&message, now);
            if let Some(message) = machine.answer(&request_id, message) {
                machine.push(message);
            }
        }
        if has_ended {
            let code = rng
                .choice([None, Some(1000), Some(1012), Some(4006)])
                .unwrap()
                .and_then(CloseCode::new);
            machine.ended(ClientError::Closed(Closed { code, error: None }), now);
            (world.is_open, world.down) = (false, VecDeque::new());
        }
        if now >= app_is_busy_until {
            while let Some(event) = machine.next_event() {
                match event {
                    Ok(Event::Push(ServerMessage::MessageReceive(push))) => {
                        world.given_out.push(push.message_id.parse().unwrap())
                    }
                    event => {
                        assert!(matches!(event, Ok(Event::Gap(_) | Event::Connected)), "{event:?}")
                    }
                }
            }
            world.done = world.given_out.len();
        }
        while let Some(envelope) = machine.next_write(now) {
            world.relay(envelope, rate);
        }
        for (ticket, outcome) in machine.take_ended() {
            assert!(world.outcomes.insert(ticket, outcome).is_none(), "a call ends twice");
        }
        if !is_stormy && world.outcomes.len() as u64 == calls && world.unacknowledged.is_empty() {
            break;
        }
        assert!(now < (30 * STORM).into(), "it never settles");
    }
    assert!(world.handled.is_sorted_by(|one, next| one < next), "calls are reordered or repeated");
    assert!(
        world.given_out.iter().copied().eq(0..world.pushes),
        "pushes are lost, repeated or reordered"
    );
    for (ticket, outcome) in &world.outcomes {
        match outcome {
            Ok(_) => assert!(
                world.handled.binary_search(ticket).is_ok(),
                "{ticket} is called sent, and was not"
            ),
            Err(failure) => assert!(
                matches!(
                    failure,
                    ClientError::Closed(_) | ClientError::Timeout | ClientError::PushesUnread
                ),
                "{failure}"
            ),
        }
    }
}

#[test]
fn no_seed_breaks_a_promise() {
    for seed in 0..std::env::var("CLIENT_SEEDS").map_or(40, |seeds| seeds.parse().unwrap()) {
        println!("seed {seed}");
        run(seed);
    }
}

#[test]
fn the_delay_grows_keeps_to_the_server_and_is_reset_only_by_a_login_that_lasts() {
    let (mut machine, mut now) = (
        Machine::new(ClientOptions::new().heartbeat(None), fastrand::Rng::with_seed(1)),
        Time::ZERO,
    );
    let mut delay_after = |seconds: u64, retry_after_ms: u32| {
        machine.opened(now);
        machine.logged_in(now);
        let (end, error) = (
            now + Duration::from_secs(seconds),
            proto::Error { code: 9003, retry_after_ms, ..Default::default() },
        );
        machine.ended(
            ClientError::Closed(Closed { code: Some(CloseCode::UNAVAILABLE), error: Some(error) }),
            end,
        );
        now = machine.deadline(end).unwrap();
        assert_eq!((machine.may_connect(now - MS), machine.may_connect(now)), (None, Some(true)));
        (now - end).as_millis() as u64
    };
    for longest in [500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000] {
        assert!((longest / 2..=longest).contains(&delay_after(29, 0)));
    }
    assert!(delay_after(30, 0) <= 500 && delay_after(0, u32::MAX) > u32::MAX.into());
}
