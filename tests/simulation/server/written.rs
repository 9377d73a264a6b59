//! Scenes that are written out: past failures, and meetings that few seeds bring about.

use super::scene::{Event, Framing, Habits, Leaving, Reading, Scene, Settings, Style, Work};
use crate::{
    network::Path,
    runner::{MS, SECOND},
};
use std::time::Duration;

const ROOMY: Settings = Settings {
    budget: 512 << 20,
    max_envelope: 64 << 10,
    max_queued: 1 << 20,
    pace: None,
    user_rate: None,
};
const QUICK: Work =
    Work { style: Style::Quick, login_takes: std::time::Duration::ZERO, reply_bytes: None };

pub fn scenes() -> Vec<(String, Scene)> {
    let mut scenes = vec![
        ("an overloaded runtime keeps connections waiting for their turn".into(), overload()),
        ("credit for a pause is not kept for a later rush".into(), rush_after_pause()),
        ("a stalled uplink is no flood".into(), stalled_uplink()),
        ("a reply takes a steady reader longer than the write timeout".into(), trickling_reader()),
        ("a crowd sends far ahead of a slow handler".into(), crowd_ahead_of_handler()),
    ];
    for style in [Style::Quick, Style::Spawning(300 * MS), Style::Forwarding, Style::Streaming] {
        for (event, leaving) in [
            (Some(Event::Shutdown), Leaving::WhenAnswered),
            (Some(Event::Revoke(0)), Leaving::WhenAnswered),
            (None, Leaving::CloseFrame),
            (None, Leaving::HalfClose),
        ] {
            let name = format!("a close meets a long queue: {style:?}, {event:?}, {leaving:?}");
            scenes.push((name, close_with_queue(style, event, leaving)));
        }
    }
    scenes
}

fn overload() -> Scene {
    let habits = Habits {
        starts: Duration::ZERO,
        waits_for_login: false,
        count: 106,
        bytes: 168,
        sized: usize::MAX,
        framing: Framing::Fragments(1),
        gap: 35 * MS,
        reading: Reading::OnlyAfter(8 * SECOND),
        up: Path::clear(256 << 10),
        down: Path::clear(64 << 10),
        ..Habits::bystander(0)
    };
    Scene {
        settings: Settings { budget: 256 << 10, ..ROOMY },
        work: Work { style: Style::Busy, ..QUICK },
        events: Vec::new(),
        clients: habits.copies(29, 1, 11 * MS).collect(),
    }
}

fn rush_after_pause() -> Scene {
    let habits = Habits { count: 200, rush_from: 100, ..Habits::bystander(0) };
    Scene {
        settings: ROOMY,
        work: QUICK,
        events: vec![(SECOND, Event::Pause(8 * SECOND))],
        clients: vec![habits],
    }
}

fn stalled_uplink() -> Scene {
    let up = Path { stall: SECOND..40 * SECOND, ..Path::clear(64 << 10) };
    let habits = Habits { count: 1200, gap: 35 * MS, up, ..Habits::bystander(0) };
    Scene { settings: ROOMY, work: QUICK, events: Vec::new(), clients: vec![habits] }
}

fn trickling_reader() -> Scene {
    let (reading, down) = (Reading::BytesPerSecond(4000), Path::clear(16 << 10));
    let habits = Habits { count: 2, reading, down, ..Habits::bystander(0) };
    let work = Work { reply_bytes: Some(60_000), ..QUICK };
    Scene { settings: ROOMY, work, events: Vec::new(), clients: vec![habits] }
}

fn crowd_ahead_of_handler() -> Scene {
    let habits = Habits {
        count: 100,
        bytes: 3000,
        sized: usize::MAX,
        gap: Duration::ZERO,
        ..Habits::bystander(0)
    };
    Scene {
        settings: Settings { budget: 256 << 10, pace: Some(10 * SECOND), ..ROOMY },
        work: Work { style: Style::Slow(1, 50 * MS), ..QUICK },
        events: Vec::new(),
        clients: habits.copies(20, 1, Duration::ZERO).collect(),
    }
}

fn close_with_queue(style: Style, event: Option<Event>, leaving: Leaving) -> Scene {
    let habits = Habits {
        count: 8,
        gap: Duration::ZERO,
        reading: Reading::BytesPerSecond(300_000),
        leaving,
        down: Path::clear(16 << 10),
        ..Habits::bystander(0)
    };
    Scene {
        settings: ROOMY,
        work: Work { style, reply_bytes: Some(60_000), ..QUICK },
        events: Vec::from_iter(event.map(|event| (500 * MS, event))),
        clients: vec![habits],
    }
}
