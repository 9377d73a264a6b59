//! Past failures, written out.

use super::scene::{
    Answer, Device,
    Event::{self, *},
    Habits, Scene, Store,
};
use crate::runner::{MS, SECOND};

/// Each event has its time in milliseconds, and its device.
fn scene(devices: &[Device], events: &[(u32, usize, Event)]) -> Scene {
    Scene {
        budget: "512MiB",
        max_queued: "16MiB",
        store: Store::Roomy,
        relay: Habits { backlog_comes_first: true, ..Habits::default() },
        devices: devices.into(),
        events: events.iter().map(|(at, device, event)| (*at * MS, *device, *event)).collect(),
        calm: 30 * SECOND,
    }
}

pub fn scenes() -> Vec<(String, Scene)> {
    let (ada, bob) = (Device::fast(0), Device::fast(1));
    let reading = |bytes_per_second| Device { bytes_per_second, ..ada };
    let hasty = Device { reconnects_after: 100 * MS, ..ada };
    let mut scenes = vec![
        (
            "a phone with a long backlog posts and sends its heartbeat".into(),
            Scene {
                max_queued: "4MiB",
                calm: 60 * SECOND,
                ..scene(
                    &[reading(200_000)],
                    &[
                        (1000, 0, ChangeNetwork(2 * SECOND)),
                        (1100, 0, Pushes(160, 60_000)),
                        (5000, 0, Posts(1)),
                    ],
                )
            },
        ),
        (
            "a backlog is as large as the budget".into(),
            Scene {
                budget: "8MiB",
                store: Store::InMemory,
                relay: Habits::default(),
                ..scene(&[reading(500_000)], &[(1000, 0, Pushes(130, 60_000))])
            },
        ),
        (
            "a push comes on the old socket just after a new login".into(),
            scene(
                &[ada],
                &[
                    (1000, 0, SocketStalls(2 * SECOND)),
                    (1100, 0, Pushes(1, 10)),
                    (1200, 0, ChangeNetwork(MS)),
                    (5000, 0, Pushes(1, 10)),
                ],
            ),
        ),
        ("a reload raises the size limit".into(), scene(&[ada], &[(1000, 0, Reload)])),
        (
            "the upstream answers only the latest ping".into(),
            Scene {
                relay: Habits { answers_only_the_latest_ping: true, ..Habits::default() },
                ..scene(
                    &[ada],
                    &[
                        (1000, 0, SocketStalls(40 * SECOND)),
                        (1100, 0, Reset),
                        (41_000, 0, Posts(0)),
                    ],
                )
            },
        ),
        (
            "the relay reads the end of a stalled socket after the next login".into(),
            scene(&[ada], &[(1000, 0, SocketStalls(120 * SECOND)), (121_000, 0, Posts(0))]),
        ),
        (
            "a pong comes before later welcomes are read".into(),
            scene(
                &[reading(10_000)],
                &[(1000, 0, Welcomes(1)), (1040, 0, Welcomes(40)), (2000, 0, Reset)],
            ),
        ),
        (
            "a crash comes during a backlog".into(),
            scene(&[reading(30_000)], &[(1000, 0, Pushes(200, 1000)), (3000, 0, Crash)]),
        ),
    ];
    for after in [250, 300, 400] {
        let leaves = Device { reconnects_after: after * MS, ..hasty };
        scenes.push((
            format!("two devices reconnect quickly, one after {after} ms"),
            scene(&[hasty, leaves], &[(1000, 1, Reset)]),
        ));
    }
    for answer in
        [Answer::Grants, Answer::Refuses, Answer::ErrorWithoutId, Answer::Nothing, Answer::IsCut]
    {
        let events = [
            (1000, 1, Reset),
            (1400, 1, Pushes(3, 10)),
            (1500, 0, SecondLogin(1, answer)),
            (1600, 0, Pushes(3, 10)),
            (10_000, 0, Pushes(3, 10)),
        ];
        let away = Device { reconnects_after: 20 * SECOND, ..bob };
        scenes.push((
            format!("a second login meets a backlog: {answer:?}"),
            scene(&[ada, away], &events),
        ));
    }
    scenes
}
