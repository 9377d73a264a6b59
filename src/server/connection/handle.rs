//! A connection as its handler sees it.

use crate::{
    hub::{Hub, Registration, shared::Caller},
    wire::{
        error::Error,
        ids::{ConnectionId, Session},
        message::{Outgoing, RawMessage, Request, SendError, ServerMessage},
    },
};
use std::{fmt, net::IpAddr, sync::Arc};

/// One client's connection, with the relay's state `S` for it.
pub struct Connection<S> {
    pub(super) registration: Registration,
    /// The request being handled. Empty in the connect and disconnect hooks.
    pub(super) request: Request,
    pub(super) state: S,
}

impl<S> Connection<S> {
    /// Answers the message being handled; in a hook, pushes. It may be called several times.
    ///
    /// It never waits. Replies far beyond `max_queued_bytes` close the connection with 1008, so send a
    /// long backlog with [`send_stream`](Self::send_stream).
    #[inline]
    pub fn reply(&mut self, message: impl Into<ServerMessage>) -> Result<(), SendError> {
        let (shared, id) = (&self.registration.shared, self.request.id_bytes());
        match message.into() {
            // What is passed on needs none of the other types' code, not even to be dropped.
            ServerMessage::Raw(raw) => shared.send_reply(
                &Outgoing::raw(&raw, id, shared.config().max_envelope_bytes)?,
                Caller::Actor,
            ),
            typed => shared.reply(&typed, id, Caller::Actor),
        }
    }

    /// Ends the login phase. A [`reply`](Self::reply) made straight afterwards precedes every push.
    ///
    /// A session that is expired, revoked, disabled or banned is refused: the client is told and the
    /// connection closes, whatever the handler does with the error. A second call replaces the session.
    pub async fn authenticate(&mut self, session: Session) -> Result<(), Error> {
        let (Registration { hub, shared, .. }, session) = (&self.registration, Arc::new(session));
        hub.log_in(shared, session.clone(), self.request.reply_to()).await?;
        self.registration.session = Some(session);
        Ok(())
    }

    /// Who is logged in. Where login is required, this is `Some` for all but the auth messages
    /// and the types given to `extra_type_before_login`.
    pub fn session(&self) -> Option<&Session> {
        self.registration.session.as_deref()
    }

    /// The message being handled as it arrived, unknown fields included.
    ///
    /// The payload shares a read buffer, so copy it before keeping it for long.
    pub fn raw_message(&self) -> RawMessage {
        RawMessage::new(self.request.type_number, self.request.shared_payload())
    }

    /// The client's id for the message being handled. Empty in a hook. It is the client's own text.
    pub fn request_id(&self) -> &str {
        self.request.id()
    }

    /// The type of the message being handled, as a number. 0 in a hook.
    pub fn request_type(&self) -> i32 {
        self.request.type_number
    }

    /// The id that the hub knows this connection by.
    pub fn id(&self) -> ConnectionId {
        self.registration.shared.id()
    }

    /// The client's address, behind any trusted proxies. `None` if the server was not told the peer's.
    pub fn address(&self) -> Option<IpAddr> {
        self.registration.shared.address()
    }

    /// The server's hub.
    pub fn hub(&self) -> &Hub {
        &self.registration.hub
    }

    /// The relay's state for this connection.
    pub fn state(&self) -> &S {
        &self.state
    }

    /// The relay's state for this connection, to change it.
    pub fn state_mut(&mut self) -> &mut S {
        &mut self.state
    }
}

impl<S> fmt::Debug for Connection<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").field("id", &self.id()).finish_non_exhaustive()
    }
}
