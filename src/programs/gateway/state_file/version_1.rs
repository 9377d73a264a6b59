//! The state file's format: JSON lines. The first has the version, and the last a checksum of the others.

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::{
    io::{self, BufRead, Write},
    net::IpAddr,
};

pub(super) const VERSION: u64 = 1;

/// Times are milliseconds since 1970.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(super) enum Record {
    Push {
        user: String,
        until: u64,
        #[serde(with = "as_base64")]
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

pub(super) fn write(records: &[Record], out: &mut impl Write) -> io::Result<()> {
    let mut checksum = Context::new(&SHA256);
    let header =
        serde_json::to_vec(&json!({ "sovereign_gateway_state": true, "version": VERSION }));
    for line in std::iter::once(header).chain(records.iter().map(serde_json::to_vec)) {
        let line = line?;
        checksum.update(&line);
        out.write_all(&line)?;
        out.write_all(b"\n")?;
    }
    writeln!(out, "{}", json!({ "sha256": BASE64_STANDARD.encode(checksum.finish()) }))
}

pub(super) fn read(input: impl BufRead) -> Result<Vec<Record>, ReadError> {
    let (mut checksum, mut records) = (Context::new(&SHA256), Vec::new());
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
                return Ok(records);
            }
            (_, _, Some(_)) => return Err(ReadError::Damaged("its checksum is wrong")),
            _ => records.push(
                serde_json::from_value(value)
                    .map_err(|_| ReadError::Damaged("a line is no record"))?,
            ),
        }
        checksum.update(line);
    }
    Err(ReadError::Damaged("it is cut short"))
}

mod as_base64 {
    use super::*;
    use serde::{Deserializer, Serializer, de::Error};

    pub(super) fn serialize<S: Serializer>(bytes: &Bytes, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&BASE64_STANDARD.encode(bytes))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Bytes, D::Error> {
        BASE64_STANDARD
            .decode(String::deserialize(from)?)
            .map(Bytes::from)
            .map_err(D::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &[u8] = include_bytes!("../../../../tests/data/gateway-state-v1.jsonl");

    #[test]
    fn version_1_is_read_whole_and_written_the_same() {
        let (records, mut written) = (read(VERSION_1).unwrap(), Vec::new());
        write(&records, &mut written).unwrap();
        assert_eq!((records.len(), &written[..]), (4, VERSION_1));
    }

    #[test]
    fn any_cut_or_changed_byte_is_noticed() {
        for place in 0..VERSION_1.len() - 1 {
            let mut changed = VERSION_1.to_vec();
            changed[place] ^= 1;
            assert!(read(&VERSION_1[..place]).is_err() && read(&changed[..]).is_err(), "{place}");
        }
    }
}
