//! Clients that send prepared frames and verify every reply.

use crate::{
    frames,
    process::{Endpoint, Server},
    tls::{CONNECTOR, Security, Stream},
};
use futures_util::{StreamExt, stream};
use prost::Message;
use sovereign_envelope::proto::{self, Envelope, MessageType};
use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinSet,
    time::sleep,
};

pub const WARM_UP: Duration = Duration::from_millis(150);
pub const MEASURED: Duration = Duration::from_millis(500);

const UPGRADE: &str = "GET /ws HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
                       Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n";

/// Messages that are written together, and the answers that they must get.
#[derive(Clone)]
pub struct Batch {
    pub wire: Vec<u8>,
    messages: Vec<Vec<u8>>,
    error: Option<i32>,
}

impl Batch {
    /// `MESSAGE_SEND`s with a body of `bytes`, each with an id of its own.
    pub fn posts(bytes: usize, count: usize) -> Self {
        let post =
            |id| frames::post_with(&format!("request-{id:04}"), "chat", vec![id as u8; bytes]);
        Self::of((0..count).map(post).collect())
    }

    pub fn of(messages: Vec<Vec<u8>>) -> Self {
        let wire = messages.iter().flat_map(|message| frames::binary(message)).collect();
        Self { wire, messages, error: None }
    }

    /// Accepts this error in place of an echo.
    pub fn refused_with(self, code: i32) -> Self {
        Self { error: Some(code), ..self }
    }
}

pub struct Client {
    pub socket: Box<dyn Stream>,
    input: Vec<u8>,
    start: usize,
}

impl Client {
    pub async fn connect(server: Endpoint) -> Self {
        let socket = TcpStream::connect(server.address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        // No TIME_WAIT, or the rounds would use up the ports.
        socket.set_zero_linger().unwrap();
        let mut socket: Box<dyn Stream> = match server.security {
            Security::Plain => Box::new(socket),
            Security::Tls => {
                Box::new(CONNECTOR.connect("localhost".try_into().unwrap(), socket).await.unwrap())
            }
        };
        socket.write_all(UPGRADE.as_bytes()).await.unwrap();
        socket.flush().await.unwrap();
        let mut input = Vec::with_capacity(8 * 1024);
        while !input.ends_with(b"\r\n\r\n") {
            assert_ne!(socket.read_buf(&mut input).await.unwrap(), 0);
        }
        assert!(input.starts_with(b"HTTP/1.1 101"));
        Self { socket, start: input.len(), input }
    }

    pub async fn log_in(&mut self, name: &str) {
        self.socket.write_all(&frames::binary(&frames::login("login", name))).await.unwrap();
        self.socket.flush().await.unwrap();
        let answer = Envelope::decode(self.message().await).unwrap();
        assert_eq!(answer.r#type(), MessageType::AuthSuccess);
    }

    /// Connects `count` clients, a hundred at a time, and has each exchange `greeting`.
    pub async fn many(server: Endpoint, count: usize, greeting: &Batch) -> Vec<Self> {
        let greeted = async |_| {
            let mut client = Self::connect(server).await;
            client.exchange(greeting).await;
            client
        };
        stream::iter(0..count).map(greeted).buffer_unordered(100).collect().await
    }

    /// Returns the time until the last reply.
    pub async fn exchange(&mut self, batch: &Batch) -> Duration {
        let sent = Instant::now();
        self.socket.write_all(&batch.wire).await.unwrap();
        self.socket.flush().await.unwrap();
        for message in &batch.messages {
            let reply = self.message().await;
            if reply != message {
                let envelope = Envelope::decode(reply).unwrap();
                assert_eq!(envelope.r#type(), MessageType::Error);
                assert_eq!(Some(proto::Error::decode(envelope.payload).unwrap().code), batch.error);
            }
        }
        sent.elapsed()
    }

    pub async fn message(&mut self) -> &[u8] {
        loop {
            let (header, len) = match self.input[self.start..] {
                [0x82, len @ 0..126, ..] => (2, len.into()),
                [0x82, 126, high, low, ..] => (4, u16::from_be_bytes([high, low]).into()),
                [] | [0x82] | [0x82, 126, ..] => (4, 0),
                _ => panic!("expected a binary message under 64 KiB"),
            };
            let payload = self.start + header..self.start + header + len;
            if payload.end <= self.input.len() {
                self.start = payload.end;
                return &self.input[payload];
            }
            self.input.drain(..std::mem::take(&mut self.start));
            self.input.reserve((header + len).saturating_sub(self.input.len()));
            assert_ne!(self.socket.read_buf(&mut self.input).await.unwrap(), 0, "disconnected");
        }
    }
}

/// Has every connection exchange `batch` again as soon as it is answered. Returns the server's CPU
/// time in µs for each message.
pub async fn saturate(server: &Server, connections: usize, batch: &Batch) -> f64 {
    let shared = Arc::new((batch.clone(), AtomicUsize::new(0)));
    let mut clients = JoinSet::new();
    for mut client in Client::many(server.endpoint, connections, batch).await {
        let shared = shared.clone();
        clients.spawn(async move {
            let (batch, answered) = &*shared;
            loop {
                client.exchange(batch).await;
                answered.fetch_add(batch.messages.len(), Relaxed);
            }
        });
    }
    sleep(WARM_UP).await;
    let (cpu_before, answered_before) = (server.cpu(), shared.1.load(Relaxed));
    sleep(MEASURED).await;
    let (cpu, messages) = (server.cpu() - cpu_before, shared.1.load(Relaxed) - answered_before);
    assert!(clients.try_join_next().is_none(), "a client got a wrong reply");
    clients.shutdown().await;
    cpu.as_secs_f64() * 1e6 / messages as f64
}

/// Server CPU in µs for each connection that is opened, greeted and reset, twenty at a time.
pub async fn handshake_cost(server: &Server) -> f64 {
    let (greeting, mut cost) = (Batch::posts(16, 1), 0.0);
    for length in [WARM_UP, MEASURED] {
        let (started, cpu_before, mut opened) = (Instant::now(), server.cpu(), 0);
        while started.elapsed() < length {
            opened += Client::many(server.endpoint, 20, &greeting).await.len();
        }
        cost = (server.cpu() - cpu_before).as_secs_f64() * 1e6 / opened as f64;
    }
    cost
}
