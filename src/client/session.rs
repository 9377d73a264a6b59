//! Gives the [`Machine`] a clock, a lock, and one connection after another.

use super::{
    Client, ClientError, ClientOptions, Closed,
    machine::{Machine, Outcome, Ticket},
    task::{self, Backend, CLOSING, WebSocket},
};
use crate::{
    runtime::time::Time,
    wire::{error::catalog::Retry, message::RawMessage, proto::Envelope},
};
use futures::{
    SinkExt, StreamExt,
    stream::{SplitSink, SplitStream},
};
use parking_lot::Mutex;
use prost::Message as _;
use std::{
    collections::HashMap,
    future::pending,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};
use tokio::{
    runtime::Handle,
    sync::{Notify, mpsc, oneshot},
    time::{Instant, sleep, timeout},
};
use tokio_tungstenite::tungstenite::Message;

/// How long a refused login waits for a Close frame, which a server sends right behind its error.
const LAST_WORDS: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(super) struct Session {
    state: Mutex<(Machine, HashMap<Ticket, oneshot::Sender<Outcome>>)>,
    changed: Notify,
    started: Instant,
}

/// Dropping it takes its message out of the outbox.
struct Waiting<'a>(&'a Session, Ticket);

/// Dropping it sends a Close frame, however the connection's task ends.
struct Farewell<'a> {
    sink: Option<SplitSink<WebSocket, Message>>,
    /// While the connection is sound, the acks that wait go first.
    acks_of: Option<&'a Session>,
}

impl Session {
    pub(super) fn new(options: ClientOptions) -> Self {
        let state = Mutex::new((Machine::new(options, fastrand::Rng::new()), HashMap::new()));
        Self { state, changed: Notify::new(), started: Instant::now() }
    }

    pub(super) async fn call(&self, message: RawMessage, wants_reply: bool) -> Outcome {
        let (answer, outcome) = oneshot::channel();
        let _waiting = {
            let (machine, callers) = &mut *self.state.lock();
            let ticket = machine.call(message, wants_reply, self.now());
            callers.insert(ticket, answer);
            Waiting(self, ticket)
        };
        self.change(|_, _| ());
        outcome.await.expect("each call ends")
    }

    pub(super) fn change<T>(&self, change: impl FnOnce(&mut Machine, Time) -> T) -> T {
        let outcome = self.look(change);
        self.changed.notify_waiters();
        outcome
    }

    /// Asks at each change and each deadline, until there is an answer.
    pub(super) async fn wait_for<T>(
        &self,
        mut ask: impl FnMut(&mut Machine, Time) -> Option<T>,
    ) -> T {
        loop {
            let changed = self.changed.notified();
            match self.look(|machine, now| {
                ask(machine, now).ok_or_else(|| machine.deadline(now).map(|at| at - now))
            }) {
                Ok(answer) => return self.change(|_, _| answer),
                Err(wait) => _ = timeout(wait.unwrap_or(Duration::MAX), changed).await,
            }
        }
    }

    /// Returns when the client has stopped for good.
    pub(super) async fn keep_connecting<Login, Done>(
        &self,
        options: &ClientOptions,
        url: &str,
        log_in: impl Fn(Client) -> Login,
    ) where
        Login: Future<Output = Result<Done, ClientError>>,
    {
        while self.wait_for(|machine, now| machine.may_connect(now)).await {
            // The calls' deadlines are kept meanwhile.
            let socket = tokio::select! {
                socket = options.dial(url) => socket,
                never = self.wait_for(|_, _| None) => never,
            };
            let failure = match socket {
                Ok(socket) => self.serve(socket, options, &log_in).await,
                Err(failure) => failure,
            };
            self.change(|machine, now| machine.ended(failure, now));
        }
    }

    /// Returns why the connection has ended.
    async fn serve<Login, Done>(
        &self,
        socket: WebSocket,
        options: &ClientOptions,
        log_in: impl Fn(Client) -> Login,
    ) -> ClientError
    where
        Login: Future<Output = Result<Done, ClientError>>,
    {
        let ((sink, stream), (client, backend)) = (socket.split(), task::new_client(options));
        let Backend { to_write, pending: requests, pushes, ended } = backend;
        let mut farewell = Farewell { sink: Some(sink), acks_of: Some(self) };
        self.change(Machine::opened);
        let is_logging_in = AtomicBool::new(true);
        let route = |Envelope { r#type, request_id, payload }| {
            let message = RawMessage::new(r#type, payload);
            self.change(|machine, now| {
                machine.heard(&message, now);
                let message =
                    machine.answer(&request_id, requests.answer(&request_id, message)?)?;
                // The login may ask for it later, so it gets a copy. If it is asking now, it gets it alone.
                let is_asked_for = client.0.pushes.try_lock().is_err();
                let may_be_asked_for = is_logging_in.load(Relaxed) && pushes.capacity() > 1;
                let is_copied =
                    (is_asked_for || may_be_asked_for) && pushes.try_send(message.clone()).is_ok();
                if !(is_asked_for && is_copied) {
                    machine.push(message);
                }
                Some(())
            });
        };
        let logging_in = async {
            let outcome = log_in(client.clone()).await.map(drop);
            if let Err(failure) = outcome {
                // A Close frame says more than a refusal that has no time in it.
                if failure.retry() != Retry::Never {
                    sleep(LAST_WORDS).await;
                }
                return failure;
            }
            is_logging_in.store(false, Relaxed);
            self.change(Machine::logged_in);
            pending().await
        };
        let failure = tokio::select! {
                biased;
                failure = logging_in => failure,
                closed = self.read(stream, route) => ClientError::Closed(closed),
                () = self.write(farewell.sink.as_mut().expect("it is not dropped"), to_write) => ClientError::Closed(Closed::default()),
                () = self.wait_for(|machine, now| machine.is_dead(now).then_some(())) => ClientError::Closed(Closed::default()),
        };
        farewell.acks_of = None;
        ended.send_replace(Some(match &failure {
            ClientError::Closed(closed) => closed.clone(),
            _ => Closed::default(),
        }));
        failure
    }

    async fn read(&self, mut stream: SplitStream<WebSocket>, route: impl Fn(Envelope)) -> Closed {
        let mut closed = Closed::default();
        loop {
            self.wait_for(|machine, _| machine.may_read().then_some(())).await;
            match stream.next().await {
                Some(Ok(Message::Binary(bytes))) => {
                    let Ok(envelope) = Envelope::decode(bytes) else { return closed };
                    closed.note_last_words(&RawMessage::new(
                        envelope.r#type,
                        envelope.payload.clone(),
                    ));
                    route(envelope);
                }
                Some(Ok(Message::Close(frame))) => {
                    return Closed { code: task::close_code(frame), ..closed };
                }
                Some(Ok(_)) => {}
                Some(Err(_)) | None => return closed,
            }
        }
    }

    /// Returns a while after a write has failed, which the server's last words may still need.
    async fn write(
        &self,
        sink: &mut SplitSink<WebSocket, Message>,
        mut of_login: mpsc::Receiver<Message>,
    ) {
        loop {
            let frame = tokio::select! {
                envelope = self.wait_for(Machine::next_write) => Message::binary(envelope.encode_to_vec()),
                Some(frame) = of_login.recv() => {
                    self.wait_for(|machine, now| machine.may_write(now).then_some(())).await;
                    frame
                }
            };
            if sink.send(frame).await.is_err() {
                self.change(Machine::write_failed);
                return sleep(CLOSING).await;
            }
        }
    }

    fn look<T>(&self, look: impl FnOnce(&mut Machine, Time) -> T) -> T {
        let (machine, callers) = &mut *self.state.lock();
        let now = self.now();
        machine.tick(now);
        let seen = look(machine, now);
        for (ticket, outcome) in machine.take_ended() {
            if let Some(caller) = callers.remove(&ticket) {
                _ = caller.send(outcome);
            }
        }
        seen
    }

    fn now(&self) -> Time {
        self.started.elapsed().into()
    }
}

impl Drop for Farewell<'_> {
    fn drop(&mut self) {
        let (Some(mut sink), Ok(runtime)) = (self.sink.take(), Handle::try_current()) else {
            return;
        };
        let acks =
            self.acks_of.map(|session| session.change(Machine::last_acks)).unwrap_or_default();
        let last_words = async move {
            for frame in acks
                .iter()
                .map(|ack| Message::binary(ack.encode_to_vec()))
                .chain([task::normal_close()])
            {
                _ = sink.feed(frame).await;
            }
            sink.close().await
        };
        runtime.spawn(async move { timeout(CLOSING, last_words).await });
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let (machine, callers) = &mut *self.0.state.lock();
        if callers.remove(&self.1).is_some() {
            machine.cancel(self.1);
        }
    }
}
