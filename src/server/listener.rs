//! Accepts sockets and speaks HTTP on them until they are upgraded.

use super::address::set_peer;
use crate::{error::BoxError, hub::Hub, telemetry::LogBudget, transport::Socket};
use http::{HeaderValue, Request, Response, StatusCode, header::CONNECTION};
use hyper::{
    body::{Body, Incoming},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use std::{convert::Infallible, future::poll_fn, io, net::SocketAddr, time::Duration};
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::sleep,
};
use tower_service::Service;

/// The most that a request's line and headers may take.
const MAX_HEAD_BYTES: usize = 32 * 1024;
/// The few round trips of a handshake need no more after the server has stood still.
const GRACE_AFTER_PAUSE: Duration = Duration::from_secs(3);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// A bound TCP listener, with or without TLS. A `TcpListener` converts into it.
#[derive(Debug)]
pub struct Listener {
    tcp: TcpListener,
    #[cfg(feature = "tls")]
    tls: Option<super::Tls>,
}

/// A tower service that hyper can serve.
pub(super) trait App: Clone + Send + 'static {
    type Body: Body<Data: Send, Error: Into<BoxError>> + Send + 'static;

    fn answer(
        self,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<Self::Body>, Infallible>> + Send;
}

impl<S, B> App for S
where
    S: Service<Request<Incoming>, Response = Response<B>, Error = Infallible, Future: Send>,
    S: Clone + Send + 'static,
    B: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    type Body = B;

    async fn answer(mut self, request: Request<Incoming>) -> Result<Response<B>, Infallible> {
        poll_fn(|cx| self.poll_ready(cx)).await?;
        self.call(request).await
    }
}

impl From<TcpListener> for Listener {
    fn from(tcp: TcpListener) -> Self {
        Self {
            tcp,
            #[cfg(feature = "tls")]
            tls: None,
        }
    }
}

impl Listener {
    /// A listener that speaks TLS.
    #[cfg(feature = "tls")]
    pub fn with_tls(tcp: TcpListener, tls: super::Tls) -> Self {
        Self { tcp, tls: Some(tls) }
    }

    /// Serves `app` until the future is dropped, which also drops the sockets not yet upgraded.
    pub(super) async fn run(self, app: impl App, hub: &Hub) -> Infallible {
        let config = &hub.context().config;
        let (mut handshakes, log) = (JoinSet::new(), LogBudget::new());
        loop {
            let accepted = tokio::select! {
                biased;
                Some(_) = handshakes.join_next() => continue,
                accepted = self.tcp.accept(), if handshakes.len() < config.max_handshakes => accepted,
            };
            match accepted {
                Ok((stream, peer)) => {
                    let (greeting, context) =
                        (self.greet(stream, peer, app.clone()), hub.context().clone());
                    let monitor = hub.keep_monitoring();
                    handshakes.spawn(async move {
                        let limit = context.config.handshake_timeout;
                        _ = context
                            .clock
                            .timeout_with_grace(limit, GRACE_AFTER_PAUSE, greeting)
                            .await;
                        drop(monitor);
                    });
                }
                Err(gone)
                    if matches!(
                        gone.kind(),
                        io::ErrorKind::ConnectionAborted | io::ErrorKind::ConnectionReset
                    ) => {}
                // Most likely out of file descriptors. The socket stays in the backlog, so do not spin.
                Err(failure) => {
                    if let Some(skipped) = log.spend() {
                        tracing::warn!(%failure, skipped, "cannot accept a connection; trying again");
                    }
                    sleep(ACCEPT_RETRY).await;
                }
            }
        }
    }

    fn greet<A: App>(
        &self,
        stream: TcpStream,
        peer: SocketAddr,
        app: A,
    ) -> impl Future<Output = ()> + use<A> {
        // For the handshake. Without it, that is only slower.
        _ = stream.set_nodelay(true);
        #[cfg(feature = "tls")]
        let acceptor = self.tls.as_ref().map(super::Tls::acceptor);
        async move {
            #[cfg(feature = "tls")]
            if let Some(acceptor) = acceptor {
                return match acceptor.accept(stream).await {
                    Ok(stream) => answer_request(stream, peer, app).await,
                    Err(failure) => tracing::debug!(%peer, %failure, "TLS handshake failed"),
                };
            }
            answer_request(stream, peer, app).await;
        }
    }
}

async fn answer_request(stream: impl Socket, peer: SocketAddr, app: impl App) {
    let service = service_fn(move |mut request: Request<Incoming>| {
        set_peer(request.extensions_mut(), peer);
        let answer = app.clone().answer(request);
        async move {
            let mut response = answer.await?;
            // One request per socket, so that the handshake deadline bounds the socket's life.
            if response.status() != StatusCode::SWITCHING_PROTOCOLS {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(response)
        }
    });
    let connection = http1::Builder::new()
        .max_buf_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    if let Err(failure) = connection.with_upgrades().await {
        tracing::debug!(%peer, %failure, "HTTP exchange failed");
    }
}
