//! A client that connects again by itself.

use super::{Client, ClientError, ClientOptions, Closed, error::Hindrance};
use crate::wire::{
    error::{Error, catalog::Retry},
    message::{RawMessage, ServerMessage},
};
use std::{sync::Arc, time::Duration};
use tokio::{
    sync::{Mutex, mpsc, watch},
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

const FIRST_WAIT: Duration = Duration::from_millis(500);
/// A connection that lasts as long starts the waits anew.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

/// A client that can be left running. Made by [`ClientOptions::keep_connected`]. Clones share it.
#[derive(Clone, Debug)]
pub struct ReconnectingClient(Arc<Shared>);

/// What [`ReconnectingClient::next_event`] gives.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// A message that answers no waiting request.
    Push(ServerMessage),
    /// An error that answers no waiting request. The connection goes on.
    Error(Error),
    /// The connection has ended, and another is being made. Pushes may be missed until then.
    Gap(Closed),
}

#[derive(Debug)]
struct Shared {
    state: watch::Receiver<State>,
    events: Mutex<mpsc::Receiver<Event>>,
    event_queue: mpsc::WeakSender<Event>,
    timeout: Duration,
    _task: JoinSet<()>,
}

#[derive(Debug)]
enum State {
    Connecting,
    Connected(Client),
    Stopped(ClientError),
}

impl ClientOptions {
    /// Connects in the background, and again after each end for which [`ClientError::retry`] says so.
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
        let ((to_user, events), (tell, state)) =
            (mpsc::channel(self.max_pushes), watch::channel(State::Connecting));
        let (url, timeout, event_queue, mut task) =
            (url.into(), self.timeout, to_user.downgrade(), JoinSet::new());
        task.spawn(async move {
            let connect = || async {
                let client = self.clone().connect(&url).await?;
                log_in(client.clone()).await?;
                Ok(client)
            };
            let cause = keep_connecting(connect, &tell, &to_user).await;
            tell.send_replace(State::Stopped(cause));
        });
        ReconnectingClient(Arc::new(Shared {
            state,
            events: events.into(),
            event_queue,
            timeout,
            _task: task,
        }))
    }
}

/// Returns the cause for which it gives up.
async fn keep_connecting<Connect: Future<Output = Result<Client, ClientError>>>(
    connect: impl Fn() -> Connect,
    state: &watch::Sender<State>,
    events: &mpsc::Sender<Event>,
) -> ClientError {
    let mut wait = FIRST_WAIT;
    loop {
        let (failure, gap) = match connect().await {
            Ok(client) => {
                let since = Instant::now();
                state.send_replace(State::Connected(client.clone()));
                let closed = pass_on_pushes(&client, events).await;
                if since.elapsed() >= LONGEST_WAIT {
                    wait = FIRST_WAIT;
                }
                (ClientError::Closed(closed.clone()), Some(closed))
            }
            Err(failure) => (failure, None),
        };
        if matches!(failure.retry(), Retry::Never | Retry::AfterLogin) {
            return failure;
        }
        if let Some(closed) = gap {
            _ = events.send(Event::Gap(closed)).await;
        }
        sleep(
            failure.retry_after().unwrap_or_default() + wait.mul_f64(0.5 + fastrand::f64() / 2.0),
        )
        .await;
        wait = LONGEST_WAIT.min(2 * wait);
    }
}

async fn pass_on_pushes(client: &Client, events: &mpsc::Sender<Event>) -> Closed {
    loop {
        let event = match client.next_push().await {
            Ok(push) => Event::Push(push),
            Err(ClientError::Server(error)) => Event::Error(error),
            Err(_) => return client.closed().await,
        };
        _ = events.send(event).await;
    }
}

impl ReconnectingClient {
    /// Waits for the next push or gap. It fails only when the client has stopped for good, with the cause.
    pub async fn next_event(&self) -> Result<Event, ClientError> {
        let event = self.0.events.lock().await.recv().await;
        event.ok_or_else(|| self.cause_of_stop())
    }

    /// Waits up to the timeout for a connection, and then does as [`Client::request`]. If that
    /// connection ends first, the request may have been handled, so it fails and is not sent again.
    pub async fn request<Reply: TryFrom<RawMessage>>(
        &self,
        message: impl Into<RawMessage>,
    ) -> Result<Reply, ClientError> {
        self.connection().await?.request(message).await
    }

    /// Waits up to the timeout for a connection, and then does as [`Client::send`].
    pub async fn send(&self, message: impl Into<RawMessage>) -> Result<(), ClientError> {
        self.connection().await?.send(message).await
    }

    async fn connection(&self) -> Result<Client, ClientError> {
        let mut state = self.0.state.clone();
        let open = |state: &State| match state {
            State::Connected(client) if client.0.closed.borrow().is_none() => Some(client.clone()),
            _ => None,
        };
        let mut client = None;
        let connected = state.wait_for(|state| {
            client = open(state);
            client.is_some()
        });
        let is_in_time = timeout(self.0.timeout, connected).await.is_ok();
        match (client, self.0.event_queue.upgrade()) {
            (Some(client), _) => Ok(client),
            (None, _) if is_in_time => Err(self.cause_of_stop()),
            (None, Some(queue)) if queue.capacity() == 0 => Err(ClientError::PushesUnread),
            (None, _) => Err(ClientError::Timeout),
        }
    }

    /// Each caller gets a copy.
    fn cause_of_stop(&self) -> ClientError {
        let text = match &*self.0.state.borrow() {
            State::Stopped(ClientError::Closed(closed)) => {
                return ClientError::Closed(closed.clone());
            }
            State::Stopped(ClientError::Server(error)) => {
                return ClientError::Server(Error::from_wire(error.to_wire()));
            }
            State::Stopped(ClientError::Connect(cause)) => cause.to_string(),
            State::Stopped(other) => other.to_string(),
            State::Connecting | State::Connected(_) => "the login has panicked".into(),
        };
        ClientError::Connect(Hindrance { text, retry: Retry::Never, retry_after: None }.into())
    }
}
