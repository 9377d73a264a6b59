//! How a client connects, and what it makes of a refusal.

use super::{
    Client, ClientError, ClientOptions,
    error::Hindrance,
    task::{self, WebSocket},
};
use crate::{
    net::{
        dial::{Dialler, HandshakeError, Refusal, Url, shake_hands},
        transport::Socket,
    },
    wire::{
        error::{BoxError, Error, catalog::Retry},
        proto,
    },
};
use http::{HeaderMap, HeaderName, header::HOST};
use std::time::Duration;
use tokio::time::timeout;
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::protocol::{Role, WebSocketConfig},
};

/// tungstenite's default of 128 KiB is dear for a program with thousands of clients.
const READ_BUFFER_BYTES: usize = 4 * 1024;
/// How long the body of a refusal is waited for.
const BODY_TIME: Duration = Duration::from_secs(5);

impl ClientOptions {
    /// Connects to a `ws://` or `wss://` URL.
    pub async fn connect(self, url: &str) -> Result<Client, ClientError> {
        Ok(task::start(self.dial(url).await?, &self))
    }

    pub(super) async fn dial(&self, url: &str) -> Result<WebSocket, ClientError> {
        let (dialler, limit) = (Dialler::new(url.parse::<Url>().map_err(mistake)?), self.timeout);
        let connecting = async {
            let socket = dialler.dial(self.roots.clone(), |tcp| tcp.set_nodelay(true)).await;
            self.open(socket.map_err(failed)?, &dialler.url).await
        };
        timeout(limit, connecting).await.unwrap_or(Err(ClientError::Timeout))
    }

    pub(super) async fn open(
        &self,
        socket: Box<dyn Socket>,
        url: &Url,
    ) -> Result<WebSocket, ClientError> {
        let mut headers = HeaderMap::new();
        for (name, value) in &self.headers {
            headers.append(
                HeaderName::try_from(name).map_err(mistake)?,
                value.parse::<http::HeaderValue>().map_err(mistake)?,
            );
        }
        headers.entry(HOST).or_insert(url.authority.clone());
        let stream = match shake_hands(socket, url.target.clone(), headers).await {
            Ok((stream, _)) => stream,
            Err(HandshakeError::Refused(refusal)) => return Err(refused(*refusal).await),
            Err(failure) => return Err(failed(failure.to_string())),
        };
        let config = Some(WebSocketConfig::default().read_buffer_size(READ_BUFFER_BYTES));
        let socket =
            WebSocketStream::from_partially_read(stream.socket, stream.early, Role::Client, config);
        Ok(socket.await)
    }
}

fn failed(cause: impl Into<BoxError>) -> ClientError {
    ClientError::Connect(cause.into())
}

/// The caller's own, which no waiting mends.
fn mistake(cause: impl ToString) -> ClientError {
    failed(Hindrance { text: cause.to_string(), retry: Retry::Never, retry_after: None })
}

async fn refused(mut refusal: Refusal) -> ClientError {
    let body = timeout(BODY_TIME, refusal.body()).await.unwrap_or_default();
    let body: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
    let Some(code) = body["error"]["code"].as_i64().and_then(|code| code.try_into().ok()) else {
        let status = refusal.response.status();
        let may_pass = status.is_server_error() || matches!(status.as_u16(), 408 | 429);
        return failed(Hindrance {
            text: format!("the server answered {status}"),
            retry: if may_pass { Retry::WithBackoff } else { Retry::Never },
            retry_after: refusal.retry_after(),
        });
    };
    let message = body["error"]["message"].as_str().unwrap_or_default().into();
    let error = Error::from_wire(proto::Error { code, message, ..Default::default() });
    ClientError::Server(match refusal.retry_after() {
        Some(wait) => error.with_retry_after(wait),
        None => error,
    })
}
