//! NATS JetStream on file storage, as a queue that deletes a message at its ack.

use crate::{
    process::{Endpoint, SERVER_CORE, Server, pinned},
    tls::Security::Plain,
};
use std::{net::TcpListener, process::Stdio, time::Duration};
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    time::sleep,
};

const STREAM: &str =
    r#"{"name":"kept","subjects":["user"],"storage":"file","retention":"workqueue"}"#;
const CONSUMER: &str = r#"{"stream_name":"kept","config":{"durable_name":"phone","deliver_subject":"inbox","ack_policy":"explicit","max_ack_pending":100000}}"#;

pub struct JetStream {
    pub server: Server,
    socket: BufReader<TcpStream>,
    _folder: TempDir,
}

impl JetStream {
    pub async fn start() -> Self {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let (folder, mut command) = (TempDir::new().unwrap(), pinned(SERVER_CORE));
        command.args([
            "nats-server",
            "-js",
            "-a",
            "127.0.0.1",
            "-p",
            &address.port().to_string(),
            "-sd",
        ]);
        let child = command.arg(folder.path()).stderr(Stdio::null()).spawn().unwrap();
        let server = Server::adopt(child, Endpoint::new(address, Plain));
        sleep(Duration::from_secs(1)).await;
        let socket = TcpStream::connect(address).await.expect("nats-server starts");
        socket.set_nodelay(true).unwrap();
        let mut queue = Self { server, socket: BufReader::new(socket), _folder: folder };
        queue.write("CONNECT {\"verbose\":false}\r\nSUB inbox 1\r\nSUB answer 2\r\n").await;
        for (call, body) in
            [("STREAM.CREATE.kept", STREAM), ("CONSUMER.DURABLE.CREATE.kept.phone", CONSUMER)]
        {
            queue.write(&format!("PUB $JS.API.{call} answer {}\r\n{body}\r\n", body.len())).await;
            let (_, answer) = queue.message().await;
            assert!(!answer.contains("\"error\""), "{answer}");
        }
        queue
    }

    /// Publishes `count` messages of `bytes`, and reads them. Returns what acknowledges them.
    pub async fn receive(&mut self, count: usize, bytes: usize) -> String {
        self.write(&format!("PUB user {bytes}\r\n{}\r\n", "x".repeat(bytes)).repeat(count)).await;
        let mut acks = String::new();
        for _ in 0..count {
            let (reply_to, body) = self.message().await;
            assert_eq!(body.len(), bytes);
            acks += &format!("PUB {reply_to} 0\r\n\r\n");
        }
        acks
    }

    pub async fn write(&mut self, text: &str) {
        self.socket.write_all(text.as_bytes()).await.unwrap();
    }

    /// The subject for its answer, and its body.
    async fn message(&mut self) -> (String, String) {
        loop {
            let mut line = String::new();
            assert_ne!(self.socket.read_line(&mut line).await.unwrap(), 0, "disconnected");
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["MSG", .., reply_to, length] => {
                    let mut body = vec![0; length.parse::<usize>().unwrap() + 2];
                    self.socket.read_exact(&mut body).await.unwrap();
                    return (reply_to.into(), str::from_utf8(&body).unwrap().trim_end().into());
                }
                ["PING"] => self.write("PONG\r\n").await,
                _ => {}
            }
        }
    }
}
