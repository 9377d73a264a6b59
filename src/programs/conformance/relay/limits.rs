//! Sizes, rates and timeouts, at the values that Sovereign has by default.

use super::{
    messages::{GARBAGE, answer_to, is_served},
    target::{Target, answer, is_answer, ping},
};
use crate::{
    programs::conformance::{
        peer::{Came, PATIENCE, Peer, QUIET, envelope},
        rule::{Trial, not_tried},
    },
    proto::{self, MessageType},
};
use std::time::Duration;
use tokio::time::{Instant, sleep};
use tokio_tungstenite::tungstenite::Message;

const LIMIT: usize = 65_536;
/// Well beyond the burst, and far from the 300 refusals that bring a ban.
const BURST: usize = 60;
/// At 30 a second, that many take 1.7 s.
const PACED: Duration = Duration::from_secs(1);
const SECOND: Duration = Duration::from_secs(1);

/// A `PING` whose payload is filled up with a field that it does not have.
fn ping_of(bytes: usize) -> Vec<u8> {
    let padded = |padding| {
        let mut payload = Vec::new();
        prost::encoding::bytes::encode(15, &vec![0; padding], &mut payload);
        envelope("large", crate::RawMessage::new(MessageType::Ping, payload))
    };
    padded(bytes - (padded(bytes).len() - bytes))
}

pub(super) async fn largest_envelope(target: &Target) -> Trial {
    is_served(target, ping_of(LIMIT)).await
}

pub(super) async fn oversized(target: &Target) -> Trial {
    target
        .with_peer(async |peer| {
            let came = answer_to(peer, ping_of(LIMIT + 1)).await;
            peer.demand(
                came.is_error(3003) || matches!(came, Came::Closed(1009)),
                "error 3003, or close code 1009",
                came,
            )
        })
        .await
}

pub(super) async fn oversized_lives_on(target: &Target) -> Trial {
    target
        .with_peer(async |peer| {
            let came = match answer_to(peer, ping_of(LIMIT + 1)).await {
                came @ Came::Closed(_) => came,
                _ => ping(peer).await,
            };
            peer.demand(
                came.is(MessageType::Pong),
                "an error, and then a PONG for the next PING",
                came,
            )
        })
        .await
}

/// Sends a burst, and returns the last 3004 among its answers.
async fn burst(peer: &mut Peer) -> Trial<Option<Came>> {
    for number in 0..BURST {
        peer.send(&format!("burst-{number}"), proto::Ping::default()).await;
    }
    let mut refusal = None;
    for _ in 0..BURST {
        match answer(peer).await {
            came if came.is_error(3004) => refusal = Some(came),
            came => {
                peer.demand(came.is(MessageType::Pong), "a PONG or error 3004 for each PING", came)?
            }
        }
    }
    Ok(refusal)
}

pub(super) async fn rate_limit(target: &Target) -> Trial {
    target
        .with_peer(async |peer| {
            let started = Instant::now();
            let is_limited = burst(peer).await?.is_some() || started.elapsed() > PACED;
            peer.demand(
                is_limited,
                "error 3004 beyond a burst of 10",
                format_args!("{BURST} PONGs in {} ms", started.elapsed().as_millis()),
            )
        })
        .await
}

pub(super) async fn retry_after(target: &Target) -> Trial {
    target
        .with_peer(async |peer| {
            let Ok(Some(refusal)) = burst(peer).await else {
                return not_tried("a burst has got no 3004");
            };
            let wait = refusal
                .error()
                .and_then(|error| error.retry_after())
                .ok_or_else(|| peer.failure("a retry_after_ms", &refusal))?;
            if wait > PATIENCE {
                return not_tried(format!("it asks for a wait of {} s", wait.as_secs()));
            }
            sleep(wait).await;
            let came = ping(peer).await;
            peer.demand(
                came.is(MessageType::Pong),
                &format!("a PONG after the {} ms that it asked for", wait.as_millis()),
                came,
            )
        })
        .await
}

pub(super) async fn fatal_then_close(target: &Target) -> Trial {
    target
        .with_peer(async |peer| {
            for _ in 0..12 {
                // Within the rate, so that each is judged for itself.
                sleep(SECOND / 25).await;
                let came = answer_to(peer, GARBAGE).await;
                peer.demand(
                    !matches!(came, Came::Closed(_)),
                    "an error with fatal set, before the close",
                    &came,
                )?;
                if came.error().is_some_and(|error| error.close_code().is_some()) {
                    let came = answer(peer).await;
                    return peer.demand(
                        matches!(came, Came::Closed(code) if code != 1006),
                        "a Close frame after the fatal error",
                        came,
                    );
                }
            }
            not_tried("twelve bad envelopes do not end the connection")
        })
        .await
}

pub(super) async fn login_timeout(target: &Target) -> Trial {
    if target.tokens.is_empty() {
        return not_tried("it needs --token, which says that this relay has logins");
    }
    closes_after(&mut target.connect().await?, 10 * SECOND, Some(4001)).await
}

pub(super) async fn idle_timeout(target: &Target) -> Trial {
    target.with_peer(async |peer| closes_after(peer, 90 * SECOND, None).await).await
}

async fn closes_after(peer: &mut Peer, time: Duration, code: Option<u16>) -> Trial {
    let started = Instant::now();
    let came = peer.wait_for(time + PATIENCE, |_| false).await;
    if matches!((&came, code), (Came::Closed(4001), None)) {
        return not_tried("it needs --token");
    }
    let holds = matches!(came, Came::Closed(got) if code.is_none_or(|code| code == got))
        && started.elapsed() + SECOND > time;
    let expected = format!(
        "a close{} after {} s",
        code.map(|code| format!(" with {code}")).unwrap_or_default(),
        time.as_secs()
    );
    peer.demand(holds, &expected, format_args!("{came} after {} s", started.elapsed().as_secs()))
}

pub(super) async fn connection_cap(target: &Target) -> Trial {
    let mut peers = Vec::new();
    for _ in 0..6 {
        peers.push(target.log_in(0, |_| ()).await?.0);
    }
    let came = peers[0].wait_for(PATIENCE, |_| false).await;
    peers[0].demand(
        matches!(came, Came::Closed(4003)),
        "close code 4003 on the oldest of six",
        came,
    )
}

pub(super) async fn flood(target: &Target) -> Trial {
    target
        .with_peer(async |peer| {
            for _ in 0..1500 {
                peer.send_frame(Message::binary(envelope("flood", proto::Ping::default()))).await;
            }
            let mut came = answer(peer).await;
            while matches!(came, Came::Envelope(..)) {
                came = peer.wait_for(QUIET, is_answer).await;
            }
            peer.demand(
                matches!(came, Came::Closed(4007)),
                "close code 4007 for 1,500 PINGs at once",
                came,
            )
        })
        .await
}
