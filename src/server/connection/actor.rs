//! The order of a handler's calls: connect, each request, disconnect.

use super::{
    Connection, Handler,
    driver::{AtShutdown, Driver},
};
use crate::{
    hub::{
        Registration,
        sanctions::Refusal,
        shared::{Caller, SharedConnection},
    },
    net::transport::Upgraded,
    runtime::{
        boxed::boxed,
        context::ServerContext,
        telemetry::{Origin, traces_calls},
        time::ClockReader,
    },
    wire::{
        error::{CloseCode, DisconnectReason, Error},
        message::{ReplyTo, Request},
    },
};
use std::{future::poll_fn, pin::pin, sync::Arc};
use tokio::task::JoinHandle;
use tracing::{Instrument, Span};

struct Actor<H: Handler> {
    handler: Arc<H>,
    driver: Driver,
    conn: Connection<H::State>,
}

/// Starts the actor of an admitted connection. The task ends when the socket is closed, or if there is none.
pub(crate) fn spawn<H: Handler>(
    handler: Arc<H>,
    stream: impl Future<Output = Option<Upgraded>> + Send + 'static,
    registration: Registration,
    state: H::State,
) -> JoinHandle<DisconnectReason> {
    // Read now, because the client may send before its actor starts.
    let clock = ClockReader::new(&registration.shared.context().clock);
    // Each stage's future is boxed while it runs, so that an idle connection has no room for any.
    let start = boxed(|| async move {
        let stream = stream.await?;
        let driver =
            Driver::new(stream, registration.shared.clone(), Some(registration.hub.clone()), clock);
        let conn = Connection { registration, request: Request::default(), state };
        Some(Actor { handler, driver, conn })
    });
    let life = async move {
        let Some(mut actor) = start.await else { return DisconnectReason::ConnectionLost };
        boxed(|| actor.connect()).await;
        loop {
            let Some(request) = poll_fn(|cx| actor.driver.poll_request(cx)).await else { break };
            actor.conn.request = request;
            boxed(|| actor.handle_batch()).await;
        }
        boxed(|| actor.disconnect()).await
    };
    tokio::spawn(life)
}

/// Tells a client that is upgraded already why it is not served.
pub(crate) async fn refuse(stream: Upgraded, shared: Arc<SharedConnection>, refusal: Refusal) {
    shared.refused(refusal.into());
    let clock = ClockReader::new(&shared.context().clock);
    let mut driver = Driver::new(stream, shared, None, clock);
    poll_fn(|cx| driver.poll_closed(cx)).await;
}

// Each call is made inside an `async` block, so that a panic before its first `await` is caught too.
impl<H: Handler> Actor<H> {
    async fn connect(&mut self) {
        let Self { handler, driver, conn } = self;
        conn.context().telemetry.opened(|| conn.origin());
        let span = conn.call_span();
        let hook = async { handler.on_connect(conn).await };
        if let Err(error) = run_hook(driver, hook.instrument(span), AtShutdown::Cancel).await {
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
            conn.learn_of_login(driver);
            match driver.check(&conn.request) {
                Ok(checked) => {
                    let outcome = {
                        let span = conn.call_span();
                        let call = async {
                            let message = checked.message(&conn.request);
                            if let Err(error) = handler.on_checked_message(conn, message).await {
                                conn.fail(error, conn.request.reply_to());
                            }
                        };
                        let mut call = pin!(Some(call));
                        poll_fn(|cx| {
                            span.in_scope(|| {
                                driver.poll_timed_call(cx, call.as_mut(), &mut stopwatch)
                            })
                        })
                        .await
                    };
                    if let Err(aborted) = outcome {
                        conn.fail(aborted.into(), conn.request.reply_to());
                    }
                }
                Err(error) => conn.fail(error, conn.request.reject_to()),
            }
            // Gone before the next is read, so that the buffer that it shares can be used again.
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
        conn.learn_of_login(driver);
        conn.registration.log_out();
        let span = conn.call_span();
        let hook = async {
            handler.on_disconnect(conn, reason).await;
            Ok(())
        };
        if let Err(fault) = run_hook(driver, hook.instrument(span), AtShutdown::Finish).await {
            conn.context().telemetry.cause(|| conn.origin(), &fault, &ReplyTo::default());
        }
        driver.await_responders();
        poll_fn(|cx| driver.poll_closed(cx)).await;
        reason
    }
}

async fn run_hook(
    driver: &mut Driver,
    hook: impl Future<Output = Result<(), Error>>,
    at_shutdown: AtShutdown,
) -> Result<(), Error> {
    let mut hook = pin!(Some(hook));
    let outcome = poll_fn(|cx| driver.poll_call(cx, hook.as_mut(), at_shutdown)).await;
    driver.tick();
    outcome?
}

impl<S> Connection<S> {
    fn context(&self) -> &ServerContext {
        self.registration.shared.context()
    }

    fn origin(&self) -> Origin {
        self.registration.shared.origin()
    }

    #[inline]
    fn learn_of_login(&mut self, driver: &mut Driver) {
        if let Some(session) = driver.session()
            && self.registration.session.as_ref().is_none_or(|known| !Arc::ptr_eq(known, session))
        {
            self.registration.session = Some(session.clone());
        }
    }

    #[inline(always)]
    pub(super) fn call_span(&self) -> Span {
        if traces_calls() { self.new_call_span() } else { Span::none() }
    }

    #[cold]
    fn new_call_span(&self) -> Span {
        let request = (self.request_type() != 0).then(|| (self.request_type(), self.request_id()));
        self.origin().call_span(request)
    }

    /// If the connection is closing, the error is only logged.
    #[cold]
    fn fail(&self, error: Error, to: ReplyTo) {
        _ = self.registration.shared.fail(error, to, Caller::Actor);
    }
}
