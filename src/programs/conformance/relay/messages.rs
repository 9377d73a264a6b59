//! Single messages, good and bad.

use super::target::{self, Target, answer};
use crate::{
    RawMessage,
    programs::conformance::{
        peer::{Came, PATIENCE, Peer, envelope},
        rule::Trial,
    },
    proto::{self, MessageType},
};
use tokio_tungstenite::tungstenite::{
    Message,
    protocol::frame::{
        Frame,
        coding::{Data, OpCode},
    },
};

pub(super) const GARBAGE: &[u8] = &[0xff, 0xff, 0xff];
/// A field of 127 bytes, of which none follows.
const CUT_OFF: &[u8] = &[0x0a, 0x7f];
const UNKNOWN_TYPE: i32 = 999;

pub(super) async fn answer_to(peer: &mut Peer, bytes: impl Into<Vec<u8>>) -> Came {
    peer.send_frame(Message::binary(bytes.into())).await;
    answer(peer).await
}

pub(super) async fn is_served(target: &Target, ping: Vec<u8>) -> Trial {
    target
        .with_peer(async |peer| {
            let came = answer_to(peer, ping).await;
            peer.demand(came.is(MessageType::Pong), "a PONG", came)
        })
        .await
}

async fn gets_error(target: &Target, bytes: impl Into<Vec<u8>>, code: i32) -> Trial {
    target
        .with_peer(async |peer| {
            let came = answer_to(peer, bytes).await;
            peer.demand(came.is_error(code), &format!("error {code}"), came)
        })
        .await
}

/// Of a type that the connection may send.
fn with_bad_payload(target: &Target) -> Vec<u8> {
    let of_type =
        if target.tokens.is_empty() { MessageType::AuthRequest } else { MessageType::MessageSend };
    envelope("bad", RawMessage::new(of_type, CUT_OFF))
}

fn of_unknown_type() -> Vec<u8> {
    envelope("unknown", RawMessage::new(UNKNOWN_TYPE, ""))
}

pub(super) async fn ping(target: &Target) -> Trial {
    const TIMESTAMP: i64 = 1_234_567_890_123_456;
    target
        .with_peer(async |peer| {
            let came =
                answer_to(peer, envelope("ping", proto::Ping { timestamp: TIMESTAMP })).await;
            peer.demand(
                came.payload() == Some(proto::Pong { timestamp: TIMESTAMP }),
                &format!("a PONG with the timestamp {TIMESTAMP}"),
                came,
            )
        })
        .await
}

pub(super) async fn websocket_ping(target: &Target) -> Trial {
    target
        .with_peer(async |peer| {
            peer.send_frame(Message::Ping("check".into())).await;
            let came = peer.wait_for(PATIENCE, |came| matches!(came, Came::Pong)).await;
            peer.demand(matches!(came, Came::Pong), "a WebSocket pong", came)
        })
        .await
}

pub(super) async fn reply_id(target: &Target) -> Trial {
    repeats_id(target, envelope("réq-1", proto::Ping::default()), "réq-1").await
}

pub(super) async fn error_id(target: &Target) -> Trial {
    repeats_id(target, of_unknown_type(), "unknown").await
}

async fn repeats_id(target: &Target, bytes: Vec<u8>, id: &str) -> Trial {
    target
        .with_peer(async |peer| {
            let came = answer_to(peer, bytes).await;
            peer.demand(came.id() == id, &format!("an answer with request_id {id:?}"), came)
        })
        .await
}

pub(super) async fn fragments(target: &Target) -> Trial {
    target
        .with_peer(async |peer| {
            let bytes = envelope("fragments", proto::Ping::default());
            for (part, kind, is_last) in
                [(&bytes[..3], Data::Binary, false), (&bytes[3..], Data::Continue, true)]
            {
                peer.send_frame(Message::Frame(Frame::message(
                    part.to_vec(),
                    OpCode::Data(kind),
                    is_last,
                )))
                .await;
            }
            let came = answer(peer).await;
            peer.demand(came.is(MessageType::Pong), "a PONG for a PING in two frames", came)
        })
        .await
}

pub(super) async fn unknown_field(target: &Target) -> Trial {
    // Field 15, a number.
    is_served(target, [&envelope("newer", proto::Ping::default())[..], &[0x78, 0x01]].concat())
        .await
}

pub(super) async fn bad_payload(target: &Target) -> Trial {
    gets_error(target, with_bad_payload(target), 3001).await
}

pub(super) async fn unknown_type(target: &Target) -> Trial {
    gets_error(target, of_unknown_type(), 3002).await
}

pub(super) async fn server_type(target: &Target) -> Trial {
    gets_error(target, envelope("server", proto::PresenceNotify::default()), 3002).await
}

pub(super) async fn bad_envelope(target: &Target) -> Trial {
    gets_error(target, GARBAGE, 3005).await
}

pub(super) async fn long_id(target: &Target) -> Trial {
    gets_error(target, envelope(&"i".repeat(257), proto::Ping::default()), 3005).await
}

pub(super) async fn text(target: &Target) -> Trial {
    target
        .with_peer(async |peer| {
            peer.send_frame(Message::text("hello")).await;
            let came = answer(peer).await;
            peer.demand(
                came.is_error(3005) || matches!(came, Came::Closed(1003)),
                "error 3005, or close code 1003",
                came,
            )
        })
        .await
}

pub(super) async fn lives_on(target: &Target) -> Trial {
    target
        .with_peer(async |peer| {
            for bytes in [with_bad_payload(target), of_unknown_type(), GARBAGE.into()] {
                let came = answer_to(peer, bytes).await;
                let is_fatal = matches!(came, Came::Closed(_))
                    || came.error().is_some_and(|error| error.close_code().is_some());
                peer.demand(!is_fatal, "an error that is not fatal", came)?;
            }
            let came = target::ping(peer).await;
            peer.demand(came.is(MessageType::Pong), "a PONG", came)
        })
        .await
}

pub(super) async fn error_unanswered(target: &Target) -> Trial {
    target
        .with_peer(async |peer| {
            peer.send("error", proto::Error { code: 9001, ..Default::default() }).await;
            let came = target::ping(peer).await;
            peer.demand(came.is(MessageType::Pong), "only the PONG for the PING behind it", came)
        })
        .await
}
