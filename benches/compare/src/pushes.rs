//! A relay that pushes as many messages as a client asks for, and the phone that asks.

use crate::{
    frames,
    listen::listen,
    load::{Client, MEASURED, WARM_UP},
    process::{Endpoint, LOAD_CORE, Server, pinned},
    tls::Security::Plain,
};
use futures_util::{SinkExt, StreamExt, future::join_all};
use prost::Message;
use sovereign_envelope::proto::{self, Envelope, MessageType};
use std::{
    env,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Instant,
};
use tokio::{io::AsyncWriteExt, net::TcpStream};
use tokio_tungstenite::tungstenite::{self, Error};

/// The size of a usual message.
pub const BYTES: usize = 200;

/// Runs [`serve`] on the load's core.
pub fn start_relay() -> Server {
    Server::start(pinned(LOAD_CORE).arg(env::current_exe().unwrap()).arg("pushing-relay"), Plain)
}

pub async fn serve() {
    let listener = listen();
    loop {
        let (socket, _) = listener.accept().await.unwrap();
        socket.set_nodelay(true).unwrap();
        tokio::spawn(answer(socket));
    }
}

/// A login names the user. A post's conversation is the number of pushes, and its payload theirs.
async fn answer(socket: TcpStream) -> Result<(), Error> {
    static PUSHED: AtomicU64 = AtomicU64::new(0);
    let mut socket = tokio_tungstenite::accept_async(socket).await?;
    while let Some(message) = socket.next().await {
        let tungstenite::Message::Binary(bytes) = message? else { continue };
        let request = Envelope::decode(bytes).unwrap();
        match request.r#type() {
            MessageType::AuthRequest => {
                let user_id = proto::AuthRequest::decode(request.payload).unwrap().username;
                let success = proto::AuthSuccess { user_id, ..Default::default() }.encode_to_vec();
                let reply =
                    frames::envelope(MessageType::AuthSuccess, &request.request_id, &success);
                socket.send(reply.into()).await?;
            }
            MessageType::MessageSend => {
                let post = proto::MessageSend::decode(request.payload).unwrap();
                for _ in 0..post.conversation_id.parse().unwrap() {
                    let push = proto::MessageReceive {
                        message_id: format!("{:036}", PUSHED.fetch_add(1, Relaxed)),
                        encrypted_payload: post.encrypted_payload.clone(),
                        ..Default::default()
                    };
                    let push =
                        frames::envelope(MessageType::MessageReceive, "", &push.encode_to_vec());
                    socket.feed(push.into()).await?;
                }
                socket.flush().await?;
            }
            _ => {}
        }
    }
    Ok(())
}

pub struct Phone(pub Client);

/// The frames that acknowledge some pushes.
pub struct Acks(Vec<u8>);

impl Phone {
    pub async fn log_in(gateway: Endpoint, user: usize) -> Self {
        let mut client = Client::connect(gateway).await;
        client.log_in(&format!("{user:036}")).await;
        Self(client)
    }

    /// Has `count` messages of `bytes` pushed, and reads them.
    pub async fn receive(&mut self, count: usize, bytes: usize) -> Acks {
        let post = frames::post_with("", &count.to_string(), vec![7; bytes]);
        self.0.socket.write_all(&frames::binary(&post)).await.unwrap();
        let mut acks = Vec::new();
        for _ in 0..count {
            let envelope = Envelope::decode(self.0.message().await).unwrap();
            let push = proto::MessageReceive::decode(envelope.payload).unwrap();
            assert_eq!(push.encrypted_payload.len(), bytes);
            let ack = proto::MessageAck { message_id: push.message_id }.encode_to_vec();
            acks.extend(frames::binary(&frames::envelope(MessageType::MessageAck, "", &ack)));
        }
        Acks(acks)
    }

    pub async fn acknowledge(&mut self, acks: Acks) {
        self.0.socket.write_all(&acks.0).await.unwrap();
    }

    /// Sends a `PING`, and waits for its `PONG`.
    pub async fn ping(&mut self) {
        let ping = frames::envelope(MessageType::Ping, "ping", b"");
        self.0.socket.write_all(&frames::binary(&ping)).await.unwrap();
        assert_eq!(Envelope::decode(self.0.message().await).unwrap().r#type(), MessageType::Pong);
    }
}

/// The proxy's CPU µs for each push, when every phone acknowledges one at once and asks for the next.
pub async fn cost_of_push(proxy: &Server, mut phones: Vec<Phone>) -> f64 {
    let mut cost = 0.0;
    for length in [WARM_UP, MEASURED] {
        let (started, before) = (Instant::now(), proxy.cpu());
        let pushes = join_all(phones.iter_mut().map(async |phone| {
            let mut pushes = 0;
            while started.elapsed() < length {
                let acks = phone.receive(1, BYTES).await;
                phone.acknowledge(acks).await;
                pushes += 1;
            }
            pushes
        }));
        let pushes: u32 = pushes.await.into_iter().sum();
        cost = (proxy.cpu() - before).as_secs_f64() * 1e6 / f64::from(pushes);
    }
    cost
}
