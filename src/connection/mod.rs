//! The actor: one task that joins a connection's transport, protocol, handler and queue.

mod call;
mod driver;
mod handle;
mod handler;
mod link;
mod read_ahead;
mod timer;

pub(crate) use call::{catching_panics, timed_out};
pub use handle::{Connection, Responder};
pub use handler::{Admission, Handler};

use crate::{
    error::{CloseCode, DisconnectReason},
    hub::{Hub, Registration},
    message::{ReplyTo, Request},
    queue::{Caller, SendQueue},
    sanctions::Refusal,
    transport::Socket,
};
use call::AtShutdown;
use driver::{Driver, HandlerIs};
use std::{future::poll_fn, mem, sync::Arc, task::Poll};
use tokio::task::JoinHandle;
use tracing::{Instrument, field};

/// Starts the actor of an admitted connection. The task ends when the socket is closed.
pub(crate) fn spawn<H: Handler>(
    handler: Arc<H>,
    socket: Box<dyn Socket>,
    registration: Registration,
    state: H::State,
) -> JoinHandle<DisconnectReason> {
    // No parent: the span of an HTTP request may hold its query string.
    let span = tracing::info_span!(parent: None, "connection", id = %registration.id, address = registration.address.map(field::display));
    let mut driver = Driver::new(
        socket,
        registration.hub.clone(),
        registration.queue.clone(),
        Some(registration.id),
    );
    let mut conn = Connection { registration, request: Request::default(), state };
    // A block that borrows what it captures holds it once; an `async fn` would hold its arguments twice.
    let actor = async move {
        let reason = serve(&*handler, &mut driver, &mut conn).await;
        until_socket_closes(&mut driver).await;
        reason
    };
    tokio::spawn(actor.instrument(span))
}

/// Tells a client that is upgraded already why it is not served.
pub(crate) async fn refuse(socket: Box<dyn Socket>, hub: &Hub, refusal: Refusal) {
    let queue = Arc::new(SendQueue::new(hub.context().clone()));
    queue.close(refusal.into());
    until_socket_closes(&mut Driver::new(socket, hub.clone(), queue, None)).await;
}

async fn serve<H: Handler>(
    handler: &H,
    driver: &mut Driver,
    conn: &mut Connection<H::State>,
) -> DisconnectReason {
    conn.hub().context().telemetry.opened();
    // Each call is made inside an `async` block, so that a panic before its first `await` is caught too.
    if let Err(error) =
        driver.supervise(async { handler.on_connect(conn).await }, AtShutdown::Cancel).await
    {
        let fatal = error.or_close_with(CloseCode::SETUP_FAILED);
        let _maybe_closed = conn.registration.queue.fail(fatal, ReplyTo::default(), Caller::Actor);
    }

    while let Some(request) = poll_fn(|cx| driver.poll(cx, HandlerIs::Free)).await {
        conn.request = request;
        let began = driver.timer.now;
        let call = match driver.protocol.check(&conn.request) {
            Ok(message) => driver.supervise(
                async { handler.on_checked_message(conn, message).await },
                AtShutdown::Cancel,
            ),
            Err(error) => {
                let _maybe_closed = conn.registration.queue.fail(
                    error,
                    mem::take(&mut conn.request).id().to_owned().into(),
                    Caller::Actor,
                );
                continue;
            }
        };
        if let Err(error) = call.await {
            let _maybe_closed =
                conn.registration.queue.fail(error, conn.request.reply_to(), Caller::Actor);
        }
        conn.request = Request::default();
        conn.hub().context().telemetry.metrics.handled(driver.timer.now - began);
    }

    let reason =
        driver.orders.ending.map_or(DisconnectReason::ConnectionLost, |(reason, _)| reason);
    conn.registration.log_out();
    driver.timer.tick();
    let hook = async {
        handler.on_disconnect(conn, reason).await;
        Ok(())
    };
    if let Err(fault) = driver.supervise(hook, AtShutdown::Finish).await {
        conn.hub().context().telemetry.cause(&fault);
    }
    reason
}

fn until_socket_closes(driver: &mut Driver) -> impl Future<Output = ()> {
    poll_fn(|cx| {
        let _never_ready = driver.poll(cx, HandlerIs::Busy);
        if driver.socket_is_closed() { Poll::Ready(()) } else { Poll::Pending }
    })
}
