//! What a seed chooses, and which seeds run by default.

use super::scene::{Event, Framing, Habits, Leaving, RATE, Reading, Scene, Settings, Style, Work};
use crate::{
    frames::{PING, PONG},
    network::Path,
    runner::{MS, SECOND},
    seed::{Seed, variant},
};

pub fn scene(seed: Seed) -> Scene {
    let settings = Settings {
        budget: choose!(seed, "budget", 2 => 256 << 10, 1 => 2 << 20, 1 => 8 << 20, 3 => 512 << 20),
        max_envelope: choose!(seed, "max_envelope", 12 => 64 << 10, 1 => 1 << 20),
        max_queued: choose!(seed, "max_queued", 2 => 1 << 20, 1 => 8 << 20),
        pace: choose!(seed, "pace", 1 => None, 1 => Some(10 * SECOND)),
        user_rate: choose!(seed, "user_rate", 4 => None, 2 => Some(RATE), 1 => Some(10)),
    };
    let work = Work {
        style: choose!(seed, "style", |rng|
            5 => Style::Quick,
            1 => Style::Slow(1, rng.u32(1..60) * MS),
            2 => Style::Slow(rng.usize(40..200), rng.u32(500..9000) * MS),
            2 => Style::Spawning(rng.u32(1..3000) * MS),
            1 => Style::Pushing,
            1 => Style::Busy,
            1 => Style::Forwarding,
            1 => Style::Streaming,
        ),
        login_takes: choose!(seed, "login_takes", |rng| 1 => 0, 1 => rng.u32(1..200)) * MS,
        reply_bytes: choose!(seed, "reply_bytes", 4 => None, 2 => Some(10), 2 => Some(60_000)),
    };
    let mut clients = Vec::new();
    for index in 0..seed.stream("kinds of client").usize(1..=4) {
        let seed = seed.part("client", index);
        let user = choose!(seed, "user", 1 => 0, 2 => clients.len());
        let mut habits = habits(seed, user, &settings, &work);
        // Alike clients come as a crowd, or as one user who connects again and again.
        let (copies, users_each, gap) = choose!(seed, "copies", |rng|
            6 => (1, 0, 0),
            2 => (rng.usize(2..60), 1, rng.u32(..30)),
            1 => (rng.usize(2..12), 0, rng.u32(100..1000)),
        );
        let message_bytes = habits.bytes.max(work.reply_bytes.unwrap_or(0));
        habits.count = habits.count.min(12_000_000 / message_bytes.max(4000) / copies + 1);
        clients.extend(habits.copies(copies, users_each, gap * MS));
    }
    if seed.stream("bystander").bool() {
        clients.push(Habits::bystander(clients[0].user));
    }
    let mut events = Vec::new();
    for index in 0..seed.stream("events").usize(..3) {
        let seed = seed.part("event", index);
        let event = choose!(seed, "kind", |rng|
            3 => Event::Pause(rng.u32(200..15_000) * MS),
            2 => Event::Revoke(rng.usize(..clients.len())),
            1 => Event::Maintenance,
            2 => Event::Shutdown,
        );
        events.push((seed.stream("time").u32(..15_000) * MS, event));
    }
    events.sort_by_key(|(at, _)| *at);
    Scene { settings, work, events, clients }
}

fn habits(seed: Seed, user: usize, settings: &Settings, work: &Work) -> Habits {
    let starts = choose!(seed, "starts", |rng| 1 => 0, 1 => rng.u32(..6000)) * MS;
    let largest = settings.max_envelope - 500;
    let bytes = choose!(seed, "bytes", |rng| 5 => rng.usize(..300), 2 => 5_000, 3 => largest, 1 => largest * 2);
    let framing = choose!(seed, "framing", |rng|
        12 => Framing::Whole,
        3 => Framing::Fragments(rng.usize(500..40_000)),
        1 => Framing::Fragments(if bytes < 70_000 { 1 } else { 1000 }),
        2 => Framing::FirstByteAlone,
        2 => Framing::EmptyLastFrame,
    );
    let mut count = choose!(seed, "count", |rng| 2 => rng.usize(1..5), 3 => rng.usize(5..120), 2 => 320, 2 => 1500);
    if framing == Framing::Fragments(1) {
        count = count.min(1 + 100_000 / (bytes + 30));
    }
    let gap = choose!(seed, "gap", 3 => 0, 1 => 10, 4 => 35, 2 => 50, 3 => 200) * MS;
    if gap > 100 * MS || matches!(work.style, Style::Slow(..)) {
        count = count.min(320);
    }
    Habits {
        user,
        starts,
        waits_for_login: seed.stream("waits_for_login").bool(),
        count,
        bytes,
        sized: choose!(seed, "sized", |rng| 2 => usize::MAX, 1 => rng.usize(1..40)),
        framing,
        control: choose!(seed, "control", 4 => None, 1 => Some(PING), 1 => Some(PONG)),
        gap,
        rush_from: choose!(seed, "rush_from", |rng| 3 => usize::MAX, 1 => rng.usize(..count)),
        reading: choose!(seed, "reading", |rng|
            6 => Reading::Promptly,
            2 => Reading::BytesPerSecond(60_000),
            2 => Reading::OnlyAfter(starts + rng.u32(1000..9000) * MS),
            1 => Reading::OnlyAfter(starts + 40 * SECOND),
        ),
        leaving: choose!(seed, "leaving",
            6 => Leaving::WhenAnswered,
            1 => Leaving::CloseFrame,
            1 => Leaving::HangUp,
            1 => Leaving::HalfClose,
            1 => Leaving::Reset,
            2 => Leaving::Hoard,
        ),
        up: Path::random(seed.part("up", 0), starts),
        down: Path::random(seed.part("down", 0), starts),
    }
}

/// The traits of each client, with those of the server that it meets, and the scene's cost.
pub fn describe(seed: Seed) -> (Vec<Vec<String>>, usize) {
    let Scene { settings, work, events, clients } = scene(seed);
    let traits = |habits: &Habits| {
        let busy = habits.starts..habits.starts + habits.gap * habits.count as u32 + SECOND;
        let mut traits = vec![
            format!("budget {}", settings.budget),
            format!("pace {:?}", settings.pace),
            format!("user_rate {:?}", settings.user_rate),
            format!("reply {:?}", work.reply_bytes),
            format!("size {}", habits.bytes.max(1).ilog(8)),
            format!("gap {:?}", habits.gap),
            format!("rushes {}", habits.rush_from < habits.count),
            format!("many {}", habits.count > 300),
            format!("clear {}", habits.up.is_clear()),
            variant(work.style),
            variant(habits.framing),
            variant(habits.reading),
            variant(habits.leaving),
        ];
        traits.extend(
            events.iter().filter(|(at, _)| busy.contains(at)).map(|(_, event)| variant(event)),
        );
        traits
    };
    let cost = |habits: &Habits| 50 + habits.count * (1 + habits.bytes / 2000);
    (clients.iter().map(traits).collect(), 1000 + clients.iter().map(cost).sum::<usize>())
}
