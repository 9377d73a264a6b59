//! Properties over generated traffic, with a fixed seed.

use crate::{
    frames::*,
    harness::{MS, Relay, no_login, unlimited},
};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use prost::Message;
use sovereign_envelope::{
    Rate,
    proto::{self, MessageType},
};
use std::time::Duration;
use tokio::{
    io::AsyncWriteExt,
    time::{Instant, sleep, sleep_until},
};

fn simulate<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(work)
}

fn limited(rate: u32, burst: u32) -> Relay {
    Relay::new(no_login().rate(Rate::per_second(rate, burst)).abuse_rate_limited(usize::MAX))
}

fn any_message() -> impl Strategy<Value = (u8, Vec<u8>)> {
    prop_oneof![
        ("[a-z]{0,9}", 0..2000usize)
            .prop_map(|(id, len)| (BINARY, post_with(&id, "c", vec![1; len]))),
        (0..64, vec(any::<u8>(), 0..4))
            .prop_map(|(number, payload)| (BINARY, envelope(number, "r", &payload))),
        vec(any::<u8>(), 0..1500).prop_map(|garbage| (BINARY, garbage)),
        "\\PC{0,600}".prop_map(|text| (TEXT, text.into_bytes())),
    ]
}

/// Everything that the server sends for `bytes`, which reach it in pieces of these sizes.
async fn replies(bytes: Vec<u8>, pieces: &[usize]) -> Vec<u8> {
    let mut client = Relay::new(unlimited().max_envelope_bytes(1000)).pipe_with(None, "", 1 << 20);
    let bytes = [bytes, frame(FIN | CLOSE, b"")].concat();
    let (mut rest, mut pieces) = (&bytes[..], pieces.iter().cycle());
    while !rest.is_empty() {
        client.write(rest.split_off(..rest.len().min(*pieces.next().unwrap())).unwrap()).await;
        tokio::task::yield_now().await;
    }
    client.rest().await
}

/// A client that keeps to the rate, and a network that delays it.
#[derive(Debug)]
struct Journey {
    rate: u32,
    burst: u32,
    /// When each piece of the byte stream arrives, and how long it is.
    pieces: Vec<(Duration, usize)>,
    messages: usize,
}

/// All of these have the same length.
fn nth_post(number: usize) -> Vec<u8> {
    binary(&post(&format!("{number:05}"), "c"))
}

/// Each frame is cut in two, and each piece is late by at most `longest_delay_ms`, in order.
fn any_journey(longest_delay_ms: u32) -> impl Strategy<Value = Journey> {
    let delay = prop_oneof![200 => Just(0), 1 => 0..=longest_delay_ms, 1 => Just(longest_delay_ms)];
    let gap = prop_oneof![50 => Just(0), 1 => 0..500u32];
    let messages = vec((gap, 0..nth_post(0).len(), delay.clone(), delay), 400..1500);
    (5..100u32, 1..20u32, messages).prop_map(|(rate, burst, messages)| {
        let interval = 1000u32.div_ceil(rate);
        let (mut sent, mut arrived, mut pieces) = (0, 0, Vec::new());
        for (number, &(gap, cut, first_delay, second_delay)) in (0..).zip(&messages) {
            if number >= burst {
                sent += interval + gap;
            }
            for (delay, len) in [(first_delay, cut), (second_delay, nth_post(0).len() - cut)] {
                arrived = arrived.max(sent + delay);
                pieces.push((arrived * MS, len));
            }
        }
        Journey { rate, burst, pieces, messages: messages.len() }
    })
}

/// Returns how many messages got 3004. Each must be answered, and none fatally.
async fn travel(journey: Journey, pace: Option<Duration>) -> usize {
    let Journey { rate, burst, pieces, messages } = journey;
    let relay = Relay::new(no_login().rate(Rate::per_second(rate, burst)).pace(pace));
    let ((mut client, mut writer), start) = (relay.pipe().split(), Instant::now());
    let network = async {
        let stream: Vec<u8> = (0..messages).flat_map(nth_post).collect();
        let mut rest = &stream[..];
        for (arrival, len) in pieces {
            sleep_until(start + arrival).await;
            writer.write_all(rest.split_off(..len).unwrap()).await.unwrap();
        }
    };
    let reader = async {
        let mut refused = 0;
        for number in 0..messages {
            let (id, error) = client.outcome().await;
            assert_eq!(id, format!("{number:05}"));
            if let Some(error) = error {
                assert_eq!((error.code, error.fatal), (3004, false));
                refused += 1;
            }
        }
        refused
    };
    tokio::join!(network, reader).1
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 30, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_delay_short_of_the_idle_timeout_closes_a_client_within_the_rate(journey in any_journey(89_000)) {
        simulate(travel(journey, None));
    }

    #[test]
    fn nothing_is_lost_when_pacing_covers_the_delay(journey in any_journey(10_000)) {
        prop_assert_eq!(simulate(travel(journey, Some(10_000 * MS))), 0);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_period_admits_more_than_burst_plus_rate_times_time(
        rate in 1..2000u32, burst in 1..30u32, gaps in vec(prop_oneof![4 => Just(0), 1 => 0..400u32], 1..200),
    ) {
        let admitted = simulate(async {
            let (mut client, mut admitted) = (limited(rate, burst).pipe(), Vec::new());
            for gap in gaps {
                sleep(gap * MS).await;
                client.send(&post("", "c")).await;
                if client.envelope().await.r#type() == MessageType::MessageSend {
                    admitted.push(Instant::now());
                }
            }
            admitted
        });
        prop_assert!(!admitted.is_empty());
        for (first, from) in admitted.iter().enumerate() {
            for (count, to) in (1..).zip(&admitted[first..]) {
                prop_assert!(count * 1000 <= u128::from(burst) * 1000 + u128::from(rate) * (*to - *from).as_millis());
            }
        }
    }

    #[test]
    fn waiting_retry_after_ms_always_works(rate in 1..5000u32, burst in 1..10u32, gaps in vec(0..50u32, 1..10)) {
        simulate(async {
            let mut client = limited(rate, burst).pipe();
            for gap in gaps {
                sleep(gap * MS).await;
                let refusal = loop {
                    client.send(&heartbeat("")).await;
                    let reply = client.envelope().await;
                    if reply.r#type() == MessageType::Error {
                        break proto::Error::decode(reply.payload).unwrap();
                    }
                };
                assert!((1..=1000u32.div_ceil(rate)).contains(&refusal.retry_after_ms), "{refusal:?}");
                sleep(refusal.retry_after_ms * MS).await;
                client.alive().await;
            }
        });
    }

    #[test]
    fn neither_fragments_nor_splits_change_the_replies(
        messages in vec((any_message(), 1..1200usize), 1..9), pieces in vec(1..300usize, 1..9),
    ) {
        let whole = messages.iter().flat_map(|((opcode, payload), _)| frame(FIN | opcode, payload)).collect();
        let fragmented = messages.iter().flat_map(|((opcode, payload), size)| fragments(*opcode, payload, *size).concat()).collect();
        prop_assert_eq!(simulate(replies(whole, &[usize::MAX])), simulate(replies(fragmented, &pieces)));
    }
}
