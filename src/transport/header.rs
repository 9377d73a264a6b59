//! The frame headers of the usual case: a whole binary message, in one frame.

const FINAL_BINARY: u8 = 0x82;
const MASKED: u8 = 0x80;
const LENGTH_IN_2_BYTES: u8 = 126;
const LENGTH_IN_8_BYTES: u8 = 127;

pub(super) const MAX_HEADER_BYTES: usize = 14;

/// What the start of the input is.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Start {
    /// A masked binary frame that is a whole message.
    WholeBinary { header_bytes: usize, payload_bytes: usize, mask: [u8; 4] },
    /// Too little to tell.
    Incomplete,
    /// Any other frame, valid or not.
    Other,
}

/// An empty payload, or one over `max_payload`, counts as [`Start::Other`].
#[inline]
pub(super) fn classify(input: &[u8], max_payload: usize) -> Start {
    let (length, rest) = match *input {
        [] | [FINAL_BINARY] => return Start::Incomplete,
        [FINAL_BINARY, second, ref rest @ ..] if second >= MASKED => (second - MASKED, rest),
        _ => return Start::Other,
    };
    let parsed = match length {
        LENGTH_IN_2_BYTES => rest.first_chunk().map(|&len| (u16::from_be_bytes(len).into(), 2)),
        LENGTH_IN_8_BYTES => rest.first_chunk().map(|&len| (u64::from_be_bytes(len), 8)),
        _ => Some((length.into(), 0)),
    };
    let Some((length, extra)) = parsed else { return Start::Incomplete };
    if length == 0 || length > max_payload as u64 {
        return Start::Other;
    }
    match rest[extra..].first_chunk() {
        Some(&mask) => {
            Start::WholeBinary { header_bytes: 6 + extra, payload_bytes: length as usize, mask }
        }
        None => Start::Incomplete,
    }
}

/// True if the input starts with a Close, Ping or Pong frame.
pub(super) fn is_control(input: &[u8]) -> bool {
    input.first().is_some_and(|first| first & 0x08 != 0)
}

/// Appends the header of a server's binary message of `len` bytes.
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
            assert_eq!(classify(&ours, len), Start::Other, "it has no mask");

            let mask = [1, 2, 3, 4];
            let header = by_tungstenite(len, Some(mask));
            let whole = Start::WholeBinary { header_bytes: header.len(), payload_bytes: len, mask };
            assert_eq!(classify(&header, len), whole);
            assert_eq!(classify(&header, len - 1), Start::Other);
            assert!(
                (0..header.len()).all(|cut| classify(&header[..cut], len) == Start::Incomplete)
            );
        }
    }
}
