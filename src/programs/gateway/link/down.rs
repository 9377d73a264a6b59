//! What the upstream says, on its way to the client.

use super::{End, Link};
use crate::{
    CloseCode, Error, ErrorCode, RawMessage,
    hub::shared::Kind,
    net::transport::{Event, Fault},
    programs::{
        gateway::{ending::LastWords, people},
        process::problems,
    },
    wire::{
        message::{Peek, Request, encode},
        proto::{self, MessageType},
    },
};
use bytes::Bytes;
use prost::Message;

/// The upstream's word that the client is logged in. Nothing behind it is passed on before `Link::log_in` has it.
pub(super) struct Success {
    pub user: String,
    pub name: String,
    pub envelope: Request,
}

impl Link {
    #[inline]
    pub(super) fn take(&mut self, event: Event) -> Result<Option<Box<Success>>, End> {
        match event {
            Event::Binary(envelope) => return self.pass_down(envelope),
            Event::Text(_) | Event::Oversized => self.report_unpassable(),
            Event::Ping(payload) if self.may_answer() => self.socket.queue_pong(payload),
            Event::Ping(_) => {}
            Event::Pong(payload) => self.note_pong(&payload),
            Event::Close(code, reason) => return Err(End::Closed(code, reason)),
            Event::Fault(Fault::InvalidText) => return Err(End::Breach(CloseCode::INVALID_TEXT)),
            Event::Fault(Fault::Protocol | Fault::TooBig) => {
                return Err(End::Breach(CloseCode::PROTOCOL_ERROR));
            }
        }
        Ok(None)
    }

    pub(super) fn pass_down(&mut self, bytes: Bytes) -> Result<Option<Box<Success>>, End> {
        // What is no envelope is passed on all the same, for the client to judge.
        let envelope = Request::parse_or_blank(bytes);
        if self.is_own_request(envelope.id_bytes()) {
            return self.check_for_login_answer(&envelope).map(|()| None);
        }
        self.note_traffic();
        let (payload, of_type) =
            (envelope.payload(), MessageType::try_from(envelope.type_number).ok());
        let (mut user, mut last_words) = (None, LastWords::Other);
        match of_type {
            Some(MessageType::AuthSuccess) => {
                let success = proto::AuthSuccess::decode(payload).unwrap_or_default();
                user = Some((success.user_id, success.username));
            }
            Some(MessageType::AuthRegisterSuccess) => {
                let success = proto::AuthRegisterSuccess::decode(payload).unwrap_or_default();
                user = Some((success.user_id, self.outbox.take_registered_name()));
            }
            Some(MessageType::AuthRegisterChallenge) => self.outbox.registration_answered(true),
            Some(MessageType::AuthError) => {
                let code = ErrorCode::new(
                    proto::AuthError::decode(payload).unwrap_or_default().error_code,
                );
                self.outbox.registration_answered(false);
                self.note_error(code);
                last_words = LastWords::AuthError(code);
            }
            Some(MessageType::Error) => {
                let error = proto::Error::decode(payload).unwrap_or_default();
                self.note_error(ErrorCode::new(error.code));
                last_words = LastWords::of_error(error);
            }
            // The client's `PONG` ends at the gateway.
            Some(MessageType::Ping) if self.may_answer() => {
                let pong = RawMessage::new(MessageType::Pong, envelope.shared_payload());
                self.socket.queue_binary(
                    &encode(&pong.into(), envelope.id(), usize::MAX).expect("it fits"),
                );
            }
            _ => {}
        }
        self.last_words = last_words;
        if let Some((user, name)) = user {
            return Ok(Some(Box::new(Success { user, name, envelope })));
        }
        match (self.feed.as_ref().and_then(|feed| feed.as_push(&envelope)), &self.feed) {
            (Some(push), _) => return self.keep_or_hold(push).map(|()| None),
            (None, _) if envelope.id_len() == 0 => {
                self.client.forward(envelope.envelope(), Kind::Push)
            }
            (None, feed) => {
                self.client.forward(envelope.envelope(), Kind::Reply);
                if let Some(feed) = feed {
                    feed.note_reply(&envelope);
                }
            }
        }
        self.check_for_login_answer(&envelope).map(|()| None)
    }

    /// The relay has given an error of its own.
    pub(super) fn note_error(&self, code: ErrorCode) {
        self.shared.health.gave_error(code);
        if let Some(user) = &self.user {
            self.shared.people.note(user, people::Event::RelaysError(code), 1);
        }
    }

    pub(super) fn report_unpassable(&self) {
        self.shared.problems.count(problems::Kind::MessagesDropped, 1, |count| {
            format!("Messages lost: {count}. The last was text, or over max_upstream_bytes.")
        });
        let error =
            Error::internal("a message of the upstream's was text or over --max-upstream-bytes");
        self.client.fail(error, &Peek::new(self.socket.head()).id);
    }
}
