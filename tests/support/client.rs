//! A WebSocket client that shares no code with the server, and states what it expects.
#![allow(dead_code, reason = "the tests and the storm each use a part")]

use super::frames::{self, BINARY, CLOSE, FIN};
use prost::Message;
use sovereign_envelope::proto::{self, Envelope, MessageType};
use std::{collections::HashMap, io, net::SocketAddr, sync::Arc, time::Duration};
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::TcpStream,
    time::timeout,
};
use tokio_rustls::{TlsConnector, rustls};

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

pub struct Client {
    pub stream: BufReader<Box<dyn Stream>>,
    /// Only there to end a test that hangs.
    pub patience: Duration,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HashMap<String, String>,
    pub body: String,
}

/// Where a server listens.
#[derive(Clone)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub tls: Option<TlsConnector>,
}

/// A self-signed certificate for `localhost`.
pub struct Identity {
    pub certificate_pem: String,
    pub key_pem: String,
    pub connector: TlsConnector,
}

impl Identity {
    #[allow(deprecated, reason = "ring is the provider that the server is built with")]
    pub fn generate() -> Self {
        let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        let mut roots = rustls::RootCertStore::empty();
        roots.add(made.cert.der().clone()).unwrap();
        let config = rustls::ClientConfig::builder_with_provider(
            rustls::crypto::ring::default_provider().into(),
        )
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
        Self {
            certificate_pem: made.cert.pem(),
            key_pem: made.signing_key.serialize_pem(),
            connector: Arc::new(config).into(),
        }
    }
}

/// An upgrade request. `changes` replace or add headers, and an empty value removes one.
pub fn upgrade_request(line: &str, changes: &[(&str, &str)]) -> String {
    let usual = [
        ("Host", "localhost"),
        ("Upgrade", "websocket"),
        ("Connection", "keep-alive, Upgrade"),
        ("Sec-WebSocket-Version", "13"),
        ("Sec-WebSocket-Key", "dGhlIHNhbXBsZSBub25jZQ=="),
        ("Sec-WebSocket-Protocol", "sovereign.v1"),
    ];
    let kept = usual.iter().filter(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
    let lines = kept
        .chain(changes)
        .filter(|(_, value)| !value.is_empty())
        .map(|(name, value)| format!("{name}: {value}\r\n"));
    format!("{line} HTTP/1.1\r\n{}\r\n", lines.collect::<String>())
}

impl Endpoint {
    pub async fn dial(&self) -> io::Result<Client> {
        let tcp = TcpStream::connect(self.address).await?;
        tcp.set_nodelay(true)?;
        Ok(match &self.tls {
            Some(tls) => Client::new(tls.connect("localhost".try_into().unwrap(), tcp).await?),
            None => Client::new(tcp),
        })
    }

    pub async fn request(&self, line: &str, changes: &[(&str, &str)]) -> (Answer, Client) {
        let mut client = self.dial().await.unwrap();
        client.write(upgrade_request(line, changes).as_bytes()).await;
        (client.answer().await, client)
    }

    /// A plain HTTP request.
    pub async fn http(&self, line: &str, headers: &[(&str, &str)]) -> Answer {
        self.request(line, &[&[("Upgrade", ""), ("Connection", "")], headers].concat()).await.0
    }

    pub async fn connect_with(&self, changes: &[(&str, &str)]) -> Client {
        let (answer, client) = self.request("GET /ws", changes).await;
        assert_eq!(answer.status, 101, "{answer:?}");
        client
    }

    pub async fn connect(&self) -> Client {
        self.connect_with(&[]).await
    }
}

impl Answer {
    /// The HTTP status and the code in the REST body.
    pub fn refusal(&self) -> (u16, i64) {
        assert_eq!(
            self.headers.get("content-type").map(String::as_str),
            Some("application/json"),
            "{self:?}"
        );
        let body: serde_json::Value = serde_json::from_str(&self.body).unwrap();
        assert!(body["error"]["message"].as_str().is_some_and(|text| !text.is_empty()));
        (self.status, body["error"]["code"].as_i64().unwrap())
    }
}

impl Client {
    pub fn new(stream: impl Stream + 'static) -> Self {
        Self {
            stream: BufReader::with_capacity(1024, Box::new(stream)),
            patience: Duration::from_secs(60),
        }
    }

    /// A client that only reads, and the half that writes.
    pub fn split(self) -> (Self, impl AsyncWrite + Send + Unpin) {
        let (reader, writer) = tokio::io::split(self.stream);
        let client = Self::new(tokio::io::join(reader, tokio::io::sink()));
        (Self { patience: self.patience, ..client }, writer)
    }

    pub async fn try_write(&mut self, bytes: &[u8]) -> io::Result<()> {
        timeout(self.patience, async {
            self.stream.write_all(bytes).await.and(self.stream.flush().await)
        })
        .await?
    }

    pub async fn write(&mut self, bytes: &[u8]) {
        self.try_write(bytes).await.unwrap();
    }

    pub async fn send(&mut self, envelope: &[u8]) {
        self.write(&frames::binary(envelope)).await;
    }

    pub async fn answer(&mut self) -> Answer {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(
                timeout(self.patience, self.stream.read_line(&mut head)).await.unwrap().unwrap(),
                0,
                "{head}"
            );
        }
        let fields = head.lines().filter_map(|line| line.split_once(": "));
        let mut headers = HashMap::<_, String>::new();
        for (name, value) in fields {
            let lines = headers.entry(name.to_lowercase()).or_default();
            *lines += &format!("{}{value}", if lines.is_empty() { "" } else { "\n" });
        }
        let mut body = vec![0; headers.get("content-length").map_or(0, |len| len.parse().unwrap())];
        self.stream.read_exact(&mut body).await.unwrap();
        Answer {
            status: head[9..12].parse().unwrap(),
            headers,
            body: String::from_utf8(body).unwrap(),
        }
    }

    /// The next frame's opcode and payload.
    pub async fn try_frame(&mut self) -> io::Result<(u8, Vec<u8>)> {
        let read = async {
            let first = self.stream.read_u8().await?;
            assert_eq!(first & 0xf0, FIN, "the server neither fragments nor sets reserved bits");
            let len = match self.stream.read_u8().await? {
                126 => self.stream.read_u16().await?.into(),
                127 => self.stream.read_u64().await?,
                short => short.into(),
            };
            let mut payload = vec![0; len as usize];
            self.stream.read_exact(&mut payload).await?;
            Ok((first & 0x0f, payload))
        };
        timeout(self.patience, read).await?
    }

    pub async fn frame(&mut self) -> (u8, Vec<u8>) {
        self.try_frame().await.expect("a frame")
    }

    pub async fn envelope(&mut self) -> Envelope {
        let (opcode, payload) = self.frame().await;
        assert_eq!(
            opcode,
            BINARY,
            "expected an envelope, got {:?}",
            String::from_utf8_lossy(&payload)
        );
        Envelope::decode(&*payload).unwrap()
    }

    pub async fn expect<M: Message + Default>(&mut self, of_type: MessageType, id: &str) -> M {
        let envelope = self.envelope().await;
        let as_error = proto::Error::decode(envelope.payload.clone());
        assert_eq!(
            (envelope.r#type(), &*envelope.request_id),
            (of_type, id),
            "read as an error: {as_error:?}"
        );
        M::decode(envelope.payload).unwrap()
    }

    /// The next envelope's id, and its error if it is one.
    pub async fn outcome(&mut self) -> (String, Option<proto::Error>) {
        let envelope = self.envelope().await;
        let is_error = envelope.r#type() == MessageType::Error;
        (envelope.request_id, is_error.then(|| Message::decode(envelope.payload).unwrap()))
    }

    pub async fn echo(&mut self, id: &str) -> proto::MessageSend {
        self.expect(MessageType::MessageSend, id).await
    }

    pub async fn error(&mut self, code: i32, id: &str) -> proto::Error {
        let error: proto::Error = self.expect(MessageType::Error, id).await;
        assert_eq!((error.code, error.fatal), (code, false), "{error:?}");
        error
    }

    pub async fn auth_error(&mut self, code: i32, id: &str) -> proto::AuthError {
        let error: proto::AuthError = self.expect(MessageType::AuthError, id).await;
        assert_eq!(error.error_code, code, "{error:?}");
        error
    }

    /// A fatal error, the Close frame, and then nothing.
    pub async fn fatal(&mut self, code: i32, id: &str, close: u16) -> proto::Error {
        let error: proto::Error = self.expect(MessageType::Error, id).await;
        assert_eq!((error.code, error.fatal), (code, true), "{error:?}");
        self.closed(close).await;
        error
    }

    /// The Close frame, and then nothing.
    pub async fn closed(&mut self, code: u16) {
        let (opcode, payload) = self.frame().await;
        assert_eq!(
            (opcode, close_code(&payload)),
            (CLOSE, Some(code)),
            "{:?}",
            String::from_utf8_lossy(&payload)
        );
        assert!(payload.len() <= 125);
        assert_eq!(self.rest().await, b"", "data after the Close frame");
    }

    pub async fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        timeout(self.patience, self.stream.read_to_end(&mut rest)).await.unwrap().unwrap();
        rest
    }

    /// The connection works, and nothing else was on its way.
    pub async fn alive(&mut self) {
        self.send(&frames::heartbeat("alive")).await;
        assert_eq!(self.expect::<proto::Pong>(MessageType::Pong, "alive").await.timestamp, -7);
    }

    pub async fn logged_in(mut self, username: &str) -> Self {
        self.send(&frames::login("login", username)).await;
        self.expect::<proto::AuthSuccess>(MessageType::AuthSuccess, "login").await;
        self
    }
}

pub fn close_code(payload: &[u8]) -> Option<u16> {
    payload.first_chunk().copied().map(u16::from_be_bytes)
}
