//! A sanction as it is stored. `docs/cluster.md` describes the format.

use super::broker::token;
use crate::hub::sanctions::{Sanction, Subject, Timestamp};
use serde::{Deserialize, Serialize};
use std::{net::IpAddr, time::Duration};

const VERSION: u32 = 1;

#[derive(Deserialize, Serialize)]
struct Record {
    version: u32,
    kind: String,
    id: String,
    in_force: bool,
    issued_us: u64,
    lasts_ms: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    ends_logins_before_us: Option<u64>,
}

pub(super) fn key(subject: &Subject) -> String {
    let (kind, id) = parts(subject);
    format!("{kind}.{}", token(&id))
}

pub(super) fn write(sanction: &Sanction) -> Vec<u8> {
    let (kind, id) = parts(&sanction.subject);
    let record = Record {
        version: VERSION,
        kind: kind.into(),
        id,
        in_force: sanction.in_force,
        issued_us: sanction.issued.0,
        lasts_ms: sanction.lasts.as_millis() as u64,
        ends_logins_before_us: sanction.ends_logins_before.map(|stamp| stamp.0),
    };
    serde_json::to_vec(&record).expect("a record is plain data")
}

/// The kind and the id.
fn parts(subject: &Subject) -> (&'static str, String) {
    match subject {
        Subject::RevokedSession(session) => ("session", session.to_string()),
        Subject::DisabledAccount(user) => ("account", user.to_string()),
        Subject::BannedUser(user) => ("user", user.to_string()),
        Subject::BannedNetwork(network) => ("address", network.0.to_string()),
    }
}

/// True for what a later release has written, which this one must not take for damage.
pub(super) fn is_of_later_version(value: &[u8]) -> bool {
    let record = serde_json::from_slice::<serde_json::Value>(value).unwrap_or_default();
    record["version"].as_u64().is_some_and(|version| version > VERSION.into())
}

/// `None` for a damaged record, or one of another version.
pub(super) fn read(value: &[u8]) -> Option<Sanction> {
    let record: Record =
        serde_json::from_slice(value).ok().filter(|record: &Record| record.version == VERSION)?;
    Some(Sanction {
        subject: match record.kind.as_str() {
            "session" => Subject::RevokedSession(record.id.into()),
            "account" => Subject::DisabledAccount(record.id.into()),
            "user" => Subject::BannedUser(record.id.into()),
            "address" => Subject::BannedNetwork(record.id.parse::<IpAddr>().ok()?.into()),
            _ => return None,
        },
        issued: Timestamp(record.issued_us),
        lasts: Duration::from_millis(record.lasts_ms),
        in_force: record.in_force,
        ends_logins_before: record.ends_logins_before_us.map(Timestamp),
        reason: Box::default(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_records_read_and_write_back_unchanged() {
        let stored = include_str!("../../../tests/data/sanctions-v1.jsonl");
        assert_eq!(stored.lines().count(), 5);
        for line in stored.lines() {
            let sanction = read(line.as_bytes()).expect(line);
            assert_eq!(write(&sanction), line.as_bytes());
            assert_eq!(read(line.replace("\"version\":1", "\"version\":2").as_bytes()), None);
        }
    }

    #[test]
    fn a_key_is_the_kind_and_the_sha_256_of_the_id() {
        let line = br#"{"version":1,"kind":"session","id":"abc","in_force":true,"issued_us":1,"lasts_ms":1,"later":0}"#;
        let key = key(&read(line).unwrap().subject);
        assert_eq!(key, "session.ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad");
    }
}
