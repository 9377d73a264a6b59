//! Requests that are answered beside the connection's other requests.

use super::{Connection, Responder, catching_panics, timed_out};
use crate::{
    error::{Error, ErrorCode},
    message::ServerMessage,
    queue::SendQueue,
};
use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};
use tracing::Instrument;

/// Nobody knows when a task will end, so this is a guess.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// Counts a task for as long as it lives.
struct Permit(Arc<SendQueue>);

impl<S> Connection<S> {
    /// Answers the message being handled from a task of its own, so that later messages need not wait.
    ///
    /// What `work` returns is the reply, or the error. It is guarded as `on_message` is: a panic or
    /// the `handler_timeout` gives 9001, and it runs in the request's span. It is not cancelled when
    /// the client leaves, and a shutdown waits for it. With `max_spawned_requests` running, this
    /// fails with 3004; on a server that paces, the next request waits for a slot instead.
    pub fn spawn<M: Into<ServerMessage>>(
        &self,
        work: impl Future<Output = Result<M, Error>> + Send + 'static,
    ) -> Result<(), Error> {
        let permit = Permit::take(&self.registration.queue)?;
        let responder = self.responder();
        let task = async move {
            answer(&permit.0, responder, async { work.await.map(Into::into) }).await;
            drop(permit);
        };
        tokio::spawn(task.instrument(self.call_span()));
        Ok(())
    }
}

async fn answer(
    queue: &SendQueue,
    responder: Responder,
    work: impl Future<Output = Result<ServerMessage, Error>>,
) {
    let mut work = Box::pin(catching_panics(work));
    let outcome = queue.context.clock.timeout(queue.config.handler_timeout, &mut work).await;
    // A destructor may panic too.
    _ = catch_unwind(AssertUnwindSafe(|| drop(work)));
    match outcome.unwrap_or_else(|_| Err(timed_out())) {
        Ok(reply) => _ = responder.reply(reply),
        Err(error) => _ = responder.fail(error),
    }
}

pub(super) fn too_many() -> Error {
    Error::new(ErrorCode::RATE_LIMITED)
        .with_message("Too many requests are running")
        .with_retry_after(RETRY_AFTER)
}

impl Permit {
    fn take(queue: &Arc<SendQueue>) -> Result<Self, Error> {
        // Only the connection's own handler adds to the count.
        if queue.spawned_requests.load(Relaxed) >= queue.config.max_spawned_requests {
            return Err(too_many());
        }
        queue.spawned_requests.fetch_add(1, Relaxed);
        Ok(Self(queue.clone()))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.spawned_requests.fetch_sub(1, Relaxed);
        self.0.wake();
    }
}
