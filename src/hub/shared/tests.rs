use super::*;
use crate::{
    config::Config,
    wire::{
        error::{CloseCode, ErrorCode},
        message::{RawMessage, encode},
    },
};
use crate::{
    net::transport::Output,
    wire::{
        error::DisconnectReason,
        message::{Closing, SendError, ServerMessage},
    },
};
use bytes::Bytes;
use std::task::Waker;

const LIMIT: usize = 200;

fn queue() -> SharedConnection {
    let config = Config::builder().max_envelope_bytes(LIMIT).max_queued_bytes(8 * LIMIT);
    let config = config.max_spawned_requests(2).max_read_ahead_bytes(1);
    SharedConnection::new(
        ServerContext::new(config.build().unwrap()),
        ConnectionId { node: 0, serial: 0 },
        None,
    )
}

fn message() -> ServerMessage {
    RawMessage::new(21, vec![0; 150]).into()
}

fn take(queue: &SharedConnection) -> drain::Update {
    queue.take(Waker::noop(), &mut Output::default())
}

#[test]
fn pushes_leave_room_for_replies_and_only_a_reply_closes() {
    let (queue, push) = (queue(), encode(&message(), "", LIMIT).unwrap());
    let pushes = (0..).take_while(|_| queue.push(&push).is_ok()).count();
    assert_eq!((pushes, queue.is_open()), (6, true));
    let replies = (0..).take_while(|_| queue.reply(&message(), b"", Caller::Actor).is_ok()).count();
    assert_eq!(replies, 4);
    assert_eq!(take(&queue).news.unwrap().close.unwrap().code, Some(CloseCode::SLOW_READER));
}

#[test]
fn the_actors_reply_skips_the_queue_unless_the_socket_is_blocked() {
    let queue = queue();
    for blocked in [false, true] {
        queue.set_socket_blocked(blocked);
        queue.reply(&message(), b"r", Caller::Actor).unwrap();
        assert_eq!((queue.needs_actor(), take(&queue).has_more), (blocked, blocked));
    }
}

#[test]
fn the_first_reason_stays_and_the_severity_only_rises() {
    let queue = queue();
    assert!(queue.close(Closing::silent(DisconnectReason::ClientClosed(None))));
    assert!(!take(&queue).news.unwrap().close.unwrap().discards_input());
    assert!(!queue.close(Closing::silent(DisconnectReason::Replaced)));
    assert!(!queue.close(Closing::silent(DisconnectReason::Idle)));
    let order = take(&queue).news.unwrap().close.unwrap();
    assert_eq!(
        (order.reason, order.discards_input()),
        (DisconnectReason::ClientClosed(None), true)
    );
    assert_eq!(queue.push(&Bytes::new()), Err(SendError::Offline));
}

#[test]
fn an_eviction_keeps_the_fatal_error() {
    let queue = queue();
    queue.push(&Bytes::from_static(b"push")).unwrap();
    queue.close(Closing::fatal(DisconnectReason::Shutdown, ErrorCode::SERVICE_UNAVAILABLE));
    queue.evicted();
    let update = take(&queue);
    assert_eq!(
        (update.messages, update.news.unwrap().close.unwrap().code),
        (1, Some(CloseCode::UNAVAILABLE))
    );
}

#[test]
fn a_forwarded_push_earns_its_ack_in_any_order_of_fields() {
    let queue = queue();
    for envelope in [&b"\x08\x15\x1a\x01x"[..], b"\x1a\x01x\x08\x15", b"\x1a\x01x\x08\x14"] {
        queue.forward(envelope, Kind::Push).unwrap();
    }
    assert_eq!(take(&queue).news.unwrap().acks_due, 2);
}

#[test]
fn forwarded_envelopes_count_and_keep_their_order_whether_framed_at_once_or_queued() {
    let (queue, mut output) = (queue(), Output::default());
    let forwarded = (0..).take_while(|_| queue.forward(&[0; 150], Kind::Reply).is_ok()).count();
    assert_eq!(forwarded, 10, "what is framed counts towards the limit");
    assert!(queue.report().held_bytes >= 10 * 150);
    assert_eq!(queue.take(Waker::noop(), &mut output).messages, 10);
    assert_eq!(queue.report().held_bytes, 0);

    queue.forward(b"first", Kind::Reply).unwrap();
    queue.push(&Bytes::from_static(b"second")).unwrap();
    queue.forward(b"third!!", Kind::Reply).unwrap();
    let mut framed = Output::default();
    queue.take_own_replies(&mut framed);
    assert_eq!(framed.len(), 2 + b"first".len(), "nothing overtakes what waits");
    assert_eq!(take(&queue).messages, 3);
}

#[test]
fn a_reply_that_is_lost_in_a_shutdown_turns_its_error_into_1008() {
    let queue = queue();
    queue.close(Closing::fatal(DisconnectReason::Shutdown, ErrorCode::SERVICE_UNAVAILABLE));
    let replies = (0..).take_while(|_| queue.reply(&message(), b"", Caller::Elsewhere).is_ok());
    let (replies, update) = (replies.count(), take(&queue));
    let order = update.news.unwrap().close.unwrap();
    assert_eq!((update.messages, order.code), (replies, Some(CloseCode::SLOW_READER)));
    assert!(order.waives_pace() && !order.discards_input());
}
