//! What the upstream says, on its way to the client.

use super::{End, Link};
use crate::{
    CloseCode, Error, ErrorCode, RawMessage, SendError,
    hub::shared::Kind,
    net::transport::{Event, Fault},
    programs::gateway::{ending::LastWords, kept::Push},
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
            Event::Binary(envelope) => self.pass_down(envelope).await,
            Event::Text(_) | Event::Oversized => {
                let error = Error::internal(
                    "a message of the upstream's was text or over --max-upstream-bytes",
                );
                _ = self.client.fail(error, &Peek::new(self.socket.head()).id);
            }
            Event::Ping(payload) if self.has_room_for_pong() => self.socket.queue_pong(payload),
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

    async fn pass_down(&mut self, bytes: Bytes) {
        self.note_traffic();
        // What is no envelope is passed on all the same, for the client to judge.
        let envelope = Request::parse(bytes.clone()).unwrap_or_default();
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
            Some(MessageType::Pong | MessageType::Error)
                if envelope.id() == self.heartbeat_id() =>
            {
                return;
            }
            Some(MessageType::Error) => {
                last_words = LastWords::of_error(proto::Error::decode(payload).unwrap_or_default())
            }
            // The client's `PONG` ends at the gateway.
            Some(MessageType::Ping) if self.has_room_for_pong() => {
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
        match self.inbox.as_ref().and_then(|inbox| inbox.kept().as_push(&envelope)) {
            Some(push) => self.keep_or_hold(push),
            None if envelope.id_len() == 0 => self.forward(&bytes, Kind::Push),
            None => self.forward(&bytes, Kind::Reply),
        }
        if let Some(inbox) = self.inbox.as_ref().filter(|_| envelope.id_len() > 0) {
            inbox.note_reply(&envelope);
        }
        self.check_for_login_answer(&envelope);
    }

    /// Keeps a push if its user is known, and passes it on in any case.
    pub(super) fn keep(&self, push: Push) {
        match self.inbox.as_ref().filter(|_| self.user.is_some()) {
            Some(inbox) if inbox.add(push.clone()).is_err() => self.close_slow_client(),
            Some(_) => {}
            None => self.forward(&push.envelope, Kind::Push),
        }
    }

    /// The copy lets go of the read buffer.
    pub(super) fn forward(&self, envelope: &[u8], kind: Kind) {
        if self.client.shared.forward(Bytes::copy_from_slice(envelope), kind)
            == Err(SendError::Full)
        {
            self.close_slow_client();
        }
    }

    /// It has time to read what is queued, and what it has sent still goes up.
    fn close_slow_client(&self) {
        self.client.shared.fell_behind();
    }
}
