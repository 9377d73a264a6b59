//! The ways in: a listener of our own, a tower service, or a stream that is upgraded already.

pub(crate) mod connection;
mod upgrade;

pub use upgrade::{listener::Listener, service::UpgradeService};

use crate::{config::Config, hub::Hub, server::connection::Handler, wire::error::DisconnectReason};
use http::{Request, Response};
use hyper::body::{Body, Incoming};
use std::{convert::Infallible, fmt, net::IpAddr, sync::Arc, time::Duration};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::watch,
    time::timeout,
};
use tower_service::Service;
use upgrade::app::{App, NotFound, Routes};

/// How long the disconnect hooks of the connections dropped at a shutdown's deadline are waited for.
const LAST_HOOKS: Duration = Duration::from_secs(1);

/// A handler with its configuration and its connections. Clones share them.
///
/// With the `metrics` feature, install the recorder before making one.
pub struct Server<H> {
    handler: Arc<H>,
    hub: Hub,
    stopped: watch::Sender<bool>,
}

impl<H: Handler> Server<H> {
    /// A server that has no way in yet.
    #[must_use]
    pub fn new(config: Config, handler: H) -> Self {
        Self::with_hub(Hub::new(config), handler)
    }

    /// Like [`new`](Self::new), with a hub that was made before the handler.
    #[must_use]
    pub fn with_hub(hub: Hub, handler: H) -> Self {
        Self { handler: Arc::new(handler), hub, stopped: watch::Sender::new(false) }
    }

    /// The handle for pushes, revocations and bans.
    pub fn hub(&self) -> &Hub {
        &self.hub
    }

    /// The upgrade as a tower service, to mount in a router.
    #[must_use]
    pub fn service(&self) -> UpgradeService<H> {
        UpgradeService { handler: self.handler.clone(), hub: self.hub.clone() }
    }

    /// Serves WebSockets at `/ws` until a [`shutdown`](Self::shutdown) is complete.
    pub async fn serve(&self, listener: impl Into<Listener>) {
        let others = NotFound(self.hub.clone());
        self.listen(listener.into(), Routes { upgrade: self.service(), others }).await;
    }

    /// Like [`serve`](Self::serve), and gives the requests for every other path to `others`, such as a router.
    ///
    /// They have the limits of [`serve_app`](Self::serve_app). A WebSocket's request does not pass through `others`.
    pub async fn serve_beside<S, B>(&self, listener: impl Into<Listener>, others: S)
    where
        S: Service<Request<Incoming>, Response = Response<B>, Error = Infallible, Future: Send>
            + Clone
            + Send
            + 'static,
        B: Body<Data: Send, Error: Into<Box<dyn std::error::Error + Send + Sync>>>
            + From<String>
            + Send
            + 'static,
    {
        self.listen(listener.into(), Routes { upgrade: self.service(), others }).await;
    }

    /// Like [`serve`](Self::serve), for a router that has [`service`](Self::service) among its routes.
    ///
    /// Each socket gets one HTTP/1.1 request. A route that takes longer than the `handshake_timeout`,
    /// and a second longer than the `handler_timeout`, is cancelled, logged and answered with 503.
    /// Give long or streaming routes to an HTTP server of your own.
    pub async fn serve_app<S, B>(&self, listener: impl Into<Listener>, app: S)
    where
        S: Service<Request<Incoming>, Response = Response<B>, Error = Infallible, Future: Send>
            + Clone
            + Send
            + 'static,
        B: Body<Data: Send, Error: Into<Box<dyn std::error::Error + Send + Sync>>> + Send + 'static,
    {
        self.listen(listener.into(), app).await;
    }

    async fn listen(&self, listener: Listener, app: impl App) {
        let mut stopped = self.stopped.subscribe();
        tokio::select! {
            _ = listener.run(app, &self.hub) => {}
            _ = stopped.wait_for(|stopped| *stopped) => {}
        }
    }

    /// Serves a stream on which the caller has done the WebSocket handshake, and says why it ended.
    ///
    /// [`Handler::admit`] is not called. A client that the limits or a ban refuse gets that as a fatal
    /// error. The connection runs in a task of its own, so dropping this future does not end it.
    pub async fn serve_upgraded(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        address: Option<IpAddr>,
        state: H::State,
    ) -> DisconnectReason {
        let stream = upgrade::upgraded::from_any(stream);
        match self.hub.register(address) {
            Ok(registration) => {
                let actor = connection::spawn(
                    self.handler.clone(),
                    async { Some(stream) },
                    registration,
                    state,
                );
                actor.await.unwrap_or(DisconnectReason::ConnectionLost)
            }
            Err(refusal) => {
                let reason = refusal.reason;
                Box::pin(connection::refuse(
                    stream,
                    self.hub.registry().new_connection(address),
                    refusal,
                ))
                .await;
                reason
            }
        }
    }

    /// Serves a socket from its HTTP request on, as if it came from 127.0.0.1.
    #[cfg(feature = "client")]
    pub(crate) fn serve_in_memory(&self, socket: impl crate::net::transport::Socket) {
        let peer = (std::net::Ipv4Addr::LOCALHOST, 0).into();
        let context = self.hub.context();
        let exchange =
            upgrade::exchange::Exchange::new(context.clone(), peer, context.clock.running_time());
        tokio::spawn(exchange.serve_http(socket, self.service()));
    }

    /// Refuses new clients, answers what the others have sent, tells them 9003 and close code 4006,
    /// and waits until all are gone.
    ///
    /// After the `shutdown_timeout`, the remaining sockets are dropped and their handlers' calls
    /// cancelled; their disconnect hooks are waited for one more second.
    pub async fn shutdown(&self) {
        self.hub.registry().start_shutdown();
        let context = self.hub.context();
        if context
            .clock
            .timeout(context.config().shutdown_timeout, self.hub.registry().emptied())
            .await
            .is_err()
        {
            tracing::warn!(
                connections = self.hub.counts().connections,
                "dropping the connections that have not closed"
            );
            self.hub.registry().abort_all();
            // Hooks that take longer go on by themselves.
            _ = timeout(LAST_HOOKS, self.hub.registry().emptied()).await;
        }
        self.stopped.send_replace(true);
    }
}

impl<H> Clone for Server<H> {
    fn clone(&self) -> Self {
        Self { handler: self.handler.clone(), hub: self.hub.clone(), stopped: self.stopped.clone() }
    }
}

impl<H> fmt::Debug for Server<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("hub", &self.hub).finish_non_exhaustive()
    }
}
