//! Checks the order of what the server sends.

use crate::{LIMIT, frames};
use bytes::{Bytes, BytesMut};
use prost::Message;
use sovereign_envelope::{
    ErrorCode,
    proto::{self, Envelope, MessageType},
};
use std::{collections::HashSet, io::Cursor};
use tungstenite::protocol::frame::FrameHeader;

#[derive(Default)]
pub struct Transcript {
    pub unparsed: BytesMut,
    last: Last,
    saw_fatal_error: bool,
    answered: HashSet<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Last {
    #[default]
    Ordinary,
    /// It has no `fatal` field, so a Close may follow or not.
    AuthError(i32),
    FatalError(i32),
    Close,
}

impl Transcript {
    pub fn saw_fatal_error(&self) -> bool {
        self.saw_fatal_error
    }

    pub fn check_new_frames(&mut self) {
        loop {
            assert!(self.last != Last::Close || self.unparsed.is_empty(), "data after the Close");
            let mut cursor = Cursor::new(&self.unparsed);
            let Some((header, len)) = FrameHeader::parse(&mut cursor).unwrap() else { return };
            let start = cursor.position() as usize;
            if self.unparsed.len() < start + len as usize {
                return;
            }
            let payload = self.unparsed.split_to(start + len as usize).freeze().slice(start..);
            self.last = match header.opcode.into() {
                frames::CLOSE => {
                    self.close(u16::from_be_bytes(*payload.first_chunk().unwrap_or(&[0, 0])))
                }
                _ if matches!(self.last, Last::FatalError(_)) => {
                    panic!("no Close after a fatal error")
                }
                frames::BINARY => self.envelope(payload),
                frames::PONG => Last::Ordinary,
                opcode => panic!("a frame with opcode {opcode}"),
            };
        }
    }

    /// Only a client that stopped reading may be dropped without a Close.
    pub fn finish(self, ever_stalled: bool) {
        assert!(self.last == Last::Close || ever_stalled, "ended after {:?}", self.last);
    }

    fn envelope(&mut self, bytes: Bytes) -> Last {
        assert!(bytes.len() <= LIMIT);
        let envelope = Envelope::decode(bytes).unwrap();
        let id = &envelope.request_id;
        assert!(id.is_empty() || self.answered.insert(id.clone()), "{id} was answered twice");
        match envelope.r#type() {
            MessageType::AuthError => {
                Last::AuthError(proto::AuthError::decode(envelope.payload).unwrap().error_code)
            }
            MessageType::Error => {
                let error = proto::Error::decode(envelope.payload).unwrap();
                self.saw_fatal_error |= error.fatal;
                assert!(
                    error.fatal || catalog_close(error.code).is_none(),
                    "{error:?} is not marked fatal"
                );
                if error.fatal { Last::FatalError(error.code) } else { Last::Ordinary }
            }
            _ => Last::Ordinary,
        }
    }

    fn close(&self, code: u16) -> Last {
        match (self.last, code) {
            (Last::FatalError(3004 | 3005), 4007) | (Last::FatalError(3003), 1009) => {}
            (Last::FatalError(error), _) | (Last::AuthError(error), 4004..=4006) => {
                assert_eq!(catalog_close(error), Some(code))
            }
            (Last::AuthError(_), 4002) => {}
            (_, 1009 | 4002 | 4004..=4006) => panic!("close {code} without its error"),
            _ => {}
        }
        Last::Close
    }
}

fn catalog_close(error: i32) -> Option<u16> {
    Some(ErrorCode::new(error).entry()?.close_code?.get())
}
