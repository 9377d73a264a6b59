//! A phone with the habits of Sovereign's app: it acknowledges everything, and reconnects after any end.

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
    pub user: usize,
    pub down: Path,
    pub connection: Option<Connection>,
    pub reconnects_at: Duration,
    /// The numbers of the pushes that it has read.
    pub received: BTreeSet<usize>,
    /// Its own messages that have reached the gateway, which must reach the relay.
    pub accepted: Vec<String>,
    /// When the gateway read the ack for each number.
    acknowledged: BTreeMap<usize, Duration>,
    posts: usize,
    /// Sockets that it has left without a word.
    abandoned: Vec<Wire>,
}

pub struct Connection {
    pub wire: Wire,
    pub is_logged_in: bool,
    /// `None` once the handshake is done.
    head: Option<Vec<u8>>,
    reader: FrameReader,
    /// What the gateway writes, when it writes it.
    tap: Option<FrameReader>,
    unsent: Vec<u8>,
    offered: usize,
    /// Where in the stream each ends.
    acks: VecDeque<(usize, usize)>,
    posts: VecDeque<(usize, String)>,
    next_heartbeat: Duration,
    may_be_closing: bool,
}

impl Phone {
    pub fn new(user: usize, down: Path) -> Self {
        let (connection, reconnects_at, received, accepted, acknowledged, posts, abandoned) =
            Default::default();
        Self {
            user,
            down,
            connection,
            reconnects_at,
            received,
            accepted,
            acknowledged,
            posts,
            abandoned,
        }
    }

    pub fn connect(&mut self, wire: Wire, now: Duration) {
        trace(now, Some(self.user), "connects");
        let (reader, acks, posts) = Default::default();
        let (head, unsent, offered) = (Some(Vec::new()), REQUEST.to_vec(), REQUEST.len());
        let next_heartbeat = now + 30 * SECOND;
        self.connection = Some(Connection {
            wire,
            is_logged_in: false,
            head,
            reader,
            tap: None,
            unsent,
            offered,
            acks,
            posts,
            next_heartbeat,
            may_be_closing: false,
        });
    }

    /// Sends messages, which are `counted` if the gateway may not refuse them.
    pub fn post(&mut self, count: usize, counted: bool) {
        let Some(connection) = self.connection.as_mut().filter(|it| it.is_logged_in) else {
            return;
        };
        for _ in 0..count {
            self.posts += 1;
            let id = format!("{}-{}", self.user, self.posts);
            connection.send(&frames::post(&id, "c"));
            if counted && !connection.may_be_closing {
                connection.posts.push_back((connection.offered, id));
            }
        }
    }

    /// What has not arrived by now on this connection need not be accepted.
    pub fn expect_close(&mut self) {
        if let Some(connection) = &mut self.connection {
            connection.may_be_closing = true;
            connection.posts.clear();
        }
    }

    pub fn stall(&mut self, period: std::ops::Range<Duration>) {
        if let Some(connection) = &self.connection {
            let mut tcp = connection.wire.lock();
            (tcp.inbound.path.stall, tcp.outbound.path.stall) = (period.clone(), period);
        }
    }

    /// Leaves its socket in a black hole, and connects again later.
    pub fn change_network(&mut self, now: Duration, after: Duration) {
        self.stall(now..Duration::MAX);
        self.abandoned.extend(self.connection.take().map(|connection| connection.wire));
        self.reconnects_at = now + after;
    }

    pub fn step(&mut self, now: Duration, elapsed: Duration) {
        for wire in &self.abandoned {
            wire.lock().tap.clear();
        }
        let Some(mut connection) = self.connection.take() else { return };
        let wire = connection.wire.clone();
        let tcp = &mut *wire.lock();
        self.watch_for_duplicates(&mut connection, std::mem::take(&mut tcp.tap), now);
        while let Some((_, number)) =
            connection.acks.pop_front_if(|(end, _)| *end <= tcp.inbound.read)
        {
            self.acknowledged.entry(number).or_insert(now);
        }
        let goes_on = self.read(&mut connection, tcp.outbound.take(usize::MAX), now);
        if !goes_on || tcp.is_reset || tcp.outbound.is_at_end() {
            tcp.inbound.write(&connection.unsent);
            tcp.hang_up();
            tcp.step(now, elapsed);
            self.reconnects_at = now + SECOND / 2;
            return;
        }
        if connection.is_logged_in && connection.next_heartbeat <= now {
            connection.next_heartbeat = now + 30 * SECOND;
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
                connection.send(&frames::login("login", &self.user.to_string()));
            }
        }
        connection.reader.feed(bytes);
        while let Some((opcode, payload)) = connection.reader.next() {
            match opcode {
                BINARY => self.take(connection, Envelope::decode(&*payload).unwrap(), now),
                PING => connection.offer(&frames::frame(FIN | PONG, &payload)),
                CLOSE => {
                    trace(
                        now,
                        Some(self.user),
                        format_args!("closed: {}", String::from_utf8_lossy(&payload[2..])),
                    );
                    return false;
                }
                _ => {}
            }
        }
        true
    }

    fn take(&mut self, connection: &mut Connection, envelope: Envelope, now: Duration) {
        let number = number_of(&envelope);
        if let Some(number) = number {
            trace(now, Some(self.user), format_args!("reads {number}"));
            self.received.insert(number);
        }
        match envelope.r#type() {
            MessageType::AuthSuccess => connection.is_logged_in = true,
            MessageType::MessageReceive => {
                let message_id =
                    proto::MessageReceive::decode(envelope.payload).unwrap().message_id;
                connection.send(&frames::envelope(
                    MessageType::MessageAck,
                    "",
                    &proto::MessageAck { message_id }.encode_to_vec(),
                ));
                connection.acks.extend(number.map(|number| (connection.offered, number)));
            }
            _ => {}
        }
    }

    fn watch_for_duplicates(&self, connection: &mut Connection, written: Vec<u8>, now: Duration) {
        // The answer to the handshake is written by itself.
        let Some(tap) = &mut connection.tap else {
            connection.tap = written.starts_with(b"HTTP/1.1 101").then(FrameReader::default);
            return;
        };
        tap.feed(&written);
        while let Some((opcode, payload)) = tap.next() {
            let number = (opcode == BINARY)
                .then(|| number_of(&Envelope::decode(&*payload).unwrap()))
                .flatten();
            if number
                .and_then(|number| self.acknowledged.get(&number))
                .is_some_and(|at| *at + TICK < now)
            {
                fault(
                    "resent though its ack had been read",
                    Some(self.user),
                    format_args!("{number:?} at {now:?}"),
                );
            }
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
