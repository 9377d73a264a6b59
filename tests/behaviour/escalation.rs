//! When repeated offences end a connection.

use crate::{
    frames::*,
    harness::{Relay, SECOND, unlimited},
};
use sovereign_envelope::DisconnectReason;
use tokio::time::sleep;

#[tokio::test(start_paused = true)]
async fn the_tenth_invalid_envelope_in_any_ten_seconds_is_fatal() {
    let relay = Relay::new(unlimited());
    let mut client = relay.pipe();
    // The first has left the window when the tenth comes; the next eight have not.
    for (count, pause) in [(1, 6), (8, 4), (1, 5)] {
        for _ in 0..count {
            client.send(b"\xff").await;
            client.error(3005, "").await;
        }
        sleep(pause * SECOND).await;
    }
    client.write(&[binary(b"\xff"), binary(&post("late", "c"))].concat()).await;
    client.fatal(3005, "", 4007).await;
    assert_eq!(
        (relay.endings().await, relay.posts().len()),
        (vec![DisconnectReason::InvalidEnvelopes], 0)
    );
}

#[tokio::test(start_paused = true)]
async fn over_a_thousand_control_or_empty_frames_close_with_4007() {
    let relay = Relay::new(unlimited());
    for filler in [frame(FIN | PONG, b"x"), frame(CONTINUATION, b"")] {
        let mut client = relay.pipe();
        for _ in 0..2 {
            sleep(10 * SECOND).await;
            client
                .write(
                    &[
                        frame(BINARY, b"\x08"),
                        filler.repeat(1000),
                        frame(FIN | CONTINUATION, b"\x00"),
                    ]
                    .concat(),
                )
                .await;
            client.error(3002, "").await;
        }
        client.write(&frame(FIN | PONG, b"")).await;
        client.closed(4007).await;
    }
    assert_eq!(relay.endings().await, [DisconnectReason::FrameFlood; 2]);
}

#[tokio::test(start_paused = true)]
async fn discarding_64_mib_in_ten_seconds_is_fatal() {
    let relay = Relay::new(unlimited());
    let (mut client, big) = (relay.pipe(), binary(&sized("big", 16 << 20)));
    for pause in [10, 0, 0, 0] {
        client.write(&big).await;
        client.error(3003, "big").await;
        sleep(pause * SECOND).await;
    }
    client.write(&big).await;
    client.fatal(3003, "big", 1009).await;
    assert_eq!(relay.endings().await, [DisconnectReason::OversizeFlood]);
}

#[tokio::test(start_paused = true)]
async fn fragments_that_announce_over_16_mib_are_fatal_at_the_header() {
    let relay = Relay::new(unlimited());
    for len in [16 << 20, u64::MAX] {
        let mut client = relay.pipe();
        client.write(&[frame(BINARY, &post("big", "c")), header(CONTINUATION, len)].concat()).await;
        client.fatal(3003, "big", 1009).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_handlers_3004_counts_towards_a_ban_only_if_it_says_so() {
    let relay = Relay::new(unlimited().abuse_rate_limited(3));
    let mut client = relay.pipe_from("192.0.2.1");
    for command in ["error:3004", "offence"] {
        for _ in 0..3 {
            client.send(&post("r", command)).await;
            client.error(3004, "r").await;
        }
    }
    client.fatal(3004, "", 4007).await;
    relay.pipe_from("192.0.2.1").fatal(3004, "", 4007).await;
}

#[tokio::test(start_paused = true)]
async fn tiny_fragments_are_abuse_and_an_empty_last_frame_is_not() {
    let relay = Relay::new(unlimited());
    let mut client = relay.pipe_with(None, "", 1 << 20);
    let message = [frame(BINARY, &post("m", "c")), frame(FIN | CONTINUATION, b"")].concat();
    client.write(&message.repeat(2000)).await;
    for _ in 0..2000 {
        client.echo("m").await;
    }
    client.write(&fragments(BINARY, &sized("m", 65_000), 1).concat()).await;
    client.closed(4007).await;
}
