//! One socket's TLS handshake and its one HTTP request, until it is upgraded or answered.

use super::{
    app::App,
    handshake::{BadRequest, rest_response},
    head_gate::{HeadGate, Progress},
};
use crate::{
    net::transport::Socket,
    runtime::{boxed::boxed, context::ServerContext, time::RunningTime},
    wire::message::unavailable,
};
use http::{
    HeaderValue, Request, Response, StatusCode,
    header::{CONNECTION, UPGRADE},
};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use std::{
    convert::Infallible,
    future::poll_fn,
    net::{IpAddr, SocketAddr},
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::Poll,
    time::{Duration, SystemTime},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy, sink},
    net::TcpStream,
    time::{error::Elapsed, timeout},
};

const LOG_TARGET: &str = "sovereign_envelope::server::exchange";

/// The most that a request's line and headers may take.
const MAX_HEAD_BYTES: usize = 32 * 1024;
/// The few round trips of a handshake need no more after the server has stood still.
const GRACE_AFTER_PAUSE: Duration = Duration::from_secs(3);
/// Input is discarded for this long after an answer, because closing over it would reset the answer.
const LINGER: Duration = Duration::from_secs(1);
const LINGER_BYTES: u64 = 1024 * 1024;

pub(in crate::server) struct Exchange {
    context: Arc<ServerContext>,
    peer: SocketAddr,
    /// For TLS and the request's head.
    deadline: RunningTime,
}

impl Exchange {
    pub(in crate::server) fn new(
        context: Arc<ServerContext>,
        peer: SocketAddr,
        accepted: RunningTime,
    ) -> Self {
        Self { deadline: accepted + context.config().handshake_timeout, context, peer }
    }

    pub(in crate::server) async fn serve_plain(self, stream: TcpStream, app: impl App) {
        // Until then a silent socket costs no buffer.
        if let Ok(Ok(())) = self.in_time(poll_fn(|cx| stream.poll_read_ready(cx))).await {
            boxed(|| self.serve_http(stream, app)).await;
        }
    }

    #[cfg(feature = "tls")]
    pub(in crate::server) async fn serve_tls(
        self,
        stream: TcpStream,
        tls: crate::net::tls::Tls,
        app: impl App,
    ) {
        let mut first = [0];
        // A probe that only connects is no failed handshake.
        let Ok(Ok(1)) = self.in_time(stream.peek(&mut first)).await else { return };
        // A TLS record starts with 0x16, and an HTTP request with its method.
        if first[0].is_ascii_uppercase() {
            let why = "This port speaks TLS: use wss:// or https://";
            self.context.telemetry.failed_tls_handshake(self.address(), &"plain HTTP");
            return self.refuse(stream, BadRequest { status: StatusCode::BAD_REQUEST, why }).await;
        }
        // A TLS handshake writes several times in a row. Without this it is only slower.
        _ = stream.set_nodelay(true);
        match self.in_time(Box::pin(tls.acceptor().accept(stream))).await {
            Ok(Ok(stream)) => boxed(|| self.serve_http(stream, app)).await,
            Ok(Err(cause)) => self.context.telemetry.failed_tls_handshake(self.address(), &cause),
            Err(late) => self.context.telemetry.failed_tls_handshake(self.address(), &late),
        }
    }

    pub(in crate::server) async fn serve_http(self, stream: impl Socket, app: impl App) {
        let (progress, peer) = (Arc::new(Progress::default()), self.peer);
        let gate = HeadGate { stream, progress: progress.clone() };
        let reported = progress.clone();
        let service = service_fn(move |request| {
            reported.head_read.store(true, Relaxed);
            route(app.clone(), request, peer, reported.clone())
        });
        let mut connection = http1::Builder::new()
            .half_close(true)
            .max_header_size(MAX_HEAD_BYTES)
            .max_buf_size(2 * MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(gate), service)
            .with_upgrades();

        let head = poll_fn(|cx| match Pin::new(&mut connection).poll(cx) {
            Poll::Pending if progress.head_read.load(Relaxed) => Poll::Ready(None),
            finished => finished.map(Some),
        });
        let Ok(finished) = self.in_time(head).await else { return };
        let outcome = match finished {
            Some(outcome) => Ok(outcome),
            None => self.context.clock.timeout(self.route_time(), &mut connection).await,
        };
        // An upgraded socket has gone on to its actor.
        let Some(parts) = connection.into_parts() else { return };
        let stream = parts.io.into_inner().stream;
        match outcome {
            Ok(Ok(())) => linger(stream).await,
            Ok(Err(failure)) if failure.is_parse() && !progress.head_read.load(Relaxed) => {
                self.refuse(stream, unreadable(&failure)).await;
            }
            Ok(Err(failure)) => {
                tracing::debug!(target: LOG_TARGET, %peer, %failure, "HTTP exchange failed")
            }
            Err(_) if progress.route_answered.load(Relaxed) => {
                self.warn("cut an answer that took too long to send")
            }
            Err(_) => {
                self.warn("a route did not answer in time and was cancelled");
                answer(stream, rest_response(&unavailable("The request took too long", None)))
                    .await;
            }
        }
    }

    fn in_time<F: Future>(&self, work: F) -> impl Future<Output = Result<F::Output, Elapsed>> {
        let time_left = || self.deadline - self.context.clock.running_time();
        self.context.clock.timeout_with_grace(time_left, GRACE_AFTER_PAUSE, work)
    }

    /// A little longer than the admit hook may take, so that its own timeout is the one reported.
    fn route_time(&self) -> Duration {
        let config = &self.context.config();
        config.handshake_timeout.max(config.handler_timeout + Duration::from_secs(1))
    }

    async fn refuse(&self, stream: impl Socket, bad: BadRequest) {
        self.context.telemetry.refused_handshake(Some(self.address()), &bad.error(), bad.why);
        answer(stream, bad.response()).await;
    }

    fn warn(&self, what: &str) {
        self.context.telemetry.trouble(Some(self.address()), &what);
    }

    fn address(&self) -> IpAddr {
        self.peer.ip().to_canonical()
    }
}

async fn route<A: App>(
    app: A,
    request: Request<Incoming>,
    peer: SocketAddr,
    progress: Arc<Progress>,
) -> Result<Response<A::Body>, Infallible> {
    let mut response = app.answer(request, peer).await;
    progress.route_answered.store(true, Relaxed);
    // One request for each socket, so that the deadlines bound the socket's life.
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        let options =
            if response.headers().contains_key(UPGRADE) { "upgrade, close" } else { "close" };
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static(options));
    }
    Ok(response)
}

fn unreadable(failure: &hyper::Error) -> BadRequest {
    if failure.is_parse_too_large() {
        let why = "The request's head is over 32 KiB or 100 headers";
        BadRequest { status: StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, why }
    } else {
        BadRequest { status: StatusCode::BAD_REQUEST, why: "This is not an HTTP/1.1 request" }
    }
}

/// Writes a response without hyper, which has given up on the exchange.
async fn answer(mut stream: impl Socket, response: Response<String>) {
    let (date, length) = (httpdate::fmt_http_date(SystemTime::now()), response.body().len());
    let mut text = format!(
        "HTTP/1.1 {}\r\ndate: {date}\r\nconnection: close\r\ncontent-length: {length}\r\n",
        response.status()
    );
    for (name, value) in response.headers() {
        text += &format!("{name}: {}\r\n", value.to_str().unwrap_or_default());
    }
    text += &format!("\r\n{}", response.body());
    let write = async {
        stream.write_all(text.as_bytes()).await?;
        stream.shutdown().await
    };
    if let Ok(Ok(())) = timeout(LINGER, write).await {
        linger(stream).await;
    }
}

async fn linger(stream: impl Socket) {
    _ = timeout(LINGER, copy(&mut stream.take(LINGER_BYTES), &mut sink())).await;
}
