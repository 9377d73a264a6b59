//! The input is one message. The protocol core must judge it as a second reading of the rules does.
#![no_main]

use bytes::Bytes;
use libfuzzer_sys::fuzz_target;
use prost::{Message, encoding};
use sovereign_envelope::{
    ClientMessage, Config, Rate,
    internals::{Incoming, PEEK_BYTES, Peek, Protocol, Verdict, encode, encode_error},
    proto::{self, Envelope, MessageType},
};
use std::{sync::Arc, time::Duration};

const LIMIT: usize = 1024;
const MAX_ID_BYTES: usize = 256;

#[derive(Debug, PartialEq)]
enum Outcome {
    Dropped,
    Error(i32, String),
    Pong(i64, String),
    Handled(i32, String),
}

fuzz_target!(|message: &[u8]| {
    for login_required in [false, true] {
        let config = Config::builder()
            .login_required(login_required)
            .max_envelope_bytes(LIMIT)
            .rate(Rate::per_second(1, 1))
            .rate_for(MessageType::MessageAck, Rate::per_second(1, 1));
        let mut protocol = Protocol::new(Arc::new(config.build().unwrap()), Duration::ZERO);
        match judge(&mut protocol, message) {
            Outcome::Error(3003, id) if message.len() > LIMIT => check_peeked_id(message, &id),
            outcome => assert_eq!(Some(outcome), by_the_rules(message, login_required)),
        }
        // Whatever it was, it has taken the only token.
        let Outcome::Error(3004, id) = judge(&mut protocol, message) else {
            panic!("the message cost no token");
        };
        check_peeked_id(message, &id);
    }
    if let Some((envelope, true)) = decode_and_locate(message) {
        let peeked = Peek::new(head(message));
        assert_eq!((peeked.type_number, peeked.id), (envelope.r#type, envelope.request_id));
    }
});

fn head(message: &[u8]) -> &[u8] {
    &message[..message.len().min(PEEK_BYTES)]
}

/// What the client would see, read back from the encoded reply.
fn judge(protocol: &mut Protocol, message: &[u8]) -> Outcome {
    let incoming = match message.len() {
        0..=LIMIT => Incoming::Binary(Bytes::copy_from_slice(message)),
        _ => Incoming::Oversized(head(message)),
    };
    let reply = match protocol.receive(incoming, Duration::ZERO) {
        Verdict::Ignore => return Outcome::Dropped,
        Verdict::Later(..) => panic!("pacing is off"),
        Verdict::Close(closing) => panic!("one message closed the connection: {closing:?}"),
        Verdict::Reject(to, error) => encode_error(&error, &to, LIMIT),
        Verdict::Pong(id, pong) => encode(&pong.into(), &id, LIMIT).unwrap(),
        Verdict::Handle(request) => match protocol.check(&request) {
            Ok(checked) => {
                if let ClientMessage::MessageSend(send) = checked.decode() {
                    assert_eq!(checked.conversation_id(), Some(&*send.conversation_id));
                    assert_eq!(
                        checked.conversation_id_bytes(),
                        Some(send.conversation_id.as_bytes())
                    );
                }
                assert_eq!(request.payload(), Envelope::decode(message).unwrap().payload);
                return Outcome::Handled(request.type_number, request.id().into());
            }
            Err(error) => encode_error(&error, &request.reject_to(), LIMIT),
        },
    };
    assert!(reply.len() <= LIMIT);
    let reply = Envelope::decode(reply).unwrap();
    if reply.r#type() == MessageType::Pong {
        return Outcome::Pong(
            proto::Pong::decode(reply.payload).unwrap().timestamp,
            reply.request_id,
        );
    }
    assert_eq!(reply.r#type(), MessageType::Error);
    let error = proto::Error::decode(reply.payload).unwrap();
    assert!(!error.fatal && !error.message.is_empty());
    assert_eq!(error.retry_after_ms, if error.code == 3004 { 1000 } else { 0 });
    Outcome::Error(error.code, reply.request_id)
}

/// Rules 3 to 9 of `docs/protocol.md`. `None` for an oversized message.
fn by_the_rules(message: &[u8], login_required: bool) -> Option<Outcome> {
    fn parses<M: Message + Default>(payload: &[u8]) -> bool {
        M::decode(payload).is_ok() && !is_padded(payload, None)
    }
    if message.len() > LIMIT {
        return None;
    }
    let envelope = Envelope::decode(message).ok();
    let envelope =
        envelope.filter(|it| it.request_id.len() <= MAX_ID_BYTES && !is_padded(message, Some(1)));
    let Some(Envelope { r#type, request_id: id, payload }) = envelope else {
        return Some(Outcome::Error(3005, String::new()));
    };
    let parses = match r#type {
        1 => parses::<proto::AuthRequest>,
        3 => parses::<proto::AuthResponse>,
        6 => parses::<proto::AuthRegisterRequest>,
        8 => parses::<proto::AuthRegisterResponse>,
        20 => parses::<proto::MessageSend>,
        22 => parses::<proto::MessageAck>,
        30 => parses::<proto::GroupCreate>,
        32 => parses::<proto::GroupInvite>,
        35 => parses::<proto::GroupLeave>,
        40 => parses::<proto::MlsKeyPackageUpload>,
        41 => parses::<proto::MlsKeyPackageFetch>,
        43 => parses::<proto::MlsWelcome>,
        45 => parses::<proto::MlsCommit>,
        50 => parses::<proto::PresenceUpdate>,
        60 => parses::<proto::Ping>,
        61 => parses::<proto::Pong>,
        62 => return Some(Outcome::Dropped),
        _ => return Some(Outcome::Error(3002, id)),
    };
    Some(match r#type {
        20..60 if login_required => Outcome::Error(3002, id),
        _ if !parses(&payload) => Outcome::Error(3001, id),
        60 => Outcome::Pong(proto::Ping::decode(payload).unwrap().timestamp, id),
        61 => Outcome::Dropped,
        _ => Outcome::Handled(r#type, id),
    })
}

/// Whether a message that prost decodes has a varint of over five bytes that need not be so long.
/// `int32_field` is the number of a field that has 32 bits.
fn is_padded(mut rest: &[u8], int32_field: Option<u64>) -> bool {
    let (mut padded, mut depth) = (false, 0);
    while !rest.is_empty() {
        let mut varint = |rest: &mut &[u8], is_int32: bool| {
            let (before, value) = (rest.len(), encoding::decode_varint(rest).unwrap());
            let needed = if is_int32 { value as i32 as u64 } else { value };
            padded |= before - rest.len() > 5
                && (before - rest.len() != encoding::encoded_len_varint(needed) || needed != value);
            value
        };
        let key = varint(&mut rest, false);
        match key & 7 {
            0 => _ = varint(&mut rest, depth == 0 && Some(key >> 3) == int32_field),
            1 => rest = &rest[8..],
            2 => {
                let len = varint(&mut rest, false);
                rest = &rest[len as usize..];
            }
            3 => depth += 1,
            4 => depth -= 1,
            _ => rest = &rest[4..],
        }
    }
    padded
}

fn check_peeked_id(message: &[u8], id: &str) {
    assert!(id.len() <= MAX_ID_BYTES);
    match decode_and_locate(message) {
        Some((envelope, true)) if envelope.request_id.len() <= MAX_ID_BYTES => {
            assert_eq!(id, envelope.request_id)
        }
        // The whole message was at hand, so a wrong id has no excuse.
        Some((envelope, _)) if message.len() <= LIMIT => {
            assert!(id.is_empty() || id == envelope.request_id)
        }
        _ => {}
    }
}

/// The envelope, and whether all its type and id fields lie within the peeked bytes.
fn decode_and_locate(message: &[u8]) -> Option<(Envelope, bool)> {
    let (envelope, mut rest, mut in_head) = (Envelope::decode(message).ok()?, message, true);
    if is_padded(message, Some(1)) {
        return None;
    }
    while !rest.is_empty() {
        let (field, wire_type) = encoding::decode_key(&mut rest).unwrap();
        encoding::skip_field(wire_type, field, &mut rest, Default::default()).unwrap();
        in_head &= field > 2 || message.len() - rest.len() <= PEEK_BYTES;
    }
    Some((envelope, in_head))
}
