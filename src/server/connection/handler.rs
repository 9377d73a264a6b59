//! What a relay implements.

use super::Connection;
use crate::wire::{
    error::{DisconnectReason, Error},
    message::{CheckedMessage, ClientMessage},
};
use http::{HeaderMap, Uri};
use std::{
    fmt,
    net::IpAddr,
    sync::{Arc, OnceLock},
};

/// A relay's logic. Write the methods as `async fn`.
///
/// A connection's calls run one at a time, in order. One that panics or outlasts the `handler_timeout`
/// counts as having returned 9001. A late call is dropped at the `await` where it stands; the
/// connection's state stays as the call left it, and replies that it had queued are still sent.
pub trait Handler: Send + Sync + 'static {
    /// What the relay keeps for each connection.
    type State: Default + Send + 'static;

    /// Decides on an upgrade request that has passed the built-in checks. An error refuses it with
    /// that error's HTTP status and body.
    fn admit(
        &self,
        request: &Admission<'_>,
        state: &mut Self::State,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        let _ = (request, state);
        async { Ok(()) }
    }

    /// Runs once the WebSocket is open, before any message. An error ends the connection: with
    /// close code 1011 if it has none of its own.
    fn on_connect(
        &self,
        conn: &mut Connection<Self::State>,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        let _ = conn;
        async { Ok(()) }
    }

    /// Handles a message that has passed every check. An error is sent as the answer, and closes
    /// the connection only if it is fatal.
    fn on_message(
        &self,
        conn: &mut Connection<Self::State>,
        message: ClientMessage,
    ) -> impl Future<Output = Result<(), Error>> + Send;

    /// Receives each message before it is copied into owned fields. By default it makes that copy
    /// and calls [`on_message`](Self::on_message).
    ///
    /// Override it to pass ciphertext on without copying it, and call `on_message` for the rest.
    fn on_checked_message(
        &self,
        conn: &mut Connection<Self::State>,
        message: CheckedMessage,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        self.on_message(conn, message.decode_owned())
    }

    /// Runs exactly once for every [`on_connect`](Self::on_connect), after the last other call.
    /// By then the hub no longer counts the connection as one of its user's.
    fn on_disconnect(
        &self,
        conn: &mut Connection<Self::State>,
        reason: DisconnectReason,
    ) -> impl Future<Output = ()> + Send {
        let _ = (conn, reason);
        async {}
    }
}

/// So that admin routes and tests can keep a handle to the handler.
impl<H: Handler> Handler for Arc<H> {
    type State = H::State;

    fn admit(
        &self,
        request: &Admission<'_>,
        state: &mut H::State,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        H::admit(self, request, state)
    }

    fn on_connect(
        &self,
        conn: &mut Connection<H::State>,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        H::on_connect(self, conn)
    }

    fn on_message(
        &self,
        conn: &mut Connection<H::State>,
        message: ClientMessage,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        H::on_message(self, conn, message)
    }

    fn on_checked_message(
        &self,
        conn: &mut Connection<H::State>,
        message: CheckedMessage,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        H::on_checked_message(self, conn, message)
    }

    fn on_disconnect(
        &self,
        conn: &mut Connection<H::State>,
        reason: DisconnectReason,
    ) -> impl Future<Output = ()> + Send {
        H::on_disconnect(self, conn, reason)
    }
}

/// An upgrade request, as [`Handler::admit`] sees it.
#[non_exhaustive]
pub struct Admission<'a> {
    /// The client's address, behind any trusted proxies. See [`Connection::address`].
    pub address: Option<IpAddr>,
    /// The path and the query string.
    pub uri: &'a Uri,
    /// The request's headers.
    pub headers: &'a HeaderMap,
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only the gateway asks"))]
    pub(crate) is_from_trusted_proxy: bool,
    pub(crate) answer_headers: OnceLock<HeaderMap>,
}

impl Admission<'_> {
    /// Sets further headers of the answer, whether that upgrades or refuses.
    #[cfg(feature = "cli")]
    pub(crate) fn answer_with(&self, headers: HeaderMap) {
        _ = self.answer_headers.set(headers);
    }
}

impl fmt::Debug for Admission<'_> {
    /// Leaves out the query string and the headers, which may hold tokens.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admission")
            .field("address", &self.address)
            .field("path", &self.uri.path())
            .finish_non_exhaustive()
    }
}
