//! Follows frame headers to keep oversized messages away from tungstenite.
//!
//! tungstenite's own limit ends the connection, and without it one header could reserve any amount
//! of memory. What the gate discards tungstenite never sees, so the gate holds it to RFC 6455 itself.

use super::{Limits, utf8::Utf8Check};
use std::io::Cursor;
use tokio_tungstenite::tungstenite::protocol::frame::{
    FrameHeader,
    coding::{Data, OpCode},
};

const MAX_CONTROL_PAYLOAD: u64 = 125;

/// What to do with the next bytes of input: never more than one frame's.
#[derive(Debug, Default)]
pub(super) struct Step {
    pub len: usize,
    /// They belong to an oversized message. Otherwise they go to the codec.
    pub discard: bool,
    /// They begin a control frame or an empty frame.
    pub filler: bool,
    /// How many more payload bytes are now known to be lost, earlier fragments included.
    pub lost: usize,
    /// They make a message oversized whose earlier fragments went to the codec.
    pub abandons_fragments: bool,
    pub ends_message: bool,
}

/// Input after which nothing more can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A frame broke RFC 6455.
    Protocol,
    /// Text was not UTF-8.
    InvalidText,
    /// A message is too large even to discard.
    TooBig,
}

#[derive(Debug)]
pub(super) struct Gate {
    limits: Limits,
    frame: Option<Frame>,
    message: Option<Message>,
    /// The unmasked start of the latest binary message that is oversized or may become so.
    head: Vec<u8>,
}

#[derive(Debug)]
struct Frame {
    remaining: u64,
    /// Rotated so that its first byte belongs to the next byte of input.
    mask: [u8; 4],
    is_data: bool,
    is_final: bool,
}

#[derive(Debug)]
struct Message {
    /// The sum of its frames' announced lengths.
    size: u64,
    /// Payload bytes that have passed and are not reported as lost.
    passed: usize,
    text: Option<Utf8Check>,
    fragmented: bool,
}

impl Gate {
    pub(super) fn new(limits: Limits) -> Self {
        Self { limits, frame: None, message: None, head: Vec::new() }
    }

    /// Judges the start of `input`. `None` asks for more of it.
    pub(super) fn step(&mut self, input: &[u8]) -> Result<Option<Step>, Fault> {
        let mut step = Step::default();
        let mut frame = match self.frame.take() {
            Some(frame) => frame,
            None => {
                let mut cursor = Cursor::new(input);
                let parsed = FrameHeader::parse(&mut cursor).map_err(|_| Fault::Protocol)?;
                let Some((header, length)) = parsed else { return Ok(None) };
                let codec_was_busy = self.codec_is_busy();
                let frame = self.begin_frame(&header, length)?;
                step.abandons_fragments = codec_was_busy && !self.codec_is_busy();
                step.len = cursor.position() as usize;
                step.filler = !frame.is_data || length == 0;
                frame
            }
        };
        let payload = &input[step.len..];
        let payload = &payload[..frame.remaining.min(payload.len() as u64) as usize];
        step.len += payload.len();
        frame.remaining -= payload.len() as u64;
        if frame.is_data {
            step.ends_message = frame.is_final && frame.remaining == 0;
            self.inspect(payload, frame.mask, &mut step)?;
        }
        if frame.remaining > 0 {
            frame.mask.rotate_left(payload.len() % 4);
            self.frame = Some(frame);
        }
        Ok((step.len > 0).then_some(step))
    }

    pub(super) fn head(&self) -> &[u8] {
        &self.head
    }

    /// True if the codec has been given part of a frame or of a message.
    pub(super) fn codec_is_busy(&self) -> bool {
        self.frame.as_ref().is_some_and(|frame| !frame.is_data)
            || self
                .message
                .as_ref()
                .is_some_and(|message| message.size <= self.limits.message_bytes as u64)
    }

    /// The size so far of the incomplete message, if it is within the limit.
    pub(super) fn announced_bytes(&self) -> usize {
        match &self.message {
            Some(message) if message.size <= self.limits.message_bytes as u64 => {
                message.size as usize
            }
            _ => 0,
        }
    }

    /// True if no frame and no message is incomplete.
    pub(super) fn is_between_messages(&self) -> bool {
        self.frame.is_none() && self.message.is_none()
    }

    fn begin_frame(&mut self, header: &FrameHeader, length: u64) -> Result<Frame, Fault> {
        let mask = header.mask.ok_or(Fault::Protocol)?;
        if header.rsv1 || header.rsv2 || header.rsv3 {
            return Err(Fault::Protocol);
        }
        match (header.opcode, &mut self.message) {
            (OpCode::Control(_), _) if header.is_final && length <= MAX_CONTROL_PAYLOAD => {}
            (OpCode::Data(Data::Continue), Some(message)) => {
                message.size = message.size.saturating_add(length)
            }
            (OpCode::Data(kind @ (Data::Binary | Data::Text)), None) => {
                let text = (kind == Data::Text).then(Utf8Check::default);
                self.message =
                    Some(Message { size: length, passed: 0, text, fragmented: !header.is_final });
                self.head.clear();
            }
            _ => return Err(Fault::Protocol),
        }
        let is_data = matches!(header.opcode, OpCode::Data(_));
        Ok(Frame { remaining: length, mask, is_data, is_final: header.is_final })
    }

    fn inspect(&mut self, payload: &[u8], mask: [u8; 4], step: &mut Step) -> Result<(), Fault> {
        let message = self.message.as_mut().ok_or(Fault::Protocol)?;
        step.discard = message.size > self.limits.message_bytes as u64;
        if message.text.is_none() && (step.discard || message.fragmented) {
            let wanted = self.limits.head_bytes - self.head.len();
            self.head.extend(
                payload.iter().take(wanted).enumerate().map(|(index, byte)| byte ^ mask[index % 4]),
            );
        }
        if message.size > self.limits.discard_bytes as u64 {
            return Err(Fault::TooBig);
        }
        // Text is checked from its first byte, because any later fragment may make it oversized.
        if let Some(text) = &mut message.text
            && (!text.accepts(payload, mask)
                || (step.ends_message && !text.is_between_characters()))
        {
            return Err(Fault::InvalidText);
        }
        message.passed += payload.len();
        if step.discard {
            step.lost = std::mem::take(&mut message.passed);
        }
        if step.ends_message {
            self.message = None;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gate() -> Gate {
        Gate::new(Limits { message_bytes: 10, discard_bytes: 100, head_bytes: 4 })
    }

    /// A frame with a mask of zeros.
    fn frame(first: u8, payload: &[u8]) -> Vec<u8> {
        [&[first, 0x80 | payload.len() as u8, 0, 0, 0, 0], payload].concat()
    }

    #[test]
    fn a_fragment_that_crosses_the_limit_loses_the_earlier_ones_too() {
        let mut gate = gate();
        let first = gate.step(&frame(0x02, b"abcdef")).unwrap().unwrap();
        assert!(!first.discard && gate.codec_is_busy());
        let last = gate.step(&frame(0x80, b"ghijkl")).unwrap().unwrap();
        assert!(last.discard && last.abandons_fragments && last.ends_message);
        assert_eq!((last.lost, gate.head()), (12, &b"abcd"[..]));
        assert!(gate.is_between_messages());
    }

    #[test]
    fn a_step_never_passes_the_end_of_a_frame() {
        let (mut gate, input) = (gate(), [frame(0x89, b"hi"), frame(0x82, b"x")].concat());
        assert!(gate.step(&input[..5]).unwrap().is_none());
        let step = gate.step(&input).unwrap().unwrap();
        assert_eq!((step.len, step.filler), (8, true));
    }

    #[test]
    fn faults_are_found_in_frames_that_the_codec_never_sees() {
        for (input, fault) in [
            (frame(0x82, &[0; 101]), Fault::TooBig),
            (frame(0x81, &[0xff; 11]), Fault::InvalidText),
            (frame(0xc2, &[0; 11]), Fault::Protocol),
            (frame(0x80, &[0; 11]), Fault::Protocol),
        ] {
            assert_eq!(gate().step(&input).unwrap_err(), fault);
        }
    }
}
