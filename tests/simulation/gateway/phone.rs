//! A phone with the habits of Sovereign's app: it acknowledges everything, and reconnects after any end.

use super::scene::{Answer, Device};
use crate::{
    frame_reader::FrameReader,
    frames::{self, BINARY, CLOSE, FIN, PING, PONG},
    network::{Path, Wire},
    runner::{SECOND, TICK, fault, trace},
};
use prost::Message;
use sovereign_envelope::proto::{self, Envelope, MessageType};
use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

pub const REQUEST: &[u8] =
    b"GET /ws HTTP/1.1\r\nHost: gateway\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
    Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n";

pub struct Phone {
    pub number: usize,
    pub device: Device,
    /// The last one is that of the connection, if there is one.
    pub visits: Vec<Visit>,
    /// Its own messages that have reached the gateway, which must reach the relay or be refused.
    pub accepted: Vec<String>,
    pub refused: BTreeSet<String>,
    connection: Option<Connection>,
    reconnects_at: Duration,
    posts: usize,
    /// When the gateway read the ack for each number.
    acknowledged: BTreeMap<usize, Duration>,
    /// Sockets that it has left without a word, and when.
    abandoned: Vec<(Wire, Duration)>,
}

/// What one connection has seen.
#[derive(Default)]
pub struct Visit {
    pub began: Duration,
    /// Whom it has asked to be.
    pub users: Vec<usize>,
    /// The pushes that it has read, and when.
    pub pushes: Vec<(usize, Duration)>,
    pub close_code: Option<u16>,
    pub has_stalled: bool,
    pub longest_pong: Duration,
}

struct Connection {
    wire: Wire,
    /// Who it is, and since when.
    login: Option<(usize, Duration)>,
    /// `None` once the handshake is done.
    head: Option<Vec<u8>>,
    reader: FrameReader,
    unsent: Vec<u8>,
    offered: usize,
    /// Where in the stream each ends.
    posts: VecDeque<(usize, String)>,
    acks: VecDeque<(usize, usize)>,
    next_heartbeat: Duration,
    heartbeat_sent: Option<Duration>,
    /// When something was last on its way down.
    last_busy: Duration,
}

impl Phone {
    pub fn new(number: usize, device: Device) -> Self {
        let (visits, accepted, refused, connection, reconnects_at, posts, acknowledged, abandoned) =
            Default::default();
        Self {
            number,
            device,
            visits,
            accepted,
            refused,
            connection,
            reconnects_at,
            posts,
            acknowledged,
            abandoned,
        }
    }

    /// The way down to it, if it is time to connect.
    pub fn wants_to_connect(&self, now: Duration) -> Option<Path> {
        let down = Path { bytes_per_second: self.device.bytes_per_second, ..Path::clear(16 << 10) };
        (self.connection.is_none() && self.reconnects_at <= now).then_some(down)
    }

    pub fn connect(&mut self, wire: Wire, now: Duration) {
        trace(now, Some(self.number), "connects");
        self.visits.push(Visit { began: now, users: vec![self.device.user], ..Visit::default() });
        self.connection = Some(Connection {
            wire,
            login: None,
            head: Some(Vec::new()),
            reader: FrameReader::default(),
            unsent: REQUEST.to_vec(),
            offered: REQUEST.len(),
            posts: VecDeque::new(),
            acks: VecDeque::new(),
            next_heartbeat: now + 30 * SECOND,
            heartbeat_sent: None,
            last_busy: now,
        });
    }

    /// Its visit, user and time of login, if it is logged in and nothing has been on its way `since`.
    pub fn idle_visit(&self, since: Duration) -> Option<(&Visit, usize, Duration)> {
        let connection = self.connection.as_ref().filter(|it| it.last_busy < since)?;
        let (user, at) = connection.login?;
        Some((self.visits.last()?, user, at))
    }

    pub fn users_of_connection(&self) -> Vec<usize> {
        self.visits.last().map(|visit| visit.users.clone()).unwrap_or_default()
    }

    /// How many of its old sockets the gateway may not have given up on yet.
    pub fn lately_abandoned(&self, now: Duration) -> usize {
        self.abandoned.iter().filter(|(_, at)| now < *at + 200 * SECOND).count()
    }

    /// Sends messages, which are `counted` if the gateway may not discard them.
    pub fn post(&mut self, count: usize, counted: bool) {
        let Some(connection) = self.connection.as_mut().filter(|it| it.login.is_some()) else {
            return;
        };
        for _ in 0..count {
            self.posts += 1;
            let id = format!("{}-{}", self.number, self.posts);
            connection.send(&frames::post(&id, "c"));
            if counted {
                connection.posts.push_back((connection.offered, id));
            }
        }
    }

    pub fn log_in_again(&mut self, user: usize, answer: Answer, now: Duration) {
        if let Some(connection) = self.connection.as_mut().filter(|it| it.login.is_some()) {
            connection
                .send(&frames::login(&format!("login {now:?}"), &format!("{user} {answer:?}")));
            self.visits.last_mut().expect("it is connected").users.push(user);
        }
    }

    /// Starts afresh, if its connection has asked to be somebody else.
    pub fn be_its_own_user(&mut self) {
        if self.users_of_connection().iter().any(|user| *user != self.device.user) {
            self.reset();
        }
    }

    /// A crash has taken the acks that the gateway read `since`.
    pub fn forget_acks(&mut self, since: Duration) {
        self.acknowledged.retain(|_, at| *at < since);
        if let Some(connection) = &mut self.connection {
            connection.acks.clear();
        }
    }

    pub fn reset(&mut self) {
        if let Some(connection) = &self.connection {
            connection.wire.lock().reset();
        }
    }

    pub fn stall(&mut self, period: std::ops::Range<Duration>) {
        if let Some(connection) = &self.connection {
            let mut tcp = connection.wire.lock();
            (tcp.inbound.path.stall, tcp.outbound.path.stall) = (period.clone(), period);
            self.visits.last_mut().expect("it is connected").has_stalled = true;
        }
    }

    /// Leaves its socket in a black hole, and connects again later.
    pub fn change_network(&mut self, now: Duration, after: Duration) {
        self.stall(now..Duration::MAX);
        if let Some(connection) = self.connection.take() {
            self.abandoned.push((connection.wire, now));
        }
        self.reconnects_at = now + after;
    }

    pub fn step(&mut self, now: Duration, elapsed: Duration) {
        for (wire, _) in &self.abandoned {
            wire.lock().tap.clear();
        }
        let Some(mut connection) = self.connection.take() else { return };
        let wire = connection.wire.clone();
        let tcp = &mut *wire.lock();
        tcp.tap.clear();
        while let Some((_, number)) =
            connection.acks.pop_front_if(|(end, _)| *end <= tcp.inbound.read)
        {
            self.acknowledged.entry(number).or_insert(now);
        }
        if tcp.outbound.read < tcp.outbound.sent || tcp.outbound.path.stall.contains(&now) {
            connection.last_busy = now;
        }
        let goes_on = self.read(&mut connection, tcp.outbound.take(usize::MAX), now);
        if !goes_on || tcp.is_reset || tcp.outbound.is_at_end() {
            tcp.inbound.write(&connection.unsent);
            tcp.hang_up();
            tcp.step(now, elapsed);
            self.reconnects_at = now + self.device.reconnects_after;
            return;
        }
        if connection.login.is_some() && connection.next_heartbeat <= now {
            connection.next_heartbeat = now + 30 * SECOND;
            connection.heartbeat_sent.get_or_insert(now);
            connection.send(&frames::heartbeat("beat"));
        }
        connection.unsent.drain(..tcp.inbound.write(&connection.unsent));
        tcp.step(now, elapsed);
        while let Some((_, id)) =
            connection.posts.pop_front_if(|(end, _)| *end <= tcp.inbound.arrived)
        {
            self.accepted.push(id);
        }
        self.connection = Some(connection);
    }

    /// Returns false when the connection is over.
    fn read(&mut self, connection: &mut Connection, mut bytes: &[u8], now: Duration) -> bool {
        while let Some(head) = &mut connection.head
            && let Some(byte) = bytes.split_off_first()
        {
            head.push(*byte);
            if let Some(head) = connection.head.take_if(|head| head.ends_with(b"\r\n\r\n")) {
                if !head.starts_with(b"HTTP/1.1 101") {
                    return false;
                }
                connection.send(&frames::login("login", &self.device.user.to_string()));
            }
        }
        connection.reader.feed(bytes);
        while let Some((opcode, payload)) = connection.reader.next() {
            match opcode {
                BINARY => self.take(connection, Envelope::decode(&*payload).unwrap(), now),
                PING => connection.offer(&frames::frame(FIN | PONG, &payload)),
                CLOSE => {
                    let code = payload.first_chunk().copied().map(u16::from_be_bytes);
                    trace(now, Some(self.number), format_args!("closed: {code:?}"));
                    self.visits.last_mut().expect("it is connected").close_code = code;
                    return false;
                }
                _ => {}
            }
        }
        true
    }

    fn take(&mut self, connection: &mut Connection, envelope: Envelope, now: Duration) {
        let visit = self.visits.last_mut().expect("it is connected");
        let number = number_of(&envelope);
        if let Some(number) = number {
            if self.acknowledged.get(&number).is_some_and(|at| *at + 10 * TICK < visit.began) {
                fault("resent though its ack had been read", Some(self.number), number);
            }
            trace(now, Some(self.number), format_args!("reads {number}"));
            visit.pushes.push((number, now));
        }
        match envelope.r#type() {
            MessageType::AuthSuccess => {
                let user = proto::AuthSuccess::decode(envelope.payload).unwrap().user_id;
                connection.login = Some((user.parse().unwrap(), now));
            }
            MessageType::MessageReceive => {
                let message_id =
                    proto::MessageReceive::decode(envelope.payload).unwrap().message_id;
                let ack = proto::MessageAck { message_id }.encode_to_vec();
                connection.send(&frames::envelope(MessageType::MessageAck, "", &ack));
                if let (Some(number), [_]) = (number, &visit.users[..]) {
                    connection.acks.push_back((connection.offered, number));
                }
            }
            MessageType::Pong => {
                let waited = connection.heartbeat_sent.take().map_or(Duration::ZERO, |at| now - at);
                visit.longest_pong = visit.longest_pong.max(waited);
            }
            MessageType::Error => _ = self.refused.insert(envelope.request_id),
            _ => {}
        }
    }
}

impl Connection {
    fn send(&mut self, envelope: &[u8]) {
        self.offer(&frames::binary(envelope));
    }

    fn offer(&mut self, bytes: &[u8]) {
        self.offered += bytes.len();
        self.unsent.extend(bytes);
    }
}

fn number_of(envelope: &Envelope) -> Option<usize> {
    let payload = envelope.payload.clone();
    match envelope.r#type() {
        MessageType::MessageReceive => {
            proto::MessageReceive::decode(payload).ok()?.message_id.parse().ok()
        }
        MessageType::MlsWelcomeReceive => {
            proto::MlsWelcomeReceive::decode(payload).ok()?.conversation_id.parse().ok()
        }
        _ => None,
    }
}
