//! Requests that are answered beside the connection's other requests.

use super::{Connection, Responder, catching_panics, permit::Permit, timed_out};
use crate::{
    hub::shared::{SharedConnection, Task},
    wire::{error::Error, message::ServerMessage},
};
use std::panic::{AssertUnwindSafe, catch_unwind};
use tracing::Instrument;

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
        let permit = Permit::take(&self.registration.shared, Task::Request)?;
        let responder = self.responder();
        let task = async move {
            answer(&permit.shared, responder, async { work.await.map(Into::into) }).await;
            drop(permit);
        };
        tokio::spawn(task.instrument(self.call_span()));
        Ok(())
    }
}

async fn answer(
    shared: &SharedConnection,
    responder: Responder,
    work: impl Future<Output = Result<ServerMessage, Error>>,
) {
    let mut work = Box::pin(catching_panics(work));
    let outcome = shared.context().clock.timeout(shared.config().handler_timeout, &mut work).await;
    // A destructor may panic too.
    _ = catch_unwind(AssertUnwindSafe(|| drop(work)));
    match outcome.unwrap_or_else(|_| Err(timed_out())) {
        Ok(reply) => _ = responder.reply(reply),
        Err(error) => _ = responder.fail(error),
    }
}
