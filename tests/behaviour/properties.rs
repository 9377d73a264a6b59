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
use tokio::time::{Instant, sleep};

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
                client.send(&heartbeat("")).await;
                if client.envelope().await.r#type() == MessageType::Pong {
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
