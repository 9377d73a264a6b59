//! Reads the first format, which is JSON lines. The first has the version, and the last a checksum of the others.

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Deserializer, de};
use serde_json::Value;
use std::{
    io::{self, BufRead},
    net::IpAddr,
};

const VERSION: u64 = 1;

/// Times are milliseconds since 1970.
#[derive(Debug, PartialEq, Eq, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(super) enum Record {
    Push {
        user: String,
        until: u64,
        #[serde(deserialize_with = "from_base64")]
        envelope: Bytes,
    },
    BannedUser {
        user: String,
        until: u64,
    },
    BannedAddress {
        address: IpAddr,
        until: u64,
    },
}

#[derive(Debug)]
pub(super) enum ReadError {
    Newer(u64),
    Damaged(&'static str),
    Io(io::Error),
}

/// The records are sound only if this succeeds, since the checksum comes last.
pub(super) fn read(input: impl BufRead, mut visit: impl FnMut(Record)) -> Result<(), ReadError> {
    let mut checksum = Context::new(&SHA256);
    for (number, line) in input.split(b'\n').enumerate() {
        let line = line.map_err(ReadError::Io)?;
        // An editor or a copy in text mode may have added a byte-order mark and carriage returns.
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
        if line.is_empty() {
            continue;
        }
        let value: Value =
            serde_json::from_slice(line).map_err(|_| ReadError::Damaged("a line is not JSON"))?;
        match (number, value["version"].as_u64(), value["sha256"].as_str()) {
            (0, Some(VERSION), _) => {}
            (0, Some(version), _) if version > VERSION => return Err(ReadError::Newer(version)),
            (0, ..) => return Err(ReadError::Damaged("it names no version")),
            (_, _, Some(stated)) if stated == BASE64_STANDARD.encode(checksum.clone().finish()) => {
                return Ok(());
            }
            (_, _, Some(_)) => return Err(ReadError::Damaged("its checksum is wrong")),
            _ => visit(
                serde_json::from_value(value)
                    .map_err(|_| ReadError::Damaged("a line is no record"))?,
            ),
        }
        checksum.update(line);
    }
    Err(ReadError::Damaged("it is cut short"))
}

fn from_base64<'de, D: Deserializer<'de>>(from: D) -> Result<Bytes, D::Error> {
    BASE64_STANDARD.decode(String::deserialize(from)?).map(Bytes::from).map_err(de::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &[u8] = include_bytes!("../../../../tests/data/gateway-state-v1.jsonl");

    fn count(file: &[u8]) -> Result<usize, ReadError> {
        let mut records = 0;
        read(file, |_| records += 1).map(|()| records)
    }

    #[test]
    fn the_fixture_is_read_whole() {
        assert_eq!(count(VERSION_1).unwrap(), 4);
    }

    #[test]
    fn any_cut_or_changed_byte_is_noticed() {
        for place in 0..VERSION_1.len() - 1 {
            let mut changed = VERSION_1.to_vec();
            changed[place] ^= 1;
            assert!(count(&VERSION_1[..place]).is_err() && count(&changed).is_err(), "{place}");
        }
    }
}
