//! A relay with the habits of Sovereign's Go relay.
//!
//! It counts a message as delivered once it has queued it, pushes only to a user's latest login,
//! and forgets that login when any socket of the user's ends.

use super::scene::Habits;
use crate::{
    frame_reader::FrameReader,
    frames::{self, BINARY, CLOSE, FIN, PING, PONG},
    network::Wire,
    runner::{SECOND, trace},
};
use prost::Message;
use sovereign_envelope::proto::{self, Envelope, MessageType};
use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
    time::Duration,
};
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

/// A push. Its number is its message id, or a welcome's conversation.
#[derive(Clone, Copy, Debug)]
pub struct Push {
    pub number: usize,
    pub user: usize,
    pub bytes: usize,
    pub is_welcome: bool,
}

/// A push that has left the relay's own queue.
#[derive(Debug)]
pub struct Delivery {
    pub push: Push,
    pub socket: usize,
    /// Among all deliveries.
    pub place: usize,
    pub at: Duration,
    /// When the wire showed whose it is, which is later for a backlog before a login's answer.
    pub answered: Duration,
}

#[derive(Default)]
pub struct Relay {
    habits: Habits,
    pub frozen_until: Duration,
    pub delivered: Vec<Delivery>,
    /// The request ids of the clients' messages.
    pub received: Vec<String>,
    /// It has cut a socket with messages in it.
    pub has_lost_input: bool,
    sockets: Vec<Socket>,
    online: BTreeMap<usize, usize>,
    stored: BTreeMap<usize, Vec<Push>>,
}

struct Socket {
    wire: Wire,
    /// `None` once the handshake is done.
    head: Option<Vec<u8>>,
    reader: FrameReader,
    /// Whom it has been, the current user last.
    users: Vec<usize>,
    queue: VecDeque<Output>,
    /// The rest of the frame that is being written.
    writing: Option<(Vec<u8>, Meaning)>,
    stalled_until: Duration,
    /// The deliveries that wait for the answer to its first login.
    unanswered: Option<Vec<usize>>,
    /// From when it last read before a second login, until that was settled.
    doubts: Vec<Range<Duration>>,
    last_read: Duration,
    /// It has read its end, and sends its Close frame next.
    has_ended: bool,
}

type Output = (Vec<u8>, Meaning);

#[derive(Clone, Copy)]
enum Meaning {
    Nothing,
    Push(Push),
    LoginAnswer,
    Cut,
    Close,
}

impl Relay {
    pub fn new(habits: Habits) -> Self {
        Self { habits, ..Self::default() }
    }

    pub fn accept(&mut self, wire: Wire) {
        let (reader, users, queue, writing, stalled_until, doubts, last_read, has_ended) =
            Default::default();
        let (head, unanswered) = (Some(Vec::new()), Some(Vec::new()));
        self.sockets.push(Socket {
            wire,
            head,
            reader,
            users,
            queue,
            writing,
            stalled_until,
            unanswered,
            doubts,
            last_read,
            has_ended,
        });
    }

    pub fn push(&mut self, push: Push) {
        match self.online.get(&push.user) {
            Some(&socket) => self.sockets[socket].queue.push_back(push.output()),
            None if push.is_welcome => {}
            None => self.stored.entry(push.user).or_default().push(push),
        }
    }

    pub fn stall(&mut self, user: usize, until: Duration) {
        if let Some(&socket) = self.online.get(&user) {
            self.sockets[socket].stalled_until = until;
        }
    }

    /// The gateway's process has ended.
    pub fn lose_all_sockets(&mut self) {
        for socket in &mut self.sockets {
            socket.wire.lock().reset();
            // The new process could not know of a socket that is still stalled.
            socket.stalled_until = Duration::ZERO;
        }
    }

    pub fn open_sockets(&self) -> usize {
        self.sockets.iter().filter(|socket| !socket.has_ended).count()
    }

    pub fn doubts_of(&self, socket: usize) -> &[Range<Duration>] {
        &self.sockets[socket].doubts
    }

    pub fn step(&mut self, now: Duration, elapsed: Duration) {
        for index in 0..self.sockets.len() {
            let socket = &self.sockets[index];
            if socket.has_ended && socket.wire.lock().dropped_at.is_some() {
                continue;
            }
            if now >= self.frozen_until.max(socket.stalled_until) {
                if !socket.has_ended {
                    self.read(index, now);
                }
                self.write(index, now);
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
            socket.queue.push_back((answer.into(), Meaning::Nothing));
        }
        while let Some((opcode, payload)) = self.sockets[index].reader.next() {
            let queue = &mut self.sockets[index].queue;
            match opcode {
                BINARY => self.handle(index, Envelope::decode(&*payload).unwrap(), now),
                PING => {
                    if self.habits.answers_only_the_latest_ping {
                        queue.retain(|(bytes, _)| bytes.first() != Some(&(FIN | PONG)));
                    }
                    queue.push_front((frame(PONG, &payload), Meaning::Nothing));
                }
                CLOSE => return self.end(index, now),
                _ => {}
            }
        }
        self.sockets[index].last_read = now;
        if is_cut {
            self.end(index, now);
        }
    }

    fn handle(&mut self, index: usize, request: Envelope, now: Duration) {
        let (id, queue) = (&request.request_id, &mut self.sockets[index].queue);
        match request.r#type() {
            MessageType::AuthRequest => {
                let name = proto::AuthRequest::decode(request.payload.clone()).unwrap().username;
                self.log_in(index, id, &name, now);
            }
            MessageType::MessageSend => {
                let confirmation =
                    proto::MessageReceive { message_id: format!("own-{id}"), ..Default::default() };
                queue.push_back((
                    reply(MessageType::MessageReceive, id, &confirmation),
                    Meaning::Nothing,
                ));
                self.received.push(id.clone());
            }
            MessageType::Ping => {
                queue.push_back((reply(MessageType::Pong, id, &()), Meaning::Nothing))
            }
            _ => {}
        }
    }

    /// `name` is a user's number, and for a second login what the relay is to do about it.
    fn log_in(&mut self, index: usize, id: &str, name: &str, now: Duration) {
        let (user_id, answer) = name.split_once(' ').unwrap_or((name, "Grants"));
        let (user, socket) = (user_id.parse().unwrap(), &mut self.sockets[index]);
        trace(now, None, format_args!("relay: login of {name} on socket {index}"));
        if !socket.users.is_empty() {
            socket.doubts.push(socket.last_read..Duration::MAX);
        }
        let refusal = match answer {
            "Refuses" => Some(reply(MessageType::AuthError, id, &proto::AuthError::default())),
            "ErrorWithoutId" => Some(reply(MessageType::Error, "", &proto::Error::default())),
            "Nothing" => Some(Vec::new()),
            _ => None,
        };
        if let Some(refusal) = refusal {
            return socket.queue.push_back((refusal, Meaning::LoginAnswer));
        }
        let success = proto::AuthSuccess { user_id: user_id.into(), ..Default::default() };
        let end = socket.queue.len();
        socket
            .queue
            .extend(self.stored.remove(&user).unwrap_or_default().into_iter().map(Push::output));
        match answer {
            "IsCut" => socket.queue.push_back((Vec::new(), Meaning::Cut)),
            _ => {
                let place = if self.habits.backlog_comes_first { socket.queue.len() } else { end };
                socket.queue.insert(
                    place,
                    (reply(MessageType::AuthSuccess, id, &success), Meaning::LoginAnswer),
                );
            }
        }
        // The socket is no longer its earlier user's.
        self.online.retain(|_, socket| *socket != index);
        socket.users.push(user);
        self.online.insert(user, index);
    }

    fn write(&mut self, index: usize, now: Duration) {
        loop {
            let socket = &mut self.sockets[index];
            let Some((mut bytes, meaning)) =
                socket.writing.take().or_else(|| socket.queue.pop_front())
            else {
                return;
            };
            let mut tcp = socket.wire.lock();
            bytes.drain(..tcp.inbound.write(&bytes));
            if !bytes.is_empty() || tcp.is_reset {
                socket.writing = Some((bytes, meaning));
                return;
            }
            match meaning {
                Meaning::Nothing => {}
                Meaning::Push(push) => {
                    let (place, mut answered) = (self.delivered.len(), now);
                    if let Some(unanswered) = &mut socket.unanswered {
                        unanswered.push(place);
                        answered = Duration::MAX;
                    }
                    self.delivered.push(Delivery { push, socket: index, place, at: now, answered });
                }
                Meaning::LoginAnswer => {
                    for place in socket.unanswered.take().unwrap_or_default() {
                        self.delivered[place].answered = now;
                    }
                    // The gateway may have to ask whether that was the answer.
                    if let Some(doubt) = socket.doubts.iter_mut().find(|it| it.end == Duration::MAX)
                    {
                        doubt.end = now + 3 * SECOND;
                    }
                }
                Meaning::Cut => {
                    tcp.inbound.ended = true;
                    drop(tcp);
                    self.has_lost_input = true;
                    self.end(index, now);
                    return self.sockets[index].queue.clear();
                }
                Meaning::Close => tcp.inbound.ended = true,
            }
        }
    }

    /// What it has not begun to write waits for the next login.
    fn end(&mut self, index: usize, now: Duration) {
        let socket = &mut self.sockets[index];
        socket.has_ended = true;
        for (_, meaning) in socket.queue.drain(..) {
            if let Meaning::Push(push @ Push { is_welcome: false, .. }) = meaning {
                self.stored.entry(push.user).or_default().push(push);
            }
        }
        socket.queue.push_back((frame(CLOSE, b""), Meaning::Close));
        if let Some(user) = socket.users.last() {
            trace(now, None, format_args!("relay: socket {index} of user {user} has ended"));
            self.online.remove(user);
        }
    }
}

fn reply(of_type: MessageType, id: &str, payload: &impl Message) -> Vec<u8> {
    frame(BINARY, &frames::envelope(of_type, id, &payload.encode_to_vec()))
}

impl Push {
    fn output(self) -> Output {
        let (id, body) = (self.number.to_string(), vec![0; self.bytes].into());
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
        (frame(BINARY, &envelope), Meaning::Push(self))
    }
}

/// A server's frame, which has no mask.
fn frame(opcode: u8, payload: &[u8]) -> Vec<u8> {
    let mut header = frames::header(FIN | opcode, payload.len() as u64);
    header[1] &= 0x7f;
    [&header[..header.len() - 4], payload].concat()
}
