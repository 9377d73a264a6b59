//! What the upstream says, on its way to the client.

use super::{End, Link};
use crate::{
    CloseCode, Error, ErrorCode, RawMessage,
    hub::shared::Kind,
    net::transport::{Event, Fault},
    programs::gateway::ending::LastWords,
    wire::{
        message::{Peek, Request, encode},
        proto::{self, MessageType},
    },
};
use bytes::Bytes;
use prost::Message;

impl Link {
    pub(super) async fn take(&mut self, event: Event) -> Result<(), End> {
        match event {
            Event::Binary(envelope) => return self.pass_down(envelope).await,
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
        Ok(())
    }

    pub(super) async fn pass_down(&mut self, bytes: Bytes) -> Result<(), End> {
        // What is no envelope is passed on all the same, for the client to judge.
        let envelope = Request::parse(bytes.clone()).unwrap_or_default();
        if self.is_own_request(envelope.id_bytes()) {
            return self.check_for_login_answer(&envelope);
        }
        self.note_traffic();
        let (payload, of_type) =
            (envelope.payload(), MessageType::try_from(envelope.type_number).ok());
        let (mut user, mut last_words) = (None, LastWords::Other);
        match of_type {
            Some(MessageType::AuthSuccess) => {
                user = Some(proto::AuthSuccess::decode(payload).unwrap_or_default().user_id)
            }
            Some(MessageType::AuthRegisterSuccess) => {
                user =
                    Some(proto::AuthRegisterSuccess::decode(payload).unwrap_or_default().user_id);
            }
            Some(MessageType::AuthError) => {
                let code = proto::AuthError::decode(payload).unwrap_or_default().error_code;
                last_words = LastWords::AuthError(ErrorCode::new(code));
            }
            Some(MessageType::Error) => {
                last_words = LastWords::of_error(proto::Error::decode(payload).unwrap_or_default())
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
        if let Some(user) = user {
            return Box::pin(self.log_in(user, envelope)).await;
        }
        match (self.feed.as_ref().and_then(|feed| feed.as_push(&envelope)), &self.feed) {
            (Some(push), _) => return self.keep_or_hold(push),
            (None, _) if envelope.id_len() == 0 => self.client.forward(&bytes, Kind::Push),
            (None, feed) => {
                self.client.forward(&bytes, Kind::Reply);
                if let Some(feed) = feed {
                    feed.note_reply(&envelope);
                }
            }
        }
        self.check_for_login_answer(&envelope)
    }

    pub(super) fn report_unpassable(&self) {
        let error =
            Error::internal("a message of the upstream's was text or over --max-upstream-bytes");
        self.client.fail(error, &Peek::new(self.socket.head()).id);
    }
}
