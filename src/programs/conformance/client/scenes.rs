//! What the scripted relay does to a client, and what it must then see.

use super::stage::{PATIENCE, Program, Stage};
use crate::{
    Error, ErrorCode,
    catalog::{CLOSE_ENTRIES, CloseAction},
    programs::conformance::{
        peer::{Came, Peer, QUIET},
        rule::{Miss, Trial, not_tried},
    },
    proto::{self, MessageType},
};
use futures::{StreamExt, TryStreamExt, stream};
use std::time::Duration;
use tokio::time::{Instant, sleep};

const SECOND: Duration = Duration::from_secs(1);
const CUT: u16 = 1006;
const CODES_AT_ONCE: usize = 4;

async fn push(peer: &mut Peer, text: &str) {
    let (message_id, encrypted_payload) = (format!("id-{text}"), text.to_owned().into());
    peer.send(
        "",
        proto::MessageReceive {
            message_id,
            conversation_id: "general".into(),
            encrypted_payload,
            ..Default::default()
        },
    )
    .await;
}

async fn prints(stage: &mut Stage, peer: &mut Peer, expected: &str) -> Trial {
    let line = stage.printed(peer).await;
    let came = line.as_ref().map_or("no line".into(), |line| {
        format!("the line {:?}", line.chars().take(64).collect::<String>())
    });
    peer.demand(line.as_deref() == Some(expected), &format!("the line {expected:?}"), came)
}

fn text_of(came: &Came) -> String {
    let post: proto::MessageSend = came.payload().unwrap_or_default();
    String::from_utf8_lossy(&post.encrypted_payload).trim_end().chars().take(64).collect()
}

async fn refuse(peer: &mut Peer, id: &str, wait: Duration) {
    peer.send(id, Error::new(ErrorCode::RATE_LIMITED).with_retry_after(wait).to_wire()).await;
}

/// Types a line, and returns its post unanswered.
async fn post(stage: &mut Stage, peer: &mut Peer, line: &str) -> Trial<Came> {
    stage.type_in(line);
    stage.expect(peer, MessageType::MessageSend).await
}

async fn close(peer: Peer, code: u16) {
    if code != CUT {
        peer.close(code).await;
    }
}

/// Each code of the catalog for which `wanted` holds gets a client of its own.
async fn for_each_code(
    wanted: impl Fn(CloseAction) -> bool,
    check: impl AsyncFn(u16) -> Trial,
) -> Trial {
    let codes =
        CLOSE_ENTRIES.iter().map(|entry| entry.code.get()).chain([CUT, 1012, 1013, 1014, 4999]);
    stream::iter(codes.filter(|code| wanted(CloseAction::of(*code))))
        .map(|code| check(code))
        .buffered(CODES_AT_ONCE)
        .try_collect()
        .await
}

pub(super) async fn subprotocol(program: &Program) -> Trial {
    let (stage, peer) = program.start().await?;
    peer.demand(stage.has_offered, "Sec-WebSocket-Protocol: sovereign.v1", "a handshake without it")
}

pub(super) async fn login_first(program: &Program) -> Trial {
    let (mut stage, mut peer) = program.start().await?;
    stage.type_in("early");
    let came = peer.wait_for(SECOND, |came| came.is(MessageType::MessageSend)).await;
    peer.demand(!came.is(MessageType::MessageSend), "no post while the login is unanswered", came)
}

pub(super) async fn request_ids(program: &Program) -> Trial {
    let ((mut stage, mut peer), mut ids) = (program.logged_in().await?, vec![String::new()]);
    for line in ["one", "two", "three"] {
        let came = post(&mut stage, &mut peer, line).await?;
        peer.demand(
            !ids.iter().any(|id| id == came.id()),
            "a request_id that is neither empty nor used",
            &came,
        )?;
        ids.push(came.id().into());
        stage.answer(&mut peer, &came).await;
    }
    Ok(())
}

pub(super) async fn waits(program: &Program) -> Trial {
    let (mut stage, mut peer) = program.logged_in().await?;
    let (first, refused) = (post(&mut stage, &mut peer, "one").await?, Instant::now());
    refuse(&mut peer, first.id(), 2 * SECOND).await;
    sleep(QUIET).await;
    stage.type_in("two");
    let came = peer.wait_for(SECOND, |came| matches!(came, Came::Envelope(..))).await;
    let is_early = matches!(came, Came::Envelope(..)) && refused.elapsed() < 2 * SECOND;
    peer.demand(
        !is_early,
        "nothing for 2,000 ms",
        format_args!("{came} after {} ms", refused.elapsed().as_millis()),
    )
}

pub(super) async fn order(program: &Program) -> Trial {
    const POSTS: usize = 40;
    const BAN_AT: usize = 300;
    let (mut stage, mut peer) = program.logged_in().await?;
    (0..POSTS).for_each(|number| stage.type_in(number));
    // A bucket of 10 that gains 30 a second is full again at this time.
    let (gap, mut full_at, mut refusals, mut next) = (SECOND / 30, Instant::now(), 0, 0);
    while next < POSTS {
        let came = stage.expect(&mut peer, MessageType::MessageSend).await?;
        let wait = full_at.saturating_duration_since(Instant::now() + 9 * gap);
        // One post is refused whatever the time, which shows whether those behind it overtake.
        if !wait.is_zero() || (next == 3 && refusals == 0) {
            refusals += 1;
            peer.demand(refusals < BAN_AT, "fewer than 300 refusals, which bring a ban", refusals)?;
            refuse(&mut peer, came.id(), wait.max(gap)).await;
            continue;
        }
        peer.demand(
            text_of(&came) == next.to_string(),
            &format!("line {next}"),
            format_args!("line {:?}", text_of(&came)),
        )?;
        (full_at, next) = (full_at.max(Instant::now()) + gap, next + 1);
        stage.answer(&mut peer, &came).await;
    }
    Ok(())
}

pub(super) async fn no_resend(program: &Program) -> Trial {
    let (mut stage, mut peer) = program.logged_in().await?;
    post(&mut stage, &mut peer, "one").await?;
    peer.close(1012).await;
    let Some(mut peer) = stage.accept(PATIENCE).await else {
        return not_tried("it needs a client that reconnects");
    };
    stage.log_in(&mut peer).await?;
    let came = post(&mut stage, &mut peer, "two").await?;
    peer.demand(
        text_of(&came) == "two",
        "only the new line, since the first may have been handled",
        format_args!("line {:?}", text_of(&came)),
    )
}

pub(super) async fn unknown_error(program: &Program) -> Trial {
    let (mut stage, mut peer) = program.logged_in().await?;
    let came = post(&mut stage, &mut peer, "one").await?;
    peer.send(
        came.id(),
        proto::Error { code: 8765, message: "Newer than this client".into(), ..Default::default() },
    )
    .await;
    sleep(QUIET).await;
    post(&mut stage, &mut peer, "two").await.map(drop)
}

pub(super) async fn acks(program: &Program) -> Trial {
    let (mut stage, mut peer) = program.logged_in().await?;
    push(&mut peer, "hello").await;
    let came = stage.expect(&mut peer, MessageType::MessageAck).await?;
    peer.demand(
        came.payload() == Some(proto::MessageAck { message_id: "id-hello".into() }),
        "an ack for id-hello",
        came,
    )?;
    prints(&mut stage, &mut peer, "hello").await
}

pub(super) async fn repeat(program: &Program) -> Trial {
    let (mut stage, mut peer) = program.logged_in().await?;
    for (pushes, line) in [(&["one"][..], "one"), (&["one", "two"], "two")] {
        for text in pushes {
            push(&mut peer, text).await;
        }
        prints(&mut stage, &mut peer, line).await?;
    }
    Ok(())
}

pub(super) async fn login_backlog(program: &Program) -> Trial {
    let ((mut stage, mut peer), lines) =
        (program.start().await?, (0..1500).map(|number| number.to_string()));
    let login = stage.expect(&mut peer, MessageType::AuthRequest).await?;
    for line in lines.clone() {
        push(&mut peer, &line).await;
    }
    stage.answer(&mut peer, &login).await;
    for line in lines {
        prints(&mut stage, &mut peer, &line).await?;
    }
    Ok(())
}

pub(super) async fn pong(program: &Program) -> Trial {
    let (mut stage, mut peer) = program.logged_in().await?;
    peer.send("", proto::Ping { timestamp: 42 }).await;
    let came = stage.expect(&mut peer, MessageType::Pong).await?;
    peer.demand(
        came.payload() == Some(proto::Pong { timestamp: 42 }),
        "a PONG with the timestamp 42",
        came,
    )
}

pub(super) async fn reconnects(program: &Program) -> Trial {
    for_each_code(
        |action| action == CloseAction::Reconnect,
        async |code| {
            let (mut stage, peer) = program.logged_in().await?;
            close(peer, code).await;
            match stage.accept(PATIENCE).await {
                Some(_) => Ok(()),
                None => Err(Miss::Failed(format!(
                    "sent: close code {code}\nexpected: a new connection\ncame: none, and it {}",
                    stage.fate()
                ))),
            }
        },
    )
    .await
}

pub(super) async fn stops(program: &Program) -> Trial {
    for_each_code(
        |action| action != CloseAction::Reconnect,
        async |code| {
            let (mut stage, peer) = program.logged_in().await?;
            close(peer, code).await;
            let came = match stage.accept(PATIENCE).await {
                Some(_) => "a new connection".into(),
                None if stage.exit().is_some_and(|status| status.code() == Some(1)) => {
                    return Ok(());
                }
                None => format!("it {}", stage.fate()),
            };
            Err(Miss::Failed(format!(
                "sent: close code {code}\nexpected: exit status 1\ncame: {came}"
            )))
        },
    )
    .await
}

pub(super) async fn retry_after(program: &Program) -> Trial {
    let ((mut stage, mut peer), sent) = (program.logged_in().await?, Instant::now());
    peer.send(
        "",
        Error::new(ErrorCode::SERVICE_UNAVAILABLE)
            .with_retry_after(3 * SECOND)
            .close_with(crate::CloseCode::UNAVAILABLE)
            .to_wire(),
    )
    .await;
    peer.close(4006).await;
    match stage.accept(2 * SECOND).await.map(|_| sent.elapsed()) {
        Some(time) if time < 3 * SECOND => Err(Miss::Failed(format!(
            "sent: fatal error 9003 with retry_after_ms 3000, and close code 4006\nexpected: no connection for 3 s\ncame: one after {} ms",
            time.as_millis()
        ))),
        _ => Ok(()),
    }
}

pub(super) async fn backoff(program: &Program) -> Trial {
    const MOST: usize = 6;
    let ((mut stage, first), end) = (program.start().await?, Instant::now() + 6 * SECOND);
    let (mut next, mut count) = (Some(first), 0);
    while let Some(peer) = next.filter(|_| count <= MOST) {
        peer.close(1011).await;
        (next, count) =
            (stage.accept(end.saturating_duration_since(Instant::now())).await, count + 1);
    }
    match count {
        0..=MOST => Ok(()),
        _ => Err(Miss::Failed(format!(
            "sent: close code 1011 on each connection\nexpected: at most {MOST} in 6 s\ncame: more"
        ))),
    }
}

pub(super) async fn heartbeat(program: &Program) -> Trial {
    let (_stage, mut peer) = program.logged_in().await?;
    let came = peer.wait_for(35 * SECOND, |came| came.is(MessageType::Ping)).await;
    peer.demand(came.is(MessageType::Ping), "a PING within 35 s", came)
}

pub(super) async fn silent_server(program: &Program) -> Trial {
    let (mut stage, peer) = program.logged_in().await?;
    let has_left = stage.accept(70 * SECOND).await.is_some();
    peer.demand(
        has_left,
        "a new connection within 70 s",
        format_args!("none, and it {}", stage.fate()),
    )
}
