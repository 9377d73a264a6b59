//! The client's side of RFC 6455's opening handshake.

use crate::net::{
    headers::{SUBPROTOCOL, has_token, list, only_value},
    transport::{Socket, Upgraded},
};
use futures::future::{BoxFuture, MaybeDone, maybe_done};
use http::{
    HeaderMap, HeaderValue, Request, Response, StatusCode,
    header::{
        CONNECTION, RETRY_AFTER, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_EXTENSIONS, SEC_WEBSOCKET_KEY,
        SEC_WEBSOCKET_PROTOCOL, SEC_WEBSOCKET_VERSION, UPGRADE,
    },
    uri::PathAndQuery,
};
use hyper::{
    body::{Body, Incoming},
    client::conn::http1,
};
use hyper_util::rt::TokioIo;
use std::{
    fmt,
    future::poll_fn,
    pin::{Pin, pin},
    time::{Duration, SystemTime},
};
use tokio_tungstenite::tungstenite::handshake::{client::generate_key, derive_accept_key};

const MAX_HEAD_BYTES: usize = 32 * 1024;
const MAX_BODY_BYTES: usize = 8 * 1024;

/// hyper's side of the exchange, which gives the socket back after a 101.
type Exchange =
    MaybeDone<BoxFuture<'static, hyper::Result<http1::Parts<TokioIo<Box<dyn Socket>>>>>>;

/// Its text holds nothing of the request's, so it may be logged.
#[derive(Debug, thiserror::Error)]
pub(crate) enum HandshakeError {
    #[error("the handshake was answered with {}", .0.response.status())]
    Refused(Box<Refusal>),
    #[error("the answer to the handshake {0}")]
    Invalid(&'static str),
    #[error("the handshake failed: {0}")]
    Http(#[from] hyper::Error),
}

/// An answer other than 101.
pub(crate) struct Refusal {
    pub response: Response<Incoming>,
    exchange: Exchange,
}

/// Asks for `target` with `headers`, which must include `Host`. Returns the socket and the answer's headers.
pub(crate) async fn shake_hands(
    socket: Box<dyn Socket>,
    target: PathAndQuery,
    mut headers: HeaderMap,
) -> Result<(Upgraded, HeaderMap), HandshakeError> {
    let key = generate_key();
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
    headers.insert(SEC_WEBSOCKET_VERSION, HeaderValue::from_static("13"));
    headers.insert(SEC_WEBSOCKET_KEY, key.parse().expect("it is base64"));
    headers.insert(SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static(SUBPROTOCOL));
    let mut request = Request::new(String::new());
    (*request.uri_mut(), *request.headers_mut()) = (target.into(), headers);

    let mut builder = http1::Builder::new();
    builder.title_case_headers(true).max_buf_size(MAX_HEAD_BYTES);
    let (mut sender, connection) = builder.handshake(TokioIo::new(socket)).await?;
    let mut exchange: Exchange = maybe_done(Box::pin(connection.without_shutdown()));
    let response = beside(&mut exchange, sender.send_request(request)).await?;
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        return Err(HandshakeError::Refused(Box::new(Refusal { response, exchange })));
    }
    check_answer(response.headers(), &key).map_err(HandshakeError::Invalid)?;
    (&mut exchange).await;
    let parts = Pin::new(&mut exchange).take_output().expect("it has finished")?;
    let stream =
        Upgraded { socket: parts.io.into_inner(), early: parts.read_buf.into(), buffers_bytes: 0 };
    Ok((stream, response.into_parts().0.headers))
}

/// Waits for `work`, which gets on only while the exchange is polled.
async fn beside<T>(exchange: &mut Exchange, work: impl Future<Output = T>) -> T {
    let mut work = pin!(work);
    poll_fn(|cx| {
        _ = Pin::new(&mut *exchange).poll(cx);
        work.as_mut().poll(cx)
    })
    .await
}

fn check_answer(headers: &HeaderMap, key: &str) -> Result<(), &'static str> {
    let is_websocket =
        only_value(headers, UPGRADE).is_some_and(|to| to.eq_ignore_ascii_case(b"websocket"));
    if !is_websocket || !has_token(headers, CONNECTION, "upgrade") {
        Err("does not upgrade to a WebSocket")
    } else if only_value(headers, SEC_WEBSOCKET_ACCEPT)
        != Some(derive_accept_key(key.as_bytes()).as_bytes())
    {
        Err("has a wrong Sec-WebSocket-Accept")
    } else if list(headers, SEC_WEBSOCKET_EXTENSIONS).next().is_some() {
        Err("names an extension that was not offered")
    } else if headers.contains_key(SEC_WEBSOCKET_PROTOCOL)
        && only_value(headers, SEC_WEBSOCKET_PROTOCOL) != Some(SUBPROTOCOL.as_bytes())
    {
        Err("names a subprotocol that was not offered")
    } else {
        Ok(())
    }
}

impl Refusal {
    /// `Retry-After`, which is a number of seconds or a date.
    pub(crate) fn retry_after(&self) -> Option<Duration> {
        let text = self.response.headers().get(RETRY_AFTER)?.to_str().ok()?;
        match text.parse() {
            Ok(seconds) => Some(Duration::from_secs(seconds)),
            Err(_) => {
                let date = httpdate::parse_http_date(text).ok()?;
                Some(date.duration_since(SystemTime::now()).unwrap_or_default())
            }
        }
    }

    /// The start of the body, or as much as came before the exchange failed.
    pub(crate) async fn body(&mut self) -> Vec<u8> {
        let (mut bytes, mut body) = (Vec::new(), Pin::new(self.response.body_mut()));
        while bytes.len() < MAX_BODY_BYTES
            && let Some(Ok(frame)) =
                beside(&mut self.exchange, poll_fn(|cx| body.as_mut().poll_frame(cx))).await
        {
            bytes.extend(frame.into_data().unwrap_or_default());
        }
        bytes
    }
}

impl fmt::Debug for Refusal {
    /// Leaves out the headers, which may hold a cookie.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refusal").field("status", &self.response.status()).finish_non_exhaustive()
    }
}

/// What a fuzzer is shown of a handshake.
#[cfg(feature = "internals")]
#[derive(Debug)]
pub enum Answer {
    /// The WebSocket is open, and these bytes were read beyond the answer.
    Upgraded(Vec<u8>),
    /// The status, and the start of the body.
    Refused(u16, Vec<u8>),
    /// The answer was none that a client may accept.
    Failed,
}

/// Shakes hands on `socket`, and reads all of a refusal that the gateway or the client would.
#[cfg(feature = "internals")]
pub async fn try_handshake(socket: impl Socket) -> Answer {
    match shake_hands(Box::new(socket), PathAndQuery::from_static("/ws"), HeaderMap::new()).await {
        Ok((stream, _)) => Answer::Upgraded(stream.early),
        Err(HandshakeError::Refused(mut refusal)) => {
            std::hint::black_box(refusal.retry_after());
            Answer::Refused(refusal.response.status().as_u16(), refusal.body().await)
        }
        Err(_) => Answer::Failed,
    }
}
