//! Waits that end by themselves, on a simulated clock.

use crate::{
    client::{Client, close_code},
    frames::*,
    harness::{Front, MS, Relay, SECOND, assert_took, no_login, unlimited},
    script::Seen,
};
use sovereign_envelope::DisconnectReason::{self, Idle, SlowReader};
use tokio::time::{Instant, sleep};

#[tokio::test(start_paused = true)]
async fn only_complete_data_messages_keep_a_connection_from_idling() {
    let relay = Relay::new(no_login());
    let mut client = relay.pipe();
    sleep(89 * SECOND).await;
    client.alive().await;
    let start = Instant::now();
    sleep(80 * SECOND).await;
    client.write(&[frame(FIN | PONG, b""), frame(BINARY, b"half")].concat()).await;
    client.closed(1001).await;
    assert_took(start, 90 * SECOND);
    assert_eq!(relay.endings().await, [Idle]);
}

#[tokio::test(start_paused = true)]
async fn the_linger_ends_after_five_seconds_however_much_arrives() {
    let mut client = Relay::new(no_login()).pipe();
    client.send(&post("r", "error:1005")).await;
    client.fatal(1005, "r", 4004).await;
    let start = Instant::now();
    while client.try_write(b"more").await.is_ok() {
        sleep(MS).await;
    }
    assert_took(start, 5 * SECOND);
}

async fn close_after_the_echoes(client: &mut Client) -> (usize, Option<u16>) {
    let mut echoes = 0;
    loop {
        match client.frame().await {
            (CLOSE, payload) => return (echoes, close_code(&payload)),
            _ => echoes += 1,
        }
    }
}

#[tokio::test(start_paused = true)]
async fn ten_seconds_without_write_progress_close_with_1008() {
    let relay = Relay::new(unlimited());
    let mut client = relay.pipe();
    client.write(&binary(&sized("m", 60_000)).repeat(3)).await;
    sleep(9 * SECOND).await;
    client.echo("m").await;
    sleep(10 * SECOND - 20 * MS).await;
    assert_eq!(relay.seen().last(), Some(&Seen::Post("c".into())));
    sleep(40 * MS).await;
    assert_eq!(relay.seen().last(), Some(&Seen::Disconnect(SlowReader)));
    assert_eq!(close_after_the_echoes(&mut client).await, (2, Some(1008)));
}

#[tokio::test(start_paused = true)]
async fn a_mebibyte_of_unread_replies_stops_the_reading_until_the_write_timeout() {
    let relay = Relay::new(unlimited());
    let (mut client, start) = (relay.pipe(), Instant::now());
    client.write(&binary(&sized("m", 60_000)).repeat(100)).await;
    let (echoes, close) = close_after_the_echoes(&mut client).await;
    assert!((17..=20).contains(&echoes), "{echoes}");
    assert_eq!((close, start.elapsed().as_secs()), (Some(1008), 10));
    assert_eq!(relay.endings().await, [SlowReader]);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_never_reads_is_dropped_whatever_ends_it() {
    for (last, reason, seconds) in
        [(post("m", "c"), SlowReader, 15), (post("m", "error:2004"), handler_error(2004), 10)]
    {
        let relay = Relay::new(unlimited());
        let (mut client, start) = (relay.pipe(), Instant::now());
        client.write(&[binary(&sized("m", 60_000)).repeat(3), binary(&last)].concat()).await;
        assert_eq!(relay.endings().await, [reason]);
        assert_took(start, seconds * SECOND);
    }
}

fn handler_error(code: i32) -> DisconnectReason {
    DisconnectReason::HandlerError(sovereign_envelope::ErrorCode::new(code))
}

#[tokio::test(start_paused = true)]
async fn unread_pongs_are_bounded_too() {
    let relay = Relay::new(unlimited().abuse_filler_frames(usize::MAX));
    let mut client = relay.pipe();
    client.write(&frame(FIN | PING, &[0; 125]).repeat(20_000)).await;
    let (pongs, close) = close_after_the_echoes(&mut client).await;
    assert_eq!((pongs < 9_000, close), (true, Some(1008)));
}

#[tokio::test]
async fn an_unfinished_handshake_is_dropped() {
    for front in [Front::StandAlone, Front::Tls] {
        let mut server = Relay::new(no_login()).listen(front).await;
        // Plain TCP, so that the TLS handshake is the one left unfinished where there is one.
        let opening: &[u8] =
            if server.tls.take().is_some() { b"\x16\x03" } else { b"GET /ws HTTP/1.1\r\n" };
        let mut client = server.dial().await.unwrap();
        client.write(opening).await;
        sleep(50 * MS).await;
        tokio::time::pause();
        tokio::time::advance(10 * SECOND).await;
        tokio::time::resume();
        client.patience = 5 * SECOND;
        assert_eq!(client.rest().await, b"");
    }
}
