//! What a run is made of.

use crate::{network::Path, runner::MS};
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
    /// So many alike clients, one in each `gap`, whose users are `users_each` apart.
    pub fn copies(
        self,
        count: usize,
        users_each: usize,
        gap: Duration,
    ) -> impl Iterator<Item = Self> {
        (0..count).map(move |copy| Self {
            user: self.user + copy * users_each,
            starts: self.starts + copy as u32 * gap,
            ..self.clone()
        })
    }

    /// A device that does nothing wrong, on a good network.
    pub fn bystander(user: usize) -> Self {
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
}
