//! The upgrade, as a tower service.

use super::{
    address::{client_address, peer},
    handshake::{self, BadRequest, refuse, rest_response},
    upgraded,
};
use crate::{
    config::Config,
    hub::{Hub, Registration, sanctions::Refusal},
    net::transport::Upgraded,
    runtime::{boxed::boxed, context::ServerContext},
    server::connection::{self, Admission, Handler, catching_panics, timed_out},
    wire::error::Error,
};
use futures::future::BoxFuture;
use http::{Request, Response, StatusCode, request::Parts};
use hyper::upgrade::OnUpgrade;
use std::{
    convert::Infallible,
    fmt,
    net::SocketAddr,
    sync::{Arc, Once, OnceLock},
    task::{Context, Poll},
};

const LOG_TARGET: &str = "sovereign_envelope::server::service";

/// Upgrades requests to WebSockets, whatever their path. Made by [`Server::service`](crate::Server::service).
///
/// It takes the peer's address from axum's `ConnectInfo<SocketAddr>` or from a plain `SocketAddr`
/// among the request's extensions. Without one, nothing is banned or capped by address.
pub struct UpgradeService<H> {
    pub(in crate::server) handler: Arc<H>,
    pub(in crate::server) hub: Hub,
}

impl<H: Handler, B> tower_service::Service<Request<B>> for UpgradeService<H> {
    type Response = Response<String>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (service, (mut request, _)) = (self.clone(), request.into_parts());
        let peer = peer(&request.extensions);
        boxed(|| async move { Ok(service.respond(&mut request, peer).await) })
    }
}

impl<H: Handler> UpgradeService<H> {
    pub(super) async fn respond(
        &self,
        request: &mut Parts,
        peer: Option<SocketAddr>,
    ) -> Response<String> {
        let context = self.hub.context();
        let config = context.config();
        let address = peer.map(|peer| client_address(peer, &request.headers, &config));
        let (switching, upgrade) = match check(request, &config) {
            Ok(accepted) => accepted,
            Err(bad) => {
                context.telemetry.refused_handshake(address, &bad.error(), bad.why);
                return bad.response();
            }
        };
        let admission = Admission {
            address,
            uri: &request.uri,
            headers: &request.headers,
            is_from_trusted_proxy: peer
                .is_some_and(|peer| config.is_trusted_proxy(peer.ip().to_canonical())),
            answer_headers: OnceLock::new(),
        };
        let mut response = match self.admit(&admission, &config).await {
            Ok((registration, state)) => {
                let stream = upgraded_in_time(upgrade, context.clone());
                connection::spawn(self.handler.clone(), stream, registration, state);
                switching
            }
            Err(error) => rest_response(&error),
        };
        if let Some(headers) = admission.answer_headers.into_inner() {
            response.headers_mut().extend(headers);
        }
        response
    }

    async fn admit(
        &self,
        admission: &Admission<'_>,
        config: &Config,
    ) -> Result<(Registration, H::State), Error> {
        let address = admission.address;
        let Self { hub, handler } = self;
        let ServerContext { clock, telemetry, .. } = &**hub.context();
        if address.is_none() {
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                tracing::warn!(target: LOG_TARGET, "requests carry no peer address, so none is banned or capped")
            });
        }
        let registration = hub.register(address).map_err(|Refusal { error, .. }| {
            telemetry.refused_handshake(address, &error, error.message());
            error
        })?;
        let mut state = H::State::default();
        let hook = catching_panics(async { handler.admit(admission, &mut state).await });
        if let Err(error) =
            clock.timeout(config.handler_timeout, hook).await.unwrap_or_else(|_| Err(timed_out()))
        {
            // The hook's text stays out of the log, because it may quote a token.
            telemetry.refused_handshake(address, &error, "the relay's admit hook");
            return Err(error);
        }
        Ok((registration, state))
    }
}

fn check(
    request: &mut Parts,
    config: &Config,
) -> Result<(Response<String>, OnUpgrade), BadRequest> {
    let switching = handshake::accept(request, config)?;
    match request.extensions.remove() {
        Some(upgrade) => Ok((switching, upgrade)),
        None => refuse(StatusCode::UPGRADE_REQUIRED, "This connection cannot be upgraded"),
    }
}

async fn upgraded_in_time(upgrade: OnUpgrade, context: Arc<ServerContext>) -> Option<Upgraded> {
    let outcome = context.clock.timeout(context.config().handshake_timeout, upgrade).await;
    Some(upgraded::from_hyper(outcome.ok()?.ok()?))
}

impl<H> Clone for UpgradeService<H> {
    fn clone(&self) -> Self {
        Self { handler: self.handler.clone(), hub: self.hub.clone() }
    }
}

impl<H> fmt::Debug for UpgradeService<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UpgradeService").finish_non_exhaustive()
    }
}

/// Needs the `axum` feature.
#[cfg(feature = "axum")]
impl axum::response::IntoResponse for Error {
    /// The catalog's HTTP status, the JSON body and `Retry-After`. The cause goes to the log.
    fn into_response(self) -> axum::response::Response {
        use crate::runtime::telemetry::{LogBudget, log_cause};
        static BUDGET: std::sync::LazyLock<LogBudget> = std::sync::LazyLock::new(LogBudget::new);
        log_cause(tracing::Span::none, &self, &Default::default(), &BUDGET);
        rest_response(&self).map(Into::into)
    }
}
