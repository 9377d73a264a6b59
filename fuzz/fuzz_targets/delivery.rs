//! The gateway's delivery: which of an upstream's envelopes it keeps, and all that may then happen to them.
//!
//! The input: a byte for an envelope's length, that envelope, then a byte for each choice of the model's.
#![no_main]

// From its source, because in the library it comes with all that the programs depend on.
#[allow(dead_code, unused_imports, reason = "the gateway uses the rest")]
#[path = "../../src/programs/gateway/delivery/mod.rs"]
mod delivery;

/// What that module imports.
mod wire {
    pub use sovereign_envelope::{self as ids, proto};

    pub mod message {
        pub use sovereign_envelope::{
            SendError,
            internals::{Request, text_field},
        };
    }
}

use bytes::Bytes;
use delivery::{Key, Push, model};
use libfuzzer_sys::fuzz_target;
use prost::Message;
use sovereign_envelope::{
    internals::Request,
    proto::{Envelope, MessageAck, MessageType},
};

/// The model audits everything after each step, so a long run takes its length squared.
const MAX_CHOICES: usize = 600;

fuzz_target!(|input: &[u8]| {
    let Some((&len, rest)) = input.split_first() else { return };
    let (envelope, choices) = rest.split_at(rest.len().min(len.into()));
    check_keeping(envelope);
    let mut choices = choices.iter().take(MAX_CHOICES).map(|&byte| usize::from(byte));
    model::run(|below| match below {
        ..=256 => Some(choices.next()? % below),
        _ => Some(choices.next()? * below / 256),
    });
});

/// A push is kept as it came, under the key that a client's ack of it will have.
fn check_keeping(bytes: &[u8]) {
    let Some(request) = Request::parse(Bytes::copy_from_slice(bytes)) else { return };
    let envelope = Envelope::decode(bytes).expect("prost reads what we do");
    let is_message = envelope.r#type() == MessageType::MessageReceive;
    let is_mls = matches!(
        envelope.r#type(),
        MessageType::MlsWelcomeReceive | MessageType::MlsCommitBroadcast
    );
    let push = Push::of(&request);
    assert_eq!(push.is_some(), envelope.request_id.is_empty() && (is_message || is_mls));
    let Some(push) = push else { return };
    assert_eq!(push.envelope, bytes);
    if push.key != Key::of_bytes(bytes) {
        // Both messages have the id as their first field.
        let ack = MessageAck::decode(envelope.payload).expect("a client finds the id that we do");
        assert!(is_message && !ack.message_id.is_empty());
        assert_eq!(push.key, Key::of_id(ack.message_id.as_bytes()));
    } else if is_message && let Ok(ack) = MessageAck::decode(envelope.payload.clone()) {
        // Only a padded number, which parsers read in different ways, may hide an id from us.
        assert!(ack.message_id.is_empty() || envelope.payload.contains(&0), "an id is missed");
    }
}
