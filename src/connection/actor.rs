//! The order of a handler's calls: connect, each request, disconnect.

use super::{
    Connection, Handler,
    driver::{AtShutdown, Driver},
};
use crate::{
    context::ServerContext,
    error::{CloseCode, DisconnectReason, Error},
    hub::Registration,
    message::{ReplyTo, Request},
    queue::{Caller, SendQueue},
    sanctions::Refusal,
    transport::Upgraded,
};
use std::{future::poll_fn, pin::pin, sync::Arc};
use tokio::task::JoinHandle;
use tracing::{Instrument, field};

struct Actor<H: Handler> {
    handler: Arc<H>,
    driver: Driver,
    conn: Connection<H::State>,
}

/// Starts the actor of an admitted connection. The task ends when the socket is closed.
pub(crate) fn spawn<H: Handler>(
    handler: Arc<H>,
    stream: Upgraded,
    registration: Registration,
    state: H::State,
) -> JoinHandle<DisconnectReason> {
    let Registration { id, address, queue, .. } = &registration;
    // No parent: the span of an HTTP request may hold its query string.
    let span =
        tracing::info_span!(parent: None, "connection", %id, address = address.map(field::display));
    let driver = Driver::new(stream, queue.clone(), Some(&registration));
    let conn = Connection { registration, request: Request::default(), state };
    let mut actor = Actor { handler, driver, conn };
    // The handler's futures are boxed while they run, so that an idle connection has no room for them.
    let life = async move {
        Box::pin(actor.connect()).await;
        loop {
            let Some(request) = poll_fn(|cx| actor.driver.poll_request(cx)).await else { break };
            actor.conn.request = request;
            Box::pin(actor.handle_batch()).await;
        }
        Box::pin(actor.disconnect()).await
    };
    tokio::spawn(life.instrument(span))
}

/// Tells a client that is upgraded already why it is not served.
pub(crate) async fn refuse(stream: Upgraded, context: Arc<ServerContext>, refusal: Refusal) {
    let queue = Arc::new(SendQueue::new(context));
    queue.close(refusal.into());
    let mut driver = Driver::new(stream, queue, None);
    poll_fn(|cx| driver.poll_closed(cx)).await;
}

// Each call is made inside an `async` block, so that a panic before its first `await` is caught too.
impl<H: Handler> Actor<H> {
    async fn connect(&mut self) {
        let Self { handler, driver, conn } = self;
        conn.context().telemetry.opened();
        let hook = async { handler.on_connect(conn).await };
        if let Err(error) = run_hook(driver, hook, AtShutdown::Cancel).await {
            conn.fail(error.or_close_with(CloseCode::SETUP_FAILED), ReplyTo::default());
        }
    }

    /// Handles `conn.request`, and those behind it for as long as none has to be waited for.
    ///
    /// This is all that a message costs beyond `Driver::next_request` and the handler's own work.
    async fn handle_batch(&mut self) {
        let Self { handler, driver, conn } = self;
        let mut stopwatch = driver.start_stopwatch();
        loop {
            match driver.protocol.check(&conn.request) {
                Ok(message) => {
                    let outcome = {
                        let call = async { handler.on_checked_message(conn, message).await };
                        let mut call = pin!(Some(call));
                        poll_fn(|cx| driver.poll_timed_call(cx, call.as_mut(), &mut stopwatch))
                            .await
                    };
                    if let Err(error) = outcome {
                        conn.fail(error, conn.request.reply_to());
                    }
                }
                Err(error) => conn.fail(error, conn.request.id().to_owned().into()),
            }
            conn.request = Request::default();
            match driver.next_request() {
                Some(request) => conn.request = request,
                None => break,
            }
        }
        driver.finish_calls(&mut stopwatch);
    }

    async fn disconnect(&mut self) -> DisconnectReason {
        let Self { handler, driver, conn } = self;
        let reason = driver.disconnect_reason().unwrap_or(DisconnectReason::ConnectionLost);
        conn.registration.log_out();
        let hook = async {
            handler.on_disconnect(conn, reason).await;
            Ok(())
        };
        if let Err(fault) = run_hook(driver, hook, AtShutdown::Finish).await {
            conn.context().telemetry.cause(&fault);
        }
        poll_fn(|cx| driver.poll_closed(cx)).await;
        reason
    }
}

async fn run_hook(
    driver: &mut Driver,
    hook: impl Future<Output = Result<(), Error>>,
    at_shutdown: AtShutdown,
) -> Result<(), Error> {
    driver.tick();
    let mut hook = pin!(Some(hook));
    let outcome = poll_fn(|cx| driver.poll_call(cx, hook.as_mut(), at_shutdown)).await;
    driver.tick();
    outcome
}

impl<S> Connection<S> {
    fn context(&self) -> &ServerContext {
        &self.registration.queue.context
    }

    /// If the connection is closing, the error is only logged.
    fn fail(&self, error: Error, to: ReplyTo) {
        _ = self.registration.queue.fail(error, to, Caller::Actor);
    }
}
