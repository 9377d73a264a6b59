//! Time in which the server stands still is not held against a client.
//!
//! `advance` moves the simulated clock while no task runs, which is what a stopped process sees.

use crate::{
    client::{Client, upgrade_request},
    frames::*,
    harness::{Front, MS, Relay, SECOND, no_login, unlimited},
};
use futures::FutureExt;
use sovereign_envelope::{Config, DisconnectReason, proto::MessageType};
use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf, duplex},
    time::{Instant, advance, sleep},
};

/// A socket in one of whose system calls the process is stopped for 3 s, while its client sends at the rate.
struct Stopping {
    stream: DuplexStream,
    calls_left: i32,
    piled_up: Vec<u8>,
}

impl Stopping {
    fn call(&mut self, cx: &Context<'_>) -> Pin<&mut DuplexStream> {
        if self.calls_left == 0 {
            advance(3 * SECOND).now_or_never();
            self.piled_up = binary(&post("m", "c")).repeat(90);
            cx.waker().wake_by_ref();
        }
        self.calls_left -= 1;
        Pin::new(&mut self.stream)
    }
}

impl AsyncRead for Stopping {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let outcome = self.call(cx).poll_read(cx, into);
        if self.piled_up.is_empty() {
            return outcome;
        }
        into.put_slice(&std::mem::take(&mut self.piled_up));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stopping {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.call(cx).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.call(cx).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.call(cx).poll_shutdown(cx)
    }
}

#[tokio::test(start_paused = true)]
async fn a_pause_is_forgiven_wherever_in_the_actors_work_it_begins() {
    for calls_left in 0..12 {
        let ((ours, stream), relay) =
            (duplex(64 * 1024), Relay::new(no_login().idle_timeout(2 * SECOND)));
        let socket = Stopping { stream, calls_left, piled_up: Vec::new() };
        tokio::spawn(
            async move { relay.server.serve_upgraded(socket, None, Default::default()).await },
        );
        let (mut client, mut echoed) = (Client::new(ours), 0);
        while echoed < 90 {
            client.send(&heartbeat("")).await;
            while let reply = client.envelope().await
                && reply.r#type() != MessageType::Pong
            {
                assert_eq!(
                    reply.r#type(),
                    MessageType::MessageSend,
                    "stopped in call {calls_left}"
                );
                echoed += 1;
            }
            sleep(100 * MS).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn messages_that_piled_up_are_served_and_the_credit_then_ends() {
    let mut client = Relay::new(no_login().idle_timeout(10 * SECOND)).pipe();
    client.alive().await;
    client.write(&binary(&post("m", "c")).repeat(30 * 13)).await;
    advance(13 * SECOND).await;
    for _ in 0..30 * 13 {
        client.echo("m").await;
    }

    advance(5 * SECOND).await;
    sleep(2 * SECOND).await;
    client.write(&binary(&post("m", "c")).repeat(11)).await;
    for _ in 0..10 {
        client.echo("m").await;
    }
    client.error(3004, "m").await;
}

#[tokio::test(start_paused = true)]
async fn an_overloaded_runtime_is_a_row_of_pauses() {
    let mut client = Relay::new(no_login().idle_timeout(2 * SECOND)).pipe();
    client.alive().await;
    for _ in 0..10 {
        client.write(&binary(&post("m", "c")).repeat(90)).await;
        advance(3 * SECOND).await;
        for _ in 0..90 {
            client.echo("m").await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn control_frames_that_piled_up_are_no_flood() {
    let mut client = Relay::new(no_login()).pipe();
    client.alive().await;
    client.write(&frame(FIN | PONG, b"").repeat(50 * 60)).await;
    advance(60 * SECOND).await;
    client.alive().await;
}

#[tokio::test(start_paused = true)]
async fn the_idle_and_login_deadlines_count_only_running_time() {
    let relay = Relay::new(Config::builder());
    let (mut silent, mut hesitant) = (relay.pipe(), relay.pipe());
    hesitant.send(&login("r", "error:1001")).await;
    hesitant.auth_error(1001, "r").await;
    let mut idle = relay.pipe().logged_in("ada/s").await;
    advance(200 * SECOND).await;
    let resumed = Instant::now();
    for (client, close, seconds) in
        [(&mut silent, 4001, 10), (&mut hesitant, 4001, 60), (&mut idle, 1001, 90)]
    {
        client.closed(close).await;
        assert_eq!(resumed.elapsed().as_secs_f32().round(), seconds as f32);
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_a_write_and_a_close_outlast_a_pause() {
    let relay = Relay::new(unlimited());
    let (mut waiting, mut slow, mut closing) = (relay.pipe(), relay.pipe(), relay.pipe());
    waiting.send(&post("r", "sleep:101000")).await;
    let large = binary(&sized("m", 60_000)).repeat(3);
    slow.write(&large).await;
    closing.write(&[large, binary(&post("r", "error:1005"))].concat()).await;
    sleep(MS).await;
    advance(100 * SECOND).await;
    sleep(5 * SECOND).await;
    waiting.echo("r").await;
    for _ in 0..3 {
        slow.echo("m").await;
        closing.echo("m").await;
    }
    slow.alive().await;
    closing.fatal(1005, "r", 4004).await;
}

#[tokio::test(start_paused = true)]
async fn a_session_still_ends_by_the_calendar() {
    let relay = Relay::new(Config::builder());
    let mut client = relay.pipe().logged_in("ada/s/30").await;
    advance(40 * SECOND).await;
    assert_eq!(client.envelope().await.r#type(), MessageType::Error);
    drop(client);
    assert_eq!(relay.endings().await, [DisconnectReason::SessionExpired]);
}

#[tokio::test]
async fn a_handshake_outlasts_a_pause() {
    let mut client = Relay::new(no_login()).listen(Front::StandAlone).await.dial().await.unwrap();
    let request = upgrade_request("GET /ws", &[]);
    client.write(&request.as_bytes()[..20]).await;
    sleep(50 * MS).await;
    tokio::time::pause();
    advance(20 * SECOND).await;
    tokio::time::resume();
    sleep(50 * MS).await;
    client.write(&request.as_bytes()[20..]).await;
    assert_eq!(client.answer().await.status, 101);
}

#[tokio::test(start_paused = true)]
async fn handshakes_that_queued_in_a_pause_are_admitted_whatever_short_pause_follows() {
    for second_pause in [0, 130] {
        let relay = Relay::new(no_login().address_rate(sovereign_envelope::Rate::per_second(1, 1)));
        let mut first = relay.pipe_from("192.0.2.1");
        first.alive().await;
        advance(10 * SECOND).await;
        sleep(MS).await;
        advance(second_pause * MS).await;
        sleep(MS).await;
        for _ in 0..9 {
            relay.pipe_from("192.0.2.1").alive().await;
        }
        sleep(5 * SECOND).await;
        relay.pipe_from("192.0.2.1").alive().await;
        relay.pipe_from("192.0.2.1").fatal(3004, "", 4007).await;
    }
}
