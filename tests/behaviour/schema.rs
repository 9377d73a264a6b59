//! The schema against envelopes encoded by Google's protobuf runtime.

use prost::Message;
use serde::Deserialize;
use serde_json::{Map, Value};
use sovereign_envelope::proto::{self, Envelope, MessageType};

#[derive(Deserialize)]
pub struct Vector {
    pub r#type: String,
    pub sent_by: String,
    pub request_id: String,
    number: i32,
    fields: Map<String, Value>,
    envelope_hex: String,
}

impl Vector {
    pub fn envelope(&self) -> Vec<u8> {
        hex::decode(&self.envelope_hex).unwrap()
    }
}

pub fn vectors() -> Vec<Vector> {
    serde_json::from_str(include_str!("../data/wire-vectors.json")).unwrap()
}

/// The payload as `Debug` shows it, and encoded again.
fn reencode(envelope: &Envelope) -> (String, Vec<u8>) {
    macro_rules! by_type {
        ($($name:ident)*) => {
            match envelope.r#type() {
                $(MessageType::$name => {
                    let message = proto::$name::decode(envelope.payload.clone()).unwrap();
                    (format!("{message:?}"), message.encode_to_vec())
                })*
                other => panic!("{other:?} has no payload"),
            }
        };
    }
    by_type!(
        AuthRequest AuthChallenge AuthResponse AuthSuccess AuthError AuthRegisterRequest AuthRegisterChallenge
        AuthRegisterResponse AuthRegisterSuccess MessageSend MessageReceive MessageAck MessageDelivered GroupCreate
        GroupCreated GroupInvite GroupMemberAdded GroupMemberRemoved GroupLeave MlsKeyPackageUpload MlsKeyPackageFetch
        MlsKeyPackageResponse MlsWelcome MlsWelcomeReceive MlsCommit MlsCommitBroadcast PresenceUpdate PresenceNotify
        Ping Pong Error
    )
}

#[test]
fn every_vector_decodes_to_its_fields_and_encodes_to_the_same_bytes() {
    assert_eq!(vectors().len(), 31);
    for vector in vectors() {
        let envelope = Envelope::decode(&*vector.envelope()).unwrap();
        assert_eq!(
            (envelope.r#type, envelope.r#type().as_str_name()),
            (vector.number, &*vector.r#type)
        );
        assert_eq!(envelope.request_id, vector.request_id);
        let (shown, payload) = reencode(&envelope);
        for (name, value) in vector.fields.iter().filter(|(name, _)| *name != "members") {
            let as_bytes =
                value.as_str().and_then(|text| hex::decode(text).ok()).map(bytes::Bytes::from);
            let value =
                as_bytes.map_or(value.to_string().replace(',', ", "), |bytes| format!("{bytes:?}"));
            assert!(
                shown.contains(&format!("{name}: {value}")),
                "{name}: {value} is not in {shown}"
            );
        }
        assert_eq!(
            Envelope { payload: payload.into(), ..envelope }.encode_to_vec(),
            vector.envelope()
        );
    }
}

#[test]
fn the_payload_that_expands_most_stays_under_800_kib() {
    let create = proto::GroupCreate::decode(&*b"\x12\x00".repeat(65_536 / 2)).unwrap();
    assert_eq!(create.member_ids.len(), 32_768);
    assert!(create.member_ids.capacity() * size_of::<String>() < 800 << 10);
}
