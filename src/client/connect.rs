//! The client's side of the handshake.

use super::{Client, ClientError, ClientOptions, task};
use crate::{
    error::{BoxError, Error},
    proto,
    tls::TlsRoots,
    transport::Socket,
};
use http::{Response, Uri, header::RETRY_AFTER};
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::TlsConnector;
use tokio_tungstenite::{
    client_async_with_config,
    tungstenite::{self, ClientRequestBuilder, protocol::WebSocketConfig},
};

/// tungstenite's default of 128 KiB is dear for a program with thousands of clients.
const READ_BUFFER_BYTES: usize = 4 * 1024;

impl ClientOptions {
    /// Connects to a `ws://` or `wss://` URL.
    pub async fn connect(self, url: &str) -> Result<Client, ClientError> {
        let url: Uri = url.parse().map_err(|why| ClientError::Connect(Box::new(why)))?;
        let limit = self.timeout;
        let connecting = async {
            let socket = self.dial(&url).await.map_err(ClientError::Connect)?;
            self.open(socket, url).await
        };
        timeout(limit, connecting).await.unwrap_or(Err(ClientError::Timeout))
    }

    pub(crate) async fn open(
        self,
        socket: Box<dyn Socket>,
        url: Uri,
    ) -> Result<Client, ClientError> {
        let mut request = ClientRequestBuilder::new(url).with_sub_protocol("sovereign.v1");
        for (name, value) in &self.headers {
            request = request.with_header(name, value);
        }
        let config = WebSocketConfig::default().read_buffer_size(READ_BUFFER_BYTES);
        match client_async_with_config(request, socket, Some(config)).await {
            Ok((socket, _)) => Ok(task::start(socket, &self)),
            Err(tungstenite::Error::Http(response)) => Err(refusal(&response)),
            Err(failure) => Err(ClientError::Connect(failure.into())),
        }
    }

    async fn dial(&self, url: &Uri) -> Result<Box<dyn Socket>, BoxError> {
        let (is_secure, default_port) = match url.scheme_str() {
            Some("ws") => (false, 80),
            Some("wss") => (true, 443),
            _ => return Err("the URL must start with ws:// or wss://".into()),
        };
        let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
        let tcp = TcpStream::connect((host, url.port_u16().unwrap_or(default_port))).await?;
        tcp.set_nodelay(true)?;
        if !is_secure {
            return Ok(Box::new(tcp));
        }
        let roots = self.roots.clone().unwrap_or_else(TlsRoots::system);
        let connector = TlsConnector::from(roots.client_config());
        Ok(Box::new(connector.connect(host.to_owned().try_into()?, tcp).await?))
    }
}

fn refusal(response: &Response<Option<Vec<u8>>>) -> ClientError {
    let body = response.body().as_deref().unwrap_or_default();
    let body: serde_json::Value = serde_json::from_slice(body).unwrap_or_default();
    let Some(code) = body["error"]["code"].as_i64().and_then(|code| code.try_into().ok()) else {
        return ClientError::Connect(format!("the server answered {}", response.status()).into());
    };
    let seconds =
        response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
    ClientError::Server(Error::from_wire(proto::Error {
        code,
        message: body["error"]["message"].as_str().unwrap_or_default().into(),
        fatal: false,
        retry_after_ms: seconds.unwrap_or(0u32).saturating_mul(1000),
    }))
}
