//! A client, the hub and the clock take turns against one whole connection.
//!
//! The input: a byte for the pipe's capacity, whose lowest bit turns pacing on, then steps of two bytes, an action and its argument.
#![no_main]

#[path = "../../../tests/support/frames.rs"]
mod frames;
mod relay;
mod transcript;

use frames::{CLOSE, FIN, PING, TEXT, binary, frame};
use libfuzzer_sys::fuzz_target;
use relay::{Relay, SESSION, USER};
use sovereign_envelope::{Config, Rate, RawMessage, Server, UserId, internals::BeatsOnDemand};
use std::time::Duration;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream, ReadHalf, duplex, split},
    sync::{mpsc, watch},
    time::{advance, sleep, timeout},
};
use transcript::Transcript;

const LIMIT: usize = 256;
const PACE: Duration = Duration::from_millis(500);
const RATE: u32 = 10;
const BURST: u32 = 8;
const MAX_STEPS: usize = 200;

fuzz_target!(|input: &[u8]| {
    let Some((&capacity, steps)) = input.split_first() else { return };
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let steps = steps.as_chunks().0;
    let pace = (capacity % 2 == 1).then_some(PACE);
    runtime.unwrap().block_on(run(
        8 + 8 * usize::from(capacity),
        pace,
        &steps[..steps.len().min(MAX_STEPS)],
    ));
});

/// Limits so small that a few steps reach each.
fn config(pace: Option<Duration>) -> Config {
    Config::builder()
        .pace(pace)
        .idle_timeout(Duration::from_secs(30))
        .rate(Rate::per_second(RATE, BURST))
        .max_envelope_bytes(LIMIT)
        .max_queued_bytes(5 * LIMIT)
        .max_read_ahead_bytes(LIMIT)
        .max_discarded_message_bytes(4 * LIMIT)
        .abuse_discarded_bytes(8 * LIMIT)
        .abuse_invalid_envelopes(3)
        .abuse_rate_limited(5)
        .abuse_filler_frames(4)
        .build()
        .unwrap()
}

async fn run(capacity: usize, pace: Option<Duration>, steps: &[[u8; 2]]) {
    let relay = Relay::new();
    let server = Server::new(config(pace), relay.clone());
    let (hub, (ours, theirs)) = (server.hub(), duplex(capacity));
    let monitor = BeatsOnDemand::new(hub);
    let (from_server, mut to_server) = split(ours);
    let serving = server.clone();
    let actor = tokio::spawn(async move { serving.serve_upgraded(theirs, None, ()).await });
    let (reading, (writes, mut to_write)) =
        (watch::Sender::new(true), mpsc::unbounded_channel::<Vec<u8>>());
    let reader = tokio::spawn(read_all(from_server, reading.subscribe(), relay.clone()));
    tokio::spawn(async move {
        while let Some(bytes) = to_write.recv().await
            && to_server.write_all(&bytes).await.is_ok()
        {}
    });
    tokio::task::yield_now().await;

    let (mut unsent, mut holds_back, mut ever_stalled) = (Vec::new(), false, false);
    for (number, &[action, argument]) in steps.iter().enumerate() {
        let (id, size) = (number.to_string(), usize::from(argument));
        let logged_in = relay.0.is_logged_in();
        if matches!(action % 21, 5 | 8 | 9 | 12) {
            relay.0.may_leave();
        }
        match action % 21 {
            0 => unsent.extend(binary(&frames::login(&id, &argument.to_string()))),
            1 | 2 => unsent.extend(binary(&frames::post(&id, &argument.to_string()))),
            3 => unsent.extend(binary(&frames::heartbeat(&id))),
            4 => unsent.extend(binary(&frames::envelope(
                argument % 64,
                &id,
                &[argument][..size / 128],
            ))),
            5 => unsent.extend(frame(FIN | [frames::BINARY, TEXT][size % 2], &[argument; 3])),
            6 => {
                let post = frames::post_with(&id, "0", vec![0; size * 5]);
                unsent.extend(frames::fragments(frames::BINARY, &post, 100 + size).concat());
            }
            7 => unsent.extend(frame(FIN | PING, &vec![0; size % 126])),
            8 => {
                unsent.extend(frame(FIN | CLOSE, &(3950 + u16::from(argument % 50)).to_be_bytes()))
            }
            9 => unsent.extend(frame(argument, b"")),
            10 => holds_back = argument % 2 == 0,
            11 => _ = writes.send(unsent.drain(..size.min(unsent.len())).collect()),
            12 => {
                ever_stalled |= argument % 2 == 0;
                reading.send_replace(argument % 2 == 1);
            }
            13 => sleep(Duration::from_millis(argument.into())).await,
            14 => sleep(Duration::from_millis(500) * argument.into()).await,
            15 => _ = hub.send(UserId::from(USER), RawMessage::new(21, vec![0; size])).await,
            16 => {
                match argument % 3 {
                    0 => hub.revoke_session(SESSION).await,
                    1 => hub.disable_account(USER).await,
                    _ => hub.ban(UserId::from(USER), Duration::from_secs(5)).await,
                }
                .unwrap();
                if logged_in {
                    relay.0.halt();
                }
            }
            17 => {
                relay.0.waive_pace();
                hub.start_maintenance((size > 0).then(|| Duration::from_secs(argument.into())));
            }
            18 => {
                relay.0.waive_pace();
                let server = server.clone();
                tokio::spawn(async move { server.shutdown().await });
            }
            // The whole server stands still.
            20 => {
                monitor.beat_twice();
                advance(Duration::from_millis(200) * argument.into()).await;
            }
            _ => tokio::task::yield_now().await,
        }
        if !holds_back {
            _ = writes.send(std::mem::take(&mut unsent));
        }
    }

    reading.send_replace(true);
    // Long enough for every step to be a call that is cancelled, and then for the idle timeout.
    let ending = timeout(Duration::from_secs(10 * MAX_STEPS as u64 + 200), actor).await;
    let reason = ending.expect("the connection ends by itself").unwrap();
    reader.await.unwrap().finish(ever_stalled);
    relay.0.check_ending(reason);
    assert_eq!((hub.counts().connections, hub.counts().users), (0, 0));
}

async fn read_all(
    mut socket: ReadHalf<DuplexStream>,
    mut reading: watch::Receiver<bool>,
    relay: Relay,
) -> Transcript {
    let mut transcript = Transcript::default();
    while reading.wait_for(|reading| *reading).await.is_ok()
        && socket.read_buf(&mut transcript.unparsed).await.unwrap() > 0
    {
        transcript.check_new_frames();
        if transcript.saw_fatal_error() {
            relay.0.saw_fatal_error();
        }
    }
    transcript
}
