//! A relay with the habits of Sovereign's Go relay.
//!
//! It counts a message as delivered once it has queued it, pushes only to a user's latest login,
//! and forgets that login when any socket of the user's ends.

use crate::{
    frame_reader::FrameReader,
    frames::{self, BINARY, CLOSE, FIN, PING, PONG},
    network::Wire,
    runner::trace,
};
use prost::Message;
use sovereign_envelope::proto::{self, Envelope, MessageType};
use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

/// A push. Its number is its message id, or a welcome's conversation.
#[derive(Clone, Copy, Debug)]
pub struct Push {
    pub number: usize,
    pub user: usize,
    pub is_welcome: bool,
}

#[derive(Default)]
pub struct Relay {
    pub backlog_comes_first: bool,
    pub frozen_until: Duration,
    /// What has left its own queue.
    pub delivered: Vec<Push>,
    /// How many of those each user has.
    pub delivered_to: BTreeMap<usize, usize>,
    /// The request ids of the clients' messages.
    pub received: Vec<String>,
    sockets: Vec<Socket>,
    online: BTreeMap<usize, usize>,
    stored: BTreeMap<usize, Vec<Push>>,
}

struct Socket {
    wire: Wire,
    /// `None` once the handshake is done.
    head: Option<Vec<u8>>,
    reader: FrameReader,
    user: Option<usize>,
    queue: VecDeque<(Vec<u8>, Option<Push>)>,
    has_ended: bool,
}

impl Relay {
    pub fn accept(&mut self, wire: Wire) {
        let (reader, user, queue, has_ended) = Default::default();
        self.sockets.push(Socket { wire, head: Some(Vec::new()), reader, user, queue, has_ended });
    }

    pub fn push(&mut self, push: Push) {
        match self.online.get(&push.user) {
            Some(&socket) => self.sockets[socket].queue.push_back((push.frame(), Some(push))),
            None if push.is_welcome => {}
            None => self.stored.entry(push.user).or_default().push(push),
        }
    }

    /// The gateway's process has ended.
    pub fn lose_all_sockets(&mut self) {
        for socket in &self.sockets {
            socket.wire.lock().reset();
        }
    }

    pub fn open_sockets(&self) -> usize {
        self.sockets.iter().filter(|socket| !socket.has_ended).count()
    }

    pub fn step(&mut self, now: Duration, elapsed: Duration) {
        for index in 0..self.sockets.len() {
            if self.sockets[index].has_ended && self.sockets[index].wire.lock().dropped_at.is_some()
            {
                continue;
            }
            if now >= self.frozen_until && !self.sockets[index].has_ended {
                self.read(index, now);
                self.write(index);
            }
            let mut tcp = self.sockets[index].wire.lock();
            tcp.tap.clear();
            tcp.step(now, elapsed);
        }
    }

    fn read(&mut self, index: usize, now: Duration) {
        let socket = &mut self.sockets[index];
        let mut tcp = socket.wire.lock();
        let bytes = tcp.outbound.take(usize::MAX).to_vec();
        let is_cut = tcp.is_reset || tcp.outbound.is_at_end();
        drop(tcp);
        match &mut socket.head {
            Some(head) => head.extend(bytes),
            None => socket.reader.feed(&bytes),
        }
        if let Some(head) = socket.head.take_if(|head| head.ends_with(b"\r\n\r\n")) {
            let head = String::from_utf8(head).unwrap();
            let key =
                head.lines().find_map(|line| line.strip_prefix("Sec-Websocket-Key: ")).unwrap();
            let accept = derive_accept_key(key.as_bytes());
            let answer = format!(
                "HTTP/1.1 101 Go\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: {accept}\r\n\r\n"
            );
            socket.queue.push_back((answer.into(), None));
        }
        while let Some((opcode, payload)) = self.sockets[index].reader.next() {
            match opcode {
                BINARY => self.handle(index, Envelope::decode(&*payload).unwrap(), now),
                PING => self.sockets[index].queue.push_front((frame(PONG, &payload), None)),
                CLOSE => return self.end(index, now),
                _ => {}
            }
        }
        if is_cut {
            self.end(index, now);
        }
    }

    fn handle(&mut self, index: usize, request: Envelope, now: Duration) {
        let reply = |of_type, payload: Vec<u8>| {
            (frame(BINARY, &frames::envelope(of_type, &request.request_id, &payload)), None)
        };
        match request.r#type() {
            MessageType::AuthRequest => {
                let user_id = proto::AuthRequest::decode(request.payload.clone()).unwrap().username;
                let user = user_id.parse().unwrap();
                trace(now, Some(user), format_args!("relay: logged in on socket {index}"));
                let success = proto::AuthSuccess { user_id, ..Default::default() };
                let socket = &mut self.sockets[index];
                socket.queue.extend(
                    self.stored
                        .remove(&user)
                        .into_iter()
                        .flatten()
                        .map(|push| (push.frame(), Some(push))),
                );
                let place = if self.backlog_comes_first { socket.queue.len() } else { 0 };
                socket
                    .queue
                    .insert(place, reply(MessageType::AuthSuccess, success.encode_to_vec()));
                socket.user = Some(user);
                self.online.insert(user, index);
            }
            MessageType::MessageSend => {
                let confirmation = proto::MessageReceive {
                    message_id: format!("own-{}", request.request_id),
                    ..Default::default()
                };
                self.sockets[index]
                    .queue
                    .push_back(reply(MessageType::MessageReceive, confirmation.encode_to_vec()));
                self.received.push(request.request_id.clone());
            }
            MessageType::Ping => {
                self.sockets[index].queue.push_back(reply(MessageType::Pong, Vec::new()))
            }
            _ => {}
        }
    }

    /// Whole frames only, so that a Pong can go between them.
    fn write(&mut self, index: usize) {
        let Socket { wire, queue, .. } = &mut self.sockets[index];
        let flow = &mut wire.lock().inbound;
        while let Some((bytes, push)) =
            queue.pop_front_if(|(bytes, _)| bytes.len() + 100 <= flow.room())
        {
            flow.write(&bytes);
            if let Some(push) = push {
                self.delivered.push(push);
                *self.delivered_to.entry(push.user).or_default() += 1;
            }
        }
    }

    fn end(&mut self, index: usize, now: Duration) {
        let socket = &mut self.sockets[index];
        socket.has_ended = true;
        socket.queue.clear();
        let mut tcp = socket.wire.lock();
        tcp.inbound.write(&frame(CLOSE, b""));
        tcp.inbound.ended = true;
        if let Some(user) = socket.user {
            trace(now, Some(user), format_args!("relay: socket {index} has ended"));
            self.online.remove(&user);
        }
    }
}

impl Push {
    fn frame(self) -> Vec<u8> {
        let (id, body) = (self.number.to_string(), vec![0; 1000].into());
        let envelope = if self.is_welcome {
            let welcome = proto::MlsWelcomeReceive {
                conversation_id: id,
                welcome_data: body,
                ..Default::default()
            };
            frames::envelope(MessageType::MlsWelcomeReceive, "", &welcome.encode_to_vec())
        } else {
            let message = proto::MessageReceive {
                message_id: id,
                encrypted_payload: body,
                ..Default::default()
            };
            frames::envelope(MessageType::MessageReceive, "", &message.encode_to_vec())
        };
        frame(BINARY, &envelope)
    }
}

/// A server's frame, which has no mask.
fn frame(opcode: u8, payload: &[u8]) -> Vec<u8> {
    let mut header = frames::header(FIN | opcode, payload.len() as u64);
    header[1] &= 0x7f;
    [&header[..header.len() - 4], payload].concat()
}
