//! What answers the HTTP requests that come to our own listener.

use super::{
    address::{client_address, set_peer},
    handshake::BadRequest,
    service::UpgradeService,
};
use crate::{hub::Hub, runtime::boxed::boxed, server::connection::Handler, wire::error::BoxError};
use http::{Request, Response, StatusCode};
use hyper::body::{Body, Incoming};
use std::{convert::Infallible, future::poll_fn, net::SocketAddr};
use tower_service::Service;

/// A tower service that hyper can serve, or one of the two below.
pub(in crate::server) trait App: Clone + Send + 'static {
    type Body: Body<Data: Send, Error: Into<BoxError>> + Send + 'static;

    fn answer(
        self,
        request: Request<Incoming>,
        peer: SocketAddr,
    ) -> impl Future<Output = Response<Self::Body>> + Send;
}

impl<S, B> App for S
where
    S: Service<Request<Incoming>, Response = Response<B>, Error = Infallible, Future: Send>,
    S: Clone + Send + 'static,
    B: Body<Data: Send, Error: Into<BoxError>> + Send + 'static,
{
    type Body = B;

    async fn answer(mut self, mut request: Request<Incoming>, peer: SocketAddr) -> Response<B> {
        set_peer(request.extensions_mut(), peer);
        let Ok(()) = poll_fn(|cx| self.poll_ready(cx)).await;
        let Ok(response) = self.call(request).await;
        response
    }
}

/// The WebSocket at `/ws`, and `others` for every other path.
pub(in crate::server) struct Routes<H, A> {
    pub upgrade: UpgradeService<H>,
    pub others: A,
}

impl<H: Handler, A: App<Body: From<String>>> App for Routes<H, A> {
    type Body = A::Body;

    async fn answer(self, request: Request<Incoming>, peer: SocketAddr) -> Response<A::Body> {
        if request.uri().path() != "/ws" {
            return boxed(|| self.others.answer(request, peer)).await;
        }
        self.upgrade.respond(&mut request.into_parts().0, Some(peer)).await.map(Into::into)
    }
}

impl<H, A: Clone> Clone for Routes<H, A> {
    fn clone(&self) -> Self {
        Self { upgrade: self.upgrade.clone(), others: self.others.clone() }
    }
}

/// Says where the WebSocket is.
#[derive(Clone)]
pub(in crate::server) struct NotFound(pub Hub);

impl App for NotFound {
    type Body = String;

    async fn answer(self, request: Request<Incoming>, peer: SocketAddr) -> Response<String> {
        let context = self.0.context();
        let address = client_address(peer, request.headers(), &context.config());
        let bad = BadRequest { status: StatusCode::NOT_FOUND, why: "The WebSocket is at /ws" };
        context.telemetry.refused_handshake(Some(address), &bad.error(), bad.why);
        bad.response()
    }
}
