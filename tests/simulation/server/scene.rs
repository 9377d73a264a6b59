//! What a seed chooses. Each choice is independent of the others.

use crate::{
    network::Path,
    runner::{MS, SECOND},
};
use fastrand::Rng;
use sovereign_envelope::{Config, Rate};
use std::time::Duration;

pub const RATE: u32 = 30;
pub const BURST: u32 = 10;

#[derive(Debug)]
pub struct Scene {
    pub settings: Settings,
    pub work: Work,
    pub events: Vec<(Duration, Event)>,
    pub clients: Vec<Habits>,
}

#[derive(Debug)]
pub struct Settings {
    pub budget: usize,
    pub max_envelope: usize,
    pub max_queued: usize,
    pub pace: Option<Duration>,
    pub user_rate: Option<u32>,
}

/// What the handler does.
#[derive(Clone, Copy, Debug)]
pub struct Work {
    pub style: Style,
    pub login_takes: Duration,
    /// `None` for as many as the request has.
    pub reply_bytes: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    Quick,
    /// Every so many calls sleep for this long.
    Slow(usize, Duration),
    Spawning(Duration),
    /// Each message is also pushed to the first user.
    Pushing,
    /// The first client's first call spins on work that is always ready.
    Busy,
    /// The first client's first call forwards as much as the queue takes.
    Forwarding,
    /// The first client's first call starts a backlog of 2 MB.
    Streaming,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    /// The server stands still.
    Pause(Duration),
    Revoke(usize),
    Maintenance,
    Shutdown,
}

#[derive(Clone, Debug)]
pub struct Habits {
    pub user: usize,
    pub starts: Duration,
    pub waits_for_login: bool,
    pub count: usize,
    pub bytes: usize,
    /// Only so many messages at the start have that size, and the rest are small.
    pub sized: usize,
    pub framing: Framing,
    /// The opcode of a control frame between fragments, and five times a second while it hoards.
    pub control: Option<u8>,
    pub gap: Duration,
    /// From the message with this number on, all go out at once.
    pub rush_from: usize,
    pub reading: Reading,
    pub leaving: Leaving,
    pub up: Path,
    pub down: Path,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    Whole,
    Fragments(usize),
    FirstByteAlone,
    EmptyLastFrame,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reading {
    Promptly,
    BytesPerSecond(usize),
    OnlyAfter(Duration),
}

/// What a client does after its last message.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Leaving {
    WhenAnswered,
    CloseFrame,
    HangUp,
    HalfClose,
    Reset,
    /// It stops short of that message's end.
    Hoard,
}

impl Scene {
    pub fn random(rng: &mut Rng) -> Self {
        let settings = Settings {
            budget: pick!(rng, 2 => 256 << 10, 1 => 2 << 20, 1 => 8 << 20, 3 => 512 << 20),
            max_envelope: pick!(rng, 12 => 64 << 10, 1 => 1 << 20),
            max_queued: pick!(rng, 2 => 1 << 20, 1 => 8 << 20),
            pace: rng.bool().then_some(10 * SECOND),
            user_rate: pick!(rng, 4 => None, 2 => Some(RATE), 1 => Some(10)),
        };
        let work = Work {
            style: pick!(rng,
                            5 => Style::Quick,
                            1 => Style::Slow(1, rng.u32(1..60) * MS),
                            2 => Style::Slow(rng.usize(40..200), rng.u32(500..9000) * MS),
                            2 => Style::Spawning(rng.u32(1..3000) * MS),
                            1 => Style::Pushing,
                            1 => Style::Busy,
                            1 => Style::Forwarding,
            1 => Style::Streaming,
                        ),
            login_takes: pick!(rng, 1 => 0, 1 => rng.u32(1..200)) * MS,
            reply_bytes: pick!(rng, 4 => None, 2 => Some(10), 2 => Some(60_000)),
        };
        let mut clients = Vec::new();
        for _ in 0..rng.usize(1..=4) {
            let user = pick!(rng, 1 => 0, 2 => clients.len());
            let habits = Habits::random(rng, user, &settings, &work);
            // Alike clients come as a crowd, or as one user who connects again and again.
            let (copies, users_each, gap) = pick!(rng,
                6 => (1, 0, 0),
                2 => (rng.usize(2..60), 1, rng.u32(..30)),
                1 => (rng.usize(2..12), 0, rng.u32(100..1000)),
            );
            let message_bytes = habits.bytes.max(work.reply_bytes.unwrap_or(0));
            let count = habits.count.min(12_000_000 / message_bytes.max(4000) / copies + 1);
            clients.extend((0..copies).map(|copy| Habits {
                user: user + copy * users_each,
                starts: habits.starts + copy as u32 * gap * MS,
                count,
                ..habits.clone()
            }));
        }
        if rng.bool() {
            clients.push(Habits::bystander(clients[0].user));
        }
        let mut events = Vec::new();
        for _ in 0..rng.usize(..3) {
            let event = pick!(rng,
                3 => Event::Pause(rng.u32(200..15_000) * MS),
                2 => Event::Revoke(rng.usize(..clients.len())),
                1 => Event::Maintenance,
                2 => Event::Shutdown,
            );
            events.push((rng.u32(..15_000) * MS, event));
        }
        events.sort_by_key(|(at, _)| *at);
        Self { settings, work, events, clients }
    }
}

impl Settings {
    pub fn config(&self) -> Config {
        let builder = Config::builder()
            .memory_budget(self.budget)
            .max_envelope_bytes(self.max_envelope)
            .max_queued_bytes(self.max_queued.max(4 * self.max_envelope))
            .pace(self.pace)
            .user_rate(self.user_rate.map(|rate| Rate::per_second(rate, BURST)));
        builder.build().unwrap()
    }
}

impl Habits {
    /// A device that does nothing wrong, on a good network.
    fn bystander(user: usize) -> Self {
        Self {
            user,
            starts: MS,
            waits_for_login: true,
            count: 100,
            bytes: 10,
            sized: 0,
            framing: Framing::Whole,
            control: None,
            gap: 200 * MS,
            rush_from: usize::MAX,
            reading: Reading::Promptly,
            leaving: Leaving::WhenAnswered,
            up: Path::clear(64 << 10),
            down: Path::clear(256 << 10),
        }
    }

    fn random(rng: &mut Rng, user: usize, settings: &Settings, work: &Work) -> Self {
        let starts = pick!(rng, 1 => 0, 1 => rng.u32(..6000)) * MS;
        let largest = settings.max_envelope - 500;
        let bytes = pick!(rng, 5 => rng.usize(..300), 2 => 5_000, 3 => largest, 1 => largest * 2);
        let framing = pick!(rng,
            12 => Framing::Whole,
            3 => Framing::Fragments(rng.usize(500..40_000)),
            1 => Framing::Fragments(if bytes < 70_000 { 1 } else { 1000 }),
            2 => Framing::FirstByteAlone,
            2 => Framing::EmptyLastFrame,
        );
        let mut count =
            pick!(rng, 2 => rng.usize(1..5), 3 => rng.usize(5..120), 2 => 320, 2 => 1500);
        if framing == Framing::Fragments(1) {
            count = count.min(1 + 100_000 / (bytes + 30));
        }
        let gap = pick!(rng, 3 => 0, 1 => 10, 4 => 35, 2 => 50, 3 => 200) * MS;
        if gap > 100 * MS || matches!(work.style, Style::Slow(..)) {
            count = count.min(320);
        }
        Self {
            user,
            starts,
            waits_for_login: rng.bool(),
            count,
            bytes,
            sized: pick!(rng, 2 => usize::MAX, 1 => rng.usize(1..40)),
            framing,
            control: pick!(rng, 4 => None, 1 => Some(crate::frames::PING), 1 => Some(crate::frames::PONG)),
            gap,
            rush_from: pick!(rng, 3 => usize::MAX, 1 => rng.usize(..count)),
            reading: pick!(rng,
                6 => Reading::Promptly,
                2 => Reading::BytesPerSecond(60_000),
                2 => Reading::OnlyAfter(starts + rng.u32(1000..9000) * MS),
                1 => Reading::OnlyAfter(starts + 40 * SECOND),
            ),
            leaving: pick!(rng,
                6 => Leaving::WhenAnswered,
                1 => Leaving::CloseFrame,
                1 => Leaving::HangUp,
                1 => Leaving::HalfClose,
                1 => Leaving::Reset,
                2 => Leaving::Hoard,
            ),
            up: Path::random(rng, starts),
            down: Path::random(rng, starts),
        }
    }
}
