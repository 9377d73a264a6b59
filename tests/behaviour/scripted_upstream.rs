//! An upstream whose every byte a test decides.

use crate::client::{Client, Endpoint};
use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt},
    net::TcpListener,
    sync::mpsc,
    task::JoinHandle,
};
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

pub struct Upstream {
    pub endpoint: Endpoint,
    pub probes: Arc<AtomicUsize>,
    requests: mpsc::UnboundedReceiver<Request>,
    listening: JoinHandle<()>,
}

/// A handshake that has yet to be answered.
pub struct Request {
    /// The lines of one name are joined by line breaks.
    pub headers: HashMap<String, String>,
    pub socket: Client,
}

impl Upstream {
    /// It answers the gateway's own probes with this status.
    pub async fn start(probe_status: u16) -> Self {
        let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = Endpoint { address: tcp.local_addr().unwrap(), tls: None };
        let ((sender, requests), probes) =
            (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
        let counted = probes.clone();
        let listening = tokio::spawn(async move {
            loop {
                let mut request = Request::read(Client::new(tcp.accept().await.unwrap().0)).await;
                if request.headers.contains_key("x-forwarded-for") {
                    _ = sender.send(request);
                } else {
                    counted.fetch_add(1, Relaxed);
                    let refusal =
                        format!("HTTP/1.1 {probe_status} No\r\nContent-Length: 0\r\n\r\n");
                    _ = request.socket.try_write(refusal.as_bytes()).await;
                }
            }
        });
        Self { endpoint, probes, requests, listening }
    }

    pub async fn request(&mut self) -> Request {
        self.requests.recv().await.unwrap()
    }

    /// A client of `gateway`, and the upstream's end of its link.
    pub async fn link(&mut self, gateway: &Endpoint) -> (Client, Client) {
        tokio::join!(gateway.connect(), async { self.request().await.answer(str::to_owned).await })
    }
}

impl Drop for Upstream {
    fn drop(&mut self) {
        self.listening.abort();
    }
}

impl Request {
    async fn read(mut socket: Client) -> Self {
        let (mut headers, mut line) = (HashMap::<_, String>::new(), String::new());
        while socket.stream.read_line(&mut line).await.is_ok_and(|len| len > 2) {
            if let Some((name, value)) = line.trim_end().split_once(": ") {
                let lines = headers.entry(name.to_lowercase()).or_default();
                *lines += &format!("{}{value}", if lines.is_empty() { "" } else { "\n" });
            }
            line.clear();
        }
        Self { headers, socket }
    }

    /// Sends what `change` makes of a good answer.
    pub async fn answer(mut self, change: impl FnOnce(&str) -> String) -> Client {
        let accept = derive_accept_key(self.headers["sec-websocket-key"].as_bytes());
        let good = format!(
            "HTTP/1.1 101 Go\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
             Sec-WebSocket-Accept: {accept}\r\nSec-WebSocket-Protocol: sovereign.v1\r\n\r\n"
        );
        self.socket.write(change(&good).as_bytes()).await;
        self.socket
    }
}

impl Client {
    /// The opcode and the payload of the gateway's next frame, which must be short and masked.
    pub async fn masked_frame(&mut self) -> (u8, Vec<u8>) {
        let mut head = [0; 6];
        tokio::time::timeout(self.patience, self.stream.read_exact(&mut head))
            .await
            .unwrap()
            .unwrap();
        let mut payload = vec![0; usize::from(head[1].checked_sub(0x80).expect("a mask"))];
        self.stream.read_exact(&mut payload).await.unwrap();
        (
            head[0] & 0x0f,
            payload.iter().zip(head[2..].iter().cycle()).map(|(byte, mask)| byte ^ mask).collect(),
        )
    }
}
