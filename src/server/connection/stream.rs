//! A backlog that is sent beside the handler, at the client's speed.

use super::{Connection, catching_panics, permit::Permit, timed_out};
use crate::{
    hub::shared::{Caller, SharedConnection, Task, UserEpoch},
    wire::{
        error::{Error, ErrorCode},
        message::{ReplyTo, ServerMessage, encode},
    },
};
use futures::{Stream, StreamExt};
use std::pin::pin;
use tokio::sync::watch;
use tracing::Instrument;

/// Says how far a [`Connection::send_stream`] has got. Dropping it stops nothing.
#[derive(Clone, Debug)]
pub struct Sending(watch::Receiver<Status>);

/// Why a [`Connection::send_stream`] has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StreamEnd {
    /// Every message was queued.
    Complete,
    /// The connection has closed, or has logged in as another user.
    Closed,
    /// The stream failed, panicked, stalled or gave a message that cannot be sent. The client got this error.
    Failed(ErrorCode),
}

#[derive(Debug, Default)]
struct Status {
    queued: usize,
    end: Option<StreamEnd>,
}

impl<S> Connection<S> {
    /// Pushes a stream of messages, such as a stored backlog, from a task of its own.
    ///
    /// The next message is taken only when little waits for the client, so a stream of any length
    /// takes little memory. Live pushes and replies keep their room and go in between: they overtake
    /// what the stream has not yet given. An error, a panic, or a wait for one message of longer than
    /// the `handler_timeout` ends the stream, and is sent as an error that answers no request.
    /// With `max_spawned_requests` streams running, this fails with 3004.
    ///
    /// The stream is for the user who is logged in now. It ends if the connection logs in as another.
    pub fn send_stream<M: Into<ServerMessage>>(
        &self,
        messages: impl Stream<Item = Result<M, Error>> + Send + 'static,
    ) -> Result<Sending, Error> {
        let permit = Permit::take(&self.registration.shared, Task::Stream)?;
        let (status, sending) = watch::channel(Status::default());
        let messages = messages.map(|message| message.map(Into::into));
        let epoch = permit.shared.user_epoch();
        let task = async move {
            let shared = &permit.shared;
            let end = catching_panics(send_all(shared, epoch, messages, &status))
                .await
                .unwrap_or_else(|error| {
                    let code = error.code();
                    _ = shared.fail(error, ReplyTo::default(), Caller::ForUser(epoch));
                    if shared.user_epoch() == epoch {
                        StreamEnd::Failed(code)
                    } else {
                        StreamEnd::Closed
                    }
                });
            drop(permit);
            status.send_modify(|status| status.end = Some(end));
        };
        tokio::spawn(task.instrument(self.call_span()));
        Ok(Sending(sending))
    }
}

async fn send_all(
    shared: &SharedConnection,
    epoch: UserEpoch,
    messages: impl Stream<Item = Result<ServerMessage, Error>>,
    status: &watch::Sender<Status>,
) -> Result<StreamEnd, Error> {
    let (mut messages, config) = (pin!(messages), shared.config());
    loop {
        let next = shared.context().clock.timeout(config.handler_timeout, messages.next()).await;
        let Some(message) = next.map_err(|_| timed_out())? else { return Ok(StreamEnd::Complete) };
        let envelope = encode(&message?, "", config.max_envelope_bytes)?;
        if shared.push_from_stream(&envelope, epoch).await.is_err() {
            return Ok(StreamEnd::Closed);
        }
        status.send_modify(|status| status.queued += 1);
    }
}

impl Sending {
    /// How many messages have been queued so far. Queued is not yet received: only an ack proves that.
    pub fn queued(&self) -> usize {
        self.0.borrow().queued
    }

    /// Waits for the end. Do not await it in the handler, where the client's acks would wait behind it.
    pub async fn ended(&self) -> StreamEnd {
        let mut status = self.0.clone();
        let ended = status.wait_for(|status| status.end.is_some()).await;
        ended.ok().and_then(|status| status.end).unwrap_or(StreamEnd::Closed)
    }
}
