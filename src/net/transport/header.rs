//! The frame headers of the usual case: a whole binary message, in one frame.

use super::Role;

const FINAL_BINARY: u8 = 0x82;
pub(super) const MASKED: u8 = 0x80;
pub(super) const MAX_BYTES: usize = 14;
const LENGTH_IN_2_BYTES: u8 = 126;
const LENGTH_IN_8_BYTES: u8 = 127;

/// A binary message that lies whole in the input.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct WholeBinary {
    pub header_bytes: usize,
    pub payload_bytes: usize,
    pub mask: Option<[u8; 4]>,
}

/// `None` if the input starts with anything else, valid or not.
#[inline]
pub(super) fn whole_binary(input: &[u8], role: Role) -> Option<WholeBinary> {
    let [FINAL_BINARY, second, ref rest @ ..] = *input else { return None };
    let (len, rest) = match second & !MASKED {
        LENGTH_IN_2_BYTES => (u16::from_be_bytes(*rest.first_chunk()?).into(), &rest[2..]),
        LENGTH_IN_8_BYTES => (u64::from_be_bytes(*rest.first_chunk()?), &rest[8..]),
        short => (short.into(), rest),
    };
    let (mask, payload) = match (role, second >= MASKED) {
        (Role::Server, true) => (Some(*rest.first_chunk()?), &rest[4..]),
        (Role::Client, false) => (None, rest),
        _ => return None,
    };
    let header_bytes = input.len() - payload.len();
    (len <= payload.len() as u64).then_some(WholeBinary {
        header_bytes,
        payload_bytes: len as usize,
        mask,
    })
}

/// Appends the header of an unmasked binary message of `len` bytes.
#[inline(always)]
pub(super) fn write_binary(len: usize, out: &mut Vec<u8>) {
    if len < LENGTH_IN_2_BYTES.into() {
        out.extend_from_slice(&[FINAL_BINARY, len as u8]);
    } else if let Ok(len) = u16::try_from(len) {
        let [high, low] = len.to_be_bytes();
        out.extend_from_slice(&[FINAL_BINARY, LENGTH_IN_2_BYTES, high, low]);
    } else {
        out.extend_from_slice(&[FINAL_BINARY, LENGTH_IN_8_BYTES]);
        out.extend_from_slice(&(len as u64).to_be_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tokio_tungstenite::tungstenite::protocol::frame::{
        FrameHeader,
        coding::{Data, OpCode},
    };

    fn by_tungstenite(len: usize, mask: Option<[u8; 4]>) -> Vec<u8> {
        let header = FrameHeader { opcode: OpCode::Data(Data::Binary), mask, ..Default::default() };
        let mut bytes = Vec::new();
        header.format(len as u64, &mut bytes).unwrap();
        bytes
    }

    #[test]
    fn headers_agree_with_tungstenites_at_each_change_of_form() {
        for len in [1, 125, 126, 65_535, 65_536] {
            let mut ours = Vec::new();
            write_binary(len, &mut ours);
            assert_eq!(ours, by_tungstenite(len, None));
            assert_eq!(
                whole_binary(&[ours, vec![0; len + 4]].concat(), Role::Server),
                None,
                "it has no mask"
            );

            let mask = [1, 2, 3, 4];
            let frame = [by_tungstenite(len, Some(mask)), vec![0; len]].concat();
            let whole = WholeBinary {
                header_bytes: frame.len() - len,
                payload_bytes: len,
                mask: Some(mask),
            };
            assert_eq!(whole_binary(&frame, Role::Server), Some(whole));
            assert!(
                (0..frame.len()).all(|cut| whole_binary(&frame[..cut], Role::Server).is_none())
            );
        }
    }
}
