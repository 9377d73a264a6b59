//! The way in: the handshake and the login.

use super::target::{SUBPROTOCOL, Target, answer, ping};
use crate::{
    programs::{
        Failure,
        conformance::{
            peer::{Came, PATIENCE},
            rule::{Miss, Trial, not_tried},
        },
    },
    proto::{self, MessageType},
};
use std::fmt::Display;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::timeout,
};

fn failed(sent: &str, expected: impl Display, came: impl Display) -> Trial {
    Err(Miss::Failed(format!("sent: {sent}\nexpected: {expected}\ncame: {came}")))
}

pub(super) async fn subprotocol(target: &Target) -> Trial {
    let header = "Sec-WebSocket-Protocol: sovereign.v1";
    target
        .open(Some(SUBPROTOCOL))
        .await
        .map(drop)
        .or_else(|cause| failed(header, "101 with the same header", cause))
}

pub(super) async fn other_subprotocol(target: &Target) -> Trial {
    let Ok(mut peer) = target.open(Some("sovereign.v999")).await else { return Ok(()) };
    let came = ping(&mut peer).await;
    peer.demand(
        matches!(came, Came::Closed(_)),
        "a refusal of the subprotocol sovereign.v999",
        came,
    )
}

pub(super) async fn no_subprotocol(target: &Target) -> Trial {
    match target.open(None).await {
        Ok(mut peer) => {
            let came = ping(&mut peer).await;
            peer.demand(matches!(came, Came::Envelope(..)), "an answer", came)
        }
        Err(cause) => failed("a handshake without Sec-WebSocket-Protocol", 101, cause),
    }
}

pub(super) async fn plain_http(target: &Target) -> Trial {
    gets_status(target, "GET", "426").await
}

pub(super) async fn wrong_method(target: &Target) -> Trial {
    gets_status(target, "POST", "405").await
}

async fn gets_status(target: &Target, method: &str, expected: &str) -> Trial {
    let exchange = async {
        let (url, mut socket, mut start) =
            (&target.dialler.url, target.dial().await?, [0; "HTTP/1.1 200".len()]);
        socket
            .write_all(
                format!(
                    "{method} {} HTTP/1.1\r\nHost: {}\r\n\r\n",
                    url.target,
                    url.authority.to_str()?
                )
                .as_bytes(),
            )
            .await?;
        socket.flush().await?;
        socket.read_exact(&mut start).await?;
        Ok::<_, Failure>(start.escape_ascii().to_string())
    };
    match timeout(PATIENCE, exchange).await.unwrap_or(Err("nothing".into())) {
        Ok(start) if start.ends_with(expected) => Ok(()),
        came => failed(
            &format!("a {method} with no header but Host"),
            expected,
            came.unwrap_or_else(|cause| cause.to_string()),
        ),
    }
}

pub(super) async fn login(target: &Target) -> Trial {
    for number in 0..target.tokens.len().max(1) {
        let (peer, came) = target.ask_for_login(number, |_| ()).await?;
        peer.demand(
            came.is(MessageType::AuthSuccess),
            &format!("AUTH_SUCCESS for token {}", number + 1),
            came,
        )?;
        peer.close(1000).await;
    }
    Ok(())
}

pub(super) async fn failed_login(target: &Target) -> Trial {
    let mut peer = target.connect().await?;
    peer.send("stranger", proto::AuthRequest { username: "no-such-user-or-token".into() }).await;
    match answer(&mut peer).await {
        came if matches!(came, Came::Envelope(..)) && came.error().is_none() => {
            not_tried("it does not refuse a name that it does not know")
        }
        came => peer.demand(came.is(MessageType::AuthError), "AUTH_ERROR", came),
    }
}

pub(super) async fn login_first(target: &Target) -> Trial {
    if target.tokens.is_empty() {
        return not_tried("it needs --token, which says that this relay has logins");
    }
    target.announce_writing();
    let mut peer = target.connect().await?;
    peer.send(
        "early",
        proto::MessageSend { conversation_id: "conformance check".into(), ..Default::default() },
    )
    .await;
    let came = answer(&mut peer).await;
    peer.demand(
        came.error().is_some() || matches!(came, Came::Closed(_)),
        "an error or a close",
        came,
    )
}

pub(super) async fn ping_before_login(target: &Target) -> Trial {
    let mut peer = target.connect().await?;
    let came = ping(&mut peer).await;
    peer.demand(came.is(MessageType::Pong), "a PONG", came)
}
