//! A client that follows its habits, and notes what the wire shows of each message.

use super::scene::{Framing, Habits, Leaving, Reading};
use crate::{
    frame_reader::FrameReader,
    frames::{self, BINARY, CLOSE, CONTINUATION, FIN},
    network::{Path, Tcp, Wire},
    runner::{SECOND, trace},
};
use prost::Message as _;
use sovereign_envelope::proto::{self, Envelope, MessageType};
use std::{collections::VecDeque, time::Duration};

/// Just long enough for a heartbeat to need no token.
const HEARTBEAT: Duration = Duration::from_millis(5_500);

/// Number 0 is the login.
#[derive(Debug, Default)]
pub struct Message {
    pub bytes: usize,
    pub frames: usize,
    pub is_heartbeat: bool,
    /// Where in the stream it ends. `usize::MAX` for one that never does.
    pub end: usize,
    pub arrived: Option<Duration>,
    /// When the server wrote its answer, with the error's code or 0.
    pub answer: Option<(Duration, i32)>,
    /// How many bytes the server wrote between its arrival and its answer.
    pub overtaken_by: usize,
}

pub struct Client {
    pub number: usize,
    pub habits: Habits,
    pub wire: Wire,
    pub messages: Vec<Message>,
    /// How many of them have arrived.
    pub arrived: usize,
    pub answered: usize,
    /// How many `MESSAGE_RECEIVE`s the server has written.
    pub received: usize,
    pub fatal: Option<(Duration, i32)>,
    pub close: Option<(Duration, u16)>,
    /// When it stopped listening.
    pub left: Option<Duration>,
    posts: usize,
    next_post: Duration,
    next_heartbeat: Duration,
    next_control: Duration,
    unsent: VecDeque<Vec<u8>>,
    offered: usize,
    has_said_goodbye: bool,
    tap: FrameReader,
    /// Where in the server's stream the Close frame ends.
    close_position: usize,
}

impl Client {
    pub fn new(number: usize, habits: Habits, wire: Wire) -> Self {
        let mut client = Self {
            number,
            wire,
            messages: Vec::new(),
            arrived: 0,
            answered: 0,
            received: 0,
            fatal: None,
            close: None,
            left: None,
            posts: 0,
            next_post: habits.starts,
            next_heartbeat: habits.starts + HEARTBEAT / 3,
            next_control: habits.starts,
            unsent: VecDeque::new(),
            offered: 0,
            has_said_goodbye: false,
            tap: FrameReader::default(),
            close_position: usize::MAX,
            habits,
        };
        let login = frames::login("0", &client.habits.user.to_string());
        client.send(&login, vec![unmasked(FIN | BINARY, &login)]);
        client
    }

    pub fn step(&mut self, now: Duration, elapsed: Duration) {
        let wire = self.wire.clone();
        let tcp = &mut *wire.lock();
        self.watch_output(tcp, now);
        if self.left.is_none() {
            self.read(tcp, now, elapsed);
            self.talk(now);
        }
        while !tcp.inbound.ended
            && let Some(bytes) = self.unsent.front_mut()
        {
            let taken = tcp.inbound.write(bytes);
            if taken < bytes.len() {
                bytes.drain(..taken);
                break;
            }
            self.unsent.pop_front();
        }
        tcp.step(now, elapsed);
        while let Some(message) = self.messages.get_mut(self.arrived)
            && message.end <= tcp.inbound.arrived
        {
            trace(now, Some(self.number), format_args!("arrived {}", self.arrived));
            (message.arrived, message.overtaken_by) = (Some(now), tcp.outbound.sent);
            self.arrived += 1;
        }
        if self.left.is_none() && self.posts == self.habits.count && self.unsent.is_empty() {
            self.leave(tcp, now);
        }
    }

    /// True while it sends faster than the rate by its own schedule, or what it has sent is still under way.
    pub fn has_backlog(&self) -> bool {
        let is_hasty =
            self.habits.gap < SECOND / super::scene::RATE && self.posts < self.habits.count;
        let next = self.messages.get(self.arrived);
        is_hasty || next.is_some_and(|message| message.end != usize::MAX)
    }

    /// The calm spell begins: it sends nothing new, and reads all that comes, at full speed.
    pub fn calm_down(&mut self) {
        self.habits.count = self.posts;
        self.habits.reading = Reading::Promptly;
        self.wire.lock().outbound.path.bytes_per_second = Path::FAST;
        self.next_heartbeat = Duration::MAX;
        self.next_control = Duration::MAX;
    }

    fn read(&mut self, tcp: &mut Tcp, now: Duration, elapsed: Duration) {
        tcp.outbound.take(match self.habits.reading {
            Reading::BytesPerSecond(rate) => rate * elapsed.as_millis() as usize / 1000,
            Reading::OnlyAfter(time) if now < time => 0,
            Reading::Promptly | Reading::OnlyAfter(_) => usize::MAX,
        });
        if tcp.is_reset || tcp.outbound.is_at_end() || tcp.outbound.read >= self.close_position {
            tcp.hang_up();
            self.left = Some(now);
        }
    }

    fn talk(&mut self, now: Duration) {
        if self.habits.waits_for_login && self.messages[0].answer.is_none() {
            self.next_post = now;
            return;
        }
        while self.posts < self.habits.count
            && (self.next_post <= now || self.posts > self.habits.rush_from)
        {
            self.next_post += self.habits.gap;
            self.post();
        }
        if self.messages.last().is_some_and(|last| last.end == usize::MAX) {
            if let Some(opcode) = self.habits.control
                && self.next_control <= now
            {
                self.next_control = now + SECOND / 5;
                self.offer(unmasked(FIN | opcode, &[0; 125]));
            }
        } else if self.next_heartbeat <= now && !self.has_said_goodbye {
            self.next_heartbeat = now + HEARTBEAT;
            let ping = frames::heartbeat(&self.messages.len().to_string());
            self.send(&ping, vec![unmasked(FIN | BINARY, &ping)]).is_heartbeat = true;
        }
    }

    fn post(&mut self) {
        self.posts += 1;
        let Habits { bytes, sized, framing, count, leaving, control, .. } = self.habits;
        let body = vec![0; if self.posts <= sized { bytes } else { 10 }];
        let envelope = frames::post_with(&self.messages.len().to_string(), "c", body);
        let parts: Vec<&[u8]> = match framing {
            Framing::Whole => vec![&envelope],
            Framing::Fragments(size) => envelope.chunks(size).collect(),
            Framing::FirstByteAlone => vec![&envelope[..1], &envelope[1..]],
            Framing::EmptyLastFrame => vec![&envelope, &[]],
        };
        let mut wire = Vec::new();
        for (index, part) in parts.iter().enumerate() {
            let opcode = if index == 0 { BINARY } else { CONTINUATION };
            wire.push(unmasked(opcode | if index + 1 == parts.len() { FIN } else { 0 }, part));
            if let (0, 2.., Some(opcode)) = (index, parts.len(), control) {
                wire.push(unmasked(FIN | opcode, b""));
            }
        }
        let hoards = leaving == Leaving::Hoard && self.posts == count;
        if hoards {
            let last = wire.pop().expect("a message has a frame");
            if wire.is_empty() {
                wire.push(last[..last.len() - 1].to_vec());
                // No other frame can follow half a frame.
                self.habits.control = None;
            }
        }
        let message = self.send(&envelope, wire);
        if hoards {
            message.end = usize::MAX;
        }
    }

    fn send(&mut self, envelope: &[u8], frames: Vec<Vec<u8>>) -> &mut Message {
        self.offer(frames.concat());
        let (bytes, frames, end) = (envelope.len(), frames.len(), self.offered);
        self.messages.push_mut(Message { bytes, frames, end, ..Message::default() })
    }

    fn offer(&mut self, bytes: Vec<u8>) {
        self.offered += bytes.len();
        self.unsent.push_back(bytes);
    }

    fn leave(&mut self, tcp: &mut Tcp, now: Duration) {
        match self.habits.leaving {
            _ if self.has_said_goodbye => return,
            Leaving::Hoard => return,
            Leaving::WhenAnswered if self.answered < self.messages.len() => return,
            Leaving::WhenAnswered | Leaving::CloseFrame => self.offer(unmasked(FIN | CLOSE, b"")),
            Leaving::HalfClose => tcp.inbound.ended = true,
            Leaving::HangUp => tcp.hang_up(),
            Leaving::Reset => tcp.reset(),
        }
        trace(now, Some(self.number), format_args!("leaves: {:?}", self.habits.leaving));
        self.has_said_goodbye = true;
        if matches!(self.habits.leaving, Leaving::HangUp | Leaving::Reset) {
            self.left = Some(now);
        }
    }

    fn watch_output(&mut self, tcp: &mut Tcp, now: Duration) {
        if tcp.tap.is_empty() {
            return;
        }
        self.tap.feed(&tcp.tap);
        tcp.tap.clear();
        while let Some((opcode, payload)) = self.tap.next() {
            assert!(self.close.is_none(), "a frame follows the Close frame");
            if opcode == BINARY {
                self.note(Envelope::decode(bytes::Bytes::from(payload)).unwrap(), now);
            } else if opcode == CLOSE {
                let code = payload.first_chunk().map_or(0, |&code| u16::from_be_bytes(code));
                trace(now, Some(self.number), format_args!("wrote Close {code}"));
                (self.close, self.close_position) = (Some((now, code)), self.tap.position);
            }
        }
    }

    fn note(&mut self, envelope: Envelope, now: Duration) {
        assert!(self.fatal.is_none(), "an envelope follows the fatal error");
        self.received += usize::from(envelope.r#type() == MessageType::MessageReceive);
        let (code, is_fatal) = match envelope.r#type() {
            MessageType::Error => {
                let error = proto::Error::decode(envelope.payload).unwrap();
                (error.code, error.fatal)
            }
            MessageType::AuthError => {
                (proto::AuthError::decode(envelope.payload).unwrap().error_code, true)
            }
            _ => (0, false),
        };
        if is_fatal {
            trace(now, Some(self.number), format_args!("wrote fatal {code}"));
            self.fatal = Some((now, code));
        }
        let Ok(number) = envelope.request_id.parse::<usize>() else { return };
        trace(now, Some(self.number), format_args!("wrote answer {number}, code {code}"));
        let message = &mut self.messages[number];
        assert!(message.answer.replace((now, code)).is_none(), "{number} is answered twice");
        message.overtaken_by = self.tap.position - message.overtaken_by;
        self.answered += 1;
    }
}

/// A client's frame with a mask of zeros, which is quicker to make.
pub fn unmasked(first: u8, payload: &[u8]) -> Vec<u8> {
    let header = frames::header(first, payload.len() as u64);
    [&header[..header.len() - 4], &[0; 4], payload].concat()
}
