//! A client that connects again by itself.

use super::{
    Client, ClientError, ClientOptions, Event, error::Hindrance, replies::typed, session::Session,
};
use crate::wire::{error::catalog::Retry, message::RawMessage};
use std::sync::Arc;
use tokio::sync::{Mutex, oneshot};

/// A client that can be left running. Made by [`ClientOptions::keep_connected`]. Clones share it.
#[derive(Clone, Debug)]
pub struct ReconnectingClient(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    session: Arc<Session>,
    /// One caller at a time waits for an event.
    events: Mutex<()>,
    /// Dropping it ends the task.
    _is_wanted: oneshot::Sender<()>,
}

/// Tells the callers if the task ends in a panic.
struct Running(Arc<Session>);

impl ClientOptions {
    /// Connects in the background, and again after each end for which the catalog's
    /// [action](crate::catalog::CloseAction) or [`ClientError::retry`] says so.
    ///
    /// `log_in` runs on each new connection, before anything else is sent. The waits grow from 0.5 s
    /// to 30 s, are randomised, and come on top of the server's `retry_after_ms`. It stops when only
    /// the user can help, as after close codes 4003, 4004 and 4005, or a refused login.
    pub fn keep_connected<Login, Done>(
        self,
        url: impl Into<String>,
        log_in: impl Fn(Client) -> Login + Send + Sync + 'static,
    ) -> ReconnectingClient
    where
        Login: Future<Output = Result<Done, ClientError>> + Send,
    {
        let (session, url) = (Arc::new(Session::new(self.clone())), url.into());
        let (running, (is_wanted, is_dropped)) = (Running(session.clone()), oneshot::channel());
        tokio::spawn(async move {
            let running = running;
            tokio::select! {
                () = running.0.keep_connecting(&self, &url, log_in) => {}
                _ = is_dropped => {}
            }
        });
        ReconnectingClient(Arc::new(Shared {
            session,
            events: Mutex::default(),
            _is_wanted: is_wanted,
        }))
    }
}

impl ReconnectingClient {
    /// Waits for the next push or change of state. It fails only when the client has stopped for good, with the cause.
    ///
    /// For a [`reliable`](ClientOptions::reliable) client, calling it says that the last push has been handled.
    pub async fn next_event(&self) -> Result<Event, ClientError> {
        let _turn = self.0.events.lock().await;
        match self.0.session.change(|machine, _| machine.next_event()) {
            Some(event) => event,
            None => self.0.session.wait_for(|machine, _| machine.next_event()).await,
        }
    }

    /// Sends a message and waits for its reply. Messages go in the order in which their calls are first polled.
    ///
    /// It waits for a connection up to the timeout, or if it is [`reliable`](ClientOptions::reliable) for as
    /// long as it takes. If that connection ends first, the request may have been handled, so it fails and
    /// is not sent again.
    pub async fn request<Reply: TryFrom<RawMessage>>(
        &self,
        message: impl Into<RawMessage>,
    ) -> Result<Reply, ClientError> {
        typed(self.0.session.call(message.into(), true).await?.expect("it has waited for a reply"))
    }

    /// Like [`request`](Self::request), but it returns when the message is on its way, and any reply is an event.
    ///
    /// A [`reliable`](ClientOptions::reliable) client waits until the relay has it, and drops the reply.
    /// An ack never waits, and goes ahead of other messages.
    pub async fn send(&self, message: impl Into<RawMessage>) -> Result<(), ClientError> {
        self.0.session.call(message.into(), false).await.map(drop)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let cause = Hindrance {
            text: "the login has panicked".into(),
            retry: Retry::Never,
            retry_after: None,
        };
        self.0.change(|machine, _| machine.stop(ClientError::Connect(cause.into())));
    }
}
