//! Where the relay is, and the handshake with it.

use super::{
    frames::Decoder,
    socket::{Socket, Stream},
};
use crate::programs::Failure;
use crate::{Admission, TlsRoots, tune_socket};
use http::{
    HeaderName, StatusCode, Uri,
    header::{AUTHORIZATION, COOKIE, ORIGIN, RETRY_AFTER, SEC_WEBSOCKET_ACCEPT},
};
use std::{io, path::Path, time::Duration};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};
use tokio_rustls::{TlsConnector, rustls::pki_types::ServerName};
use tokio_tungstenite::tungstenite::handshake::{
    client::{Response, generate_key},
    derive_accept_key,
    machine::TryParse,
};

const PASSED_ON: [HeaderName; 3] = [ORIGIN, AUTHORIZATION, COOKIE];
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ANSWER_BYTES: usize = 32 * 1024;

pub struct Upstream {
    /// How long it may answer nothing.
    pub timeout: Duration,
    url: Uri,
    host: String,
    port: u16,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    max_envelope_bytes: usize,
}

/// Its text holds nothing of the request's, so it may be logged.
#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error("the upstream answered the handshake with {status}")]
    Refused { status: StatusCode, retry_after: Option<Duration> },
    #[error("cannot reach the upstream: {0}")]
    Unreachable(io::Error),
}

impl Upstream {
    pub fn new(
        url: &str,
        ca_file: Option<&Path>,
        timeout: Duration,
        max_envelope_bytes: usize,
    ) -> Result<Self, Failure> {
        // The URL is not quoted, because its query may hold a token.
        let bad_url =
            "--upstream must be a URL such as ws://127.0.0.1:8081/ws or wss://relay.example/ws";
        let url: Uri = url.trim().parse().map_err(|_| bad_url)?;
        let authority = url.authority().ok_or(bad_url)?;
        let host = authority.host().trim_matches(['[', ']']).to_owned();
        // This also refuses a user name, and a port that is out of range.
        if host.is_empty()
            || authority.as_str().contains('@')
            || (authority.port().is_none() && authority.as_str() != authority.host())
        {
            return Err(bad_url.into());
        }
        let (default_port, tls) =
            match (url.scheme_str().map(str::to_lowercase).as_deref(), ca_file) {
                (Some("ws"), None) => (80, None),
                (Some("ws"), Some(_)) => return Err("--upstream-ca needs a wss:// upstream".into()),
                (Some("wss"), _) => {
                    let roots = match ca_file {
                        Some(file) => TlsRoots::from_pem_file(file)?,
                        None => TlsRoots::system(),
                    };
                    let name = host.clone().try_into().map_err(|_| bad_url)?;
                    (443, Some((roots.client_config().into(), name)))
                }
                _ => return Err(bad_url.into()),
            };
        Ok(Self {
            timeout,
            port: url.port_u16().unwrap_or(default_port),
            url,
            host,
            tls,
            max_envelope_bytes,
        })
    }

    /// Opens a WebSocket on behalf of `client`, or of nobody.
    pub async fn connect(&self, client: Option<&Admission<'_>>) -> Result<Socket, ConnectError> {
        let key = generate_key();
        let exchange = async {
            let mut stream = self.dial().await?;
            stream.write_all(&self.request(&key, client)).await?;
            stream.flush().await?;
            let mut decoder = Decoder::new(self.max_envelope_bytes);
            let answer = read_answer(&mut stream, &mut decoder).await?;
            Ok((answer, Socket::new(stream, decoder)))
        };
        let outcome = timeout(CONNECT_TIMEOUT.min(self.timeout), exchange).await;
        let (answer, socket) =
            outcome.unwrap_or_else(|late| Err(late.into())).map_err(ConnectError::Unreachable)?;
        let header = |name| answer.headers().get(name).and_then(|value| value.to_str().ok());
        if answer.status() != StatusCode::SWITCHING_PROTOCOLS {
            let seconds = header(RETRY_AFTER).and_then(|text| text.parse().ok());
            return Err(ConnectError::Refused {
                status: answer.status(),
                retry_after: seconds.map(Duration::from_secs),
            });
        }
        if header(SEC_WEBSOCKET_ACCEPT) != Some(&derive_accept_key(key.as_bytes())) {
            return Err(ConnectError::Unreachable(io::Error::other(
                "its Sec-WebSocket-Accept is wrong",
            )));
        }
        Ok(socket)
    }

    async fn dial(&self) -> io::Result<Box<dyn Stream>> {
        let tcp = TcpStream::connect((self.host.as_str(), self.port)).await?;
        tune_socket(&tcp)?;
        Ok(match &self.tls {
            Some((connector, name)) => Box::new(connector.connect(name.clone(), tcp).await?),
            None => Box::new(tcp),
        })
    }

    /// No `Uri` or `HeaderValue` can hold a line break, so a client cannot add a line.
    fn request(&self, key: &str, client: Option<&Admission<'_>>) -> Vec<u8> {
        let queries = [self.url.query(), client.and_then(|client| client.uri.query())];
        let query = queries.into_iter().flatten().collect::<Vec<_>>().join("&");
        let (path, mark) = (self.url.path(), if query.is_empty() { "" } else { "?" });
        let mut request = format!("GET {path}{mark}{query} HTTP/1.1\r\n").into_bytes();
        let mut add = |name: &str, value: &[u8]| {
            request.extend([name.as_bytes(), b": ", value, b"\r\n"].concat())
        };
        add("Host", self.url.authority().expect("it was checked").as_str().as_bytes());
        add("Connection", b"Upgrade");
        add("Upgrade", b"websocket");
        add("Sec-WebSocket-Version", b"13");
        add("Sec-WebSocket-Key", key.as_bytes());
        add("Sec-WebSocket-Protocol", b"sovereign.v1");
        if let Some(client) = client {
            for (name, value) in client.headers.iter().filter(|(name, _)| PASSED_ON.contains(name))
            {
                add(name.as_str(), value.as_bytes());
            }
            if let Some(address) = client.address {
                add("X-Forwarded-For", address.to_canonical().to_string().as_bytes());
            }
        }
        request.extend(b"\r\n");
        request
    }
}

/// Frames that come right behind the answer go to `decoder`.
async fn read_answer(stream: &mut Box<dyn Stream>, decoder: &mut Decoder) -> io::Result<Response> {
    let not_http = || io::Error::other("its answer is not HTTP/1.1");
    let mut bytes = Vec::with_capacity(1024);
    while bytes.len() < MAX_ANSWER_BYTES {
        if stream.read_buf(&mut bytes).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if let Some((len, answer)) = Response::try_parse(&bytes).map_err(|_| not_http())? {
            decoder.feed(&bytes[len..]);
            return Ok(answer);
        }
    }
    Err(not_http())
}

impl ConnectError {
    /// True if the upstream works, and objects to this one request.
    pub fn is_about_the_client(&self) -> bool {
        matches!(self, Self::Refused { status, .. } if matches!(status.as_u16(), 401 | 403 | 414 | 429 | 431))
    }
}
