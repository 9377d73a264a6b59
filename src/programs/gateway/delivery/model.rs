//! Plays the clients, the relay and the disk against a [`Ledger`], and panics if that breaks its invariant.
//!
//! The unit tests drive it from seeds, and a fuzzer from its input.

use super::{
    Changes, Flow, Key, Ledger, Loss, Millis, Outlet, Push, Row, Seq, Serial, Stop, Usage,
};
use crate::wire::{ids::UserId, message::SendError};
use bytes::Bytes;
use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    mem,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::Wake,
};

const USERS: [&str; 3] = ["ada", "bob", "cy"];
const CONNECTIONS: usize = 4;

struct Message {
    user: usize,
    row: Row,
    /// A client has shown that it has it.
    is_acked: bool,
    /// It has no ack, and a client has acknowledged something behind it. The ledger may take that as proof.
    may_be_proven: bool,
    /// What the ledger has numbered it, while it has it.
    seq: Option<Seq>,
}

#[derive(Default)]
struct Client {
    serial: Serial,
    user: Option<usize>,
    is_closed: bool,
    /// The messages from this one on have come since its login.
    live_from: usize,
    /// Each that it has been sent, by its place among all.
    sent: Vec<usize>,
    unread: VecDeque<Frame>,
    read: Vec<usize>,
    room: usize,
    pings: u8,
    /// The ledger has said that it is at the end, and has not woken it since.
    is_asleep: Arc<Sleep>,
}

enum Frame {
    Message(usize),
    Ping(Key),
    Confirmation(Key),
}

#[derive(Default)]
struct Sleep(AtomicBool);

struct World {
    ledger: Ledger,
    limits: Usage,
    now: Millis,
    messages: Vec<Message>,
    clients: [Client; CONNECTIONS],
    serials: Serial,
    disk: BTreeMap<Seq, Row>,
    marks: BTreeSet<Seq>,
    commit: Option<Changes>,
}

/// Takes steps for as long as `choose` gives a number, which is to be below its argument.
pub fn run(mut choose: impl FnMut(usize) -> Option<usize>) {
    let mut limit = || Some([20_000, 100_000, 1 << 40][choose(3)?]);
    let Some(limits) = limit().zip(limit()).map(|(disk, memory)| Usage { disk, memory }) else {
        return;
    };
    let (now, messages, clients, serials, disk, marks, commit) = Default::default();
    let mut world = World {
        ledger: Ledger::new(limits),
        limits,
        now,
        messages,
        clients,
        serials,
        disk,
        marks,
        commit,
    };
    for index in 0..CONNECTIONS {
        world.reconnect(index);
    }
    while world.step(&mut choose).is_some() {
        world.audit();
    }
    world.settle();
}

impl World {
    fn step(&mut self, choose: &mut impl FnMut(usize) -> Option<usize>) -> Option<()> {
        let index = choose(CONNECTIONS)?;
        match choose(32)? {
            0..8 => self.push(
                index,
                choose(4)? == 0,
                [8, 300, 3000][choose(3)?],
                [2500, 1 << 30][choose(8)?.min(1)],
            ),
            8..10 => self.push_copy(index, choose(self.messages.len().max(1))?),
            10..17 => self.feed(index, choose(5)?),
            17..23 => self.read(index, choose(4)? > 0),
            23..25 => self.log_in(index, choose(USERS.len())?),
            25 => self.close(index),
            26 => self.reconnect(index),
            27 => self.confirm(index),
            28..30 => self.write([3000, usize::MAX][choose(2)?], 1 + choose(6)?, choose(4)? > 0),
            30 => {
                self.now += choose(1500)? as Millis;
                self.ledger.expire(self.now, 1 + choose(3)?);
            }
            _ if choose(8)? == 0 => self.restart(),
            _ => {}
        }
        Some(())
    }

    fn push(&mut self, index: usize, is_welcome: bool, bytes: usize, lasts: Millis) {
        let Client { user: Some(user), serial, .. } = self.clients[index] else { return };
        let number = self.messages.len().to_be_bytes();
        let key = if is_welcome { Key::of_bytes(&number) } else { Key::of_id(&number) };
        let push =
            Push { key, envelope: [&number[..], &vec![0; bytes - number.len()]].concat().into() };
        let row = Row { user: id(user), push, kept_at: self.now, until: self.now + lasts };
        let seq = Some(self.ledger.next_seq);
        let flow = self.ledger.push(serial, row.clone());
        let held = self.ledger.totals_of(&row.user).1;
        assert!(held.disk <= self.limits.disk / 2 && held.memory <= self.limits.memory / 2);
        assert!(
            flow == Flow::Go || self.limits.disk.min(self.limits.memory) < 1 << 40,
            "it stops without need"
        );
        self.messages.push(Message { user, row, is_acked: false, may_be_proven: false, seq });
        // Its own link looks without being woken.
        self.clients[index].is_asleep.0.store(false, Relaxed);
    }

    /// The relay sends a message on a further socket, or again.
    fn push_copy(&mut self, index: usize, number: usize) {
        let (client, before) = (&self.clients[index], self.ledger.totals());
        let Some(message) = self.messages.get(number) else { return };
        let is_known = message.seq.is_some() || client.sent.contains(&number);
        if is_known && client.user == Some(message.user) {
            assert_eq!(self.ledger.push(client.serial, message.row.clone()), Flow::Go);
            assert_eq!(self.ledger.totals(), before, "a copy is kept as a message");
        }
    }

    fn feed(&mut self, index: usize, room: usize) {
        let (client, mut loaded) = (&mut self.clients[index], Vec::new());
        let Some(user) = client.user else { return };
        let before = client.sent.len();
        client.room = room;
        let stop = loop {
            match self.ledger.feed(&id(user), client.serial, self.now, &loaded, client) {
                Stop::NeedsBodies(seqs) => {
                    loaded = seqs
                        .iter()
                        .map(|seq| (*seq, self.disk[seq].push.envelope.clone()))
                        .collect()
                }
                stop => break stop,
            }
        };
        for (place, number) in client.sent.iter().enumerate().skip(before) {
            let message = &self.messages[*number];
            assert_eq!(message.user, user, "it reaches another user");
            let earlier =
                client.sent[..place].iter().rfind(|other| self.messages[**other].user == user);
            assert!(earlier < Some(number), "it comes twice or out of order");
            assert!(!message.is_acked || *number >= client.live_from, "it comes after its ack");
            assert!(self.now < message.row.until + 1000, "it comes after its time");
        }
        client.is_asleep.0.store(stop == Stop::AtEnd, Relaxed);
        match stop {
            Stop::NeedsRoom => assert_eq!(client.room, 0),
            Stop::Evicted => self.close(index),
            Stop::AtEnd | Stop::NeedsBodies(_) => {}
        }
    }

    /// The client reads one frame. It may be too lazy to answer it.
    fn read(&mut self, index: usize, answers: bool) {
        let client = &mut self.clients[index];
        let (Some(user), Some(frame)) = (client.user, client.unread.pop_front()) else { return };
        let key = match frame {
            Frame::Message(number) => {
                client.read.push(number);
                let message = &mut self.messages[number];
                if !answers || !message.row.push.key.has_ack() || message.user != user {
                    return;
                }
                message.is_acked = true;
                message.row.push.key
            }
            Frame::Confirmation(key) => key,
            Frame::Ping(key) => {
                assert!(!self.ledger.pong(&id(user), client.serial, Key::of_bytes(b"a guess")));
                if self.ledger.pong(&id(user), client.serial, key) {
                    for number in &client.read {
                        let message = &mut self.messages[*number];
                        message.is_acked |= message.user == user && !message.row.push.key.has_ack();
                    }
                }
                return;
            }
        };
        for number in &client.read {
            let message = &mut self.messages[*number];
            message.may_be_proven |= message.user == user && !message.row.push.key.has_ack();
        }
        self.ledger.acknowledge(&id(user), client.serial, key);
    }

    fn confirm(&mut self, index: usize) {
        let client = &mut self.clients[index];
        let Some(user) = client.user else { return };
        client.pings = client.pings.wrapping_add(1);
        let key = Key::of_id(format!("own {} {}", client.sent.len(), client.pings).as_bytes());
        client.unread.push_back(Frame::Confirmation(key));
        self.ledger.confirmation_queued(&id(user), client.serial, || Some(key));
    }

    fn log_in(&mut self, index: usize, user: usize) {
        let client = &mut self.clients[index];
        if client.is_closed {
            return;
        }
        if client.user != Some(user) {
            client.live_from = self.messages.len();
            if let Some(earlier) = client.user.replace(user) {
                self.ledger.log_out(&id(earlier), client.serial);
            }
        }
        client.is_asleep.0.store(false, Relaxed);
        self.ledger.log_in(&id(user), client.serial, client.is_asleep.clone().into());
    }

    fn close(&mut self, index: usize) {
        let client = &mut self.clients[index];
        client.is_closed = true;
        if let Some(user) = client.user {
            self.ledger.log_out(&id(user), client.serial);
        }
    }

    fn reconnect(&mut self, index: usize) {
        self.serials += 1;
        let old = mem::replace(
            &mut self.clients[index],
            Client { serial: self.serials, ..Client::default() },
        );
        for user in 0..USERS.len() {
            self.ledger.forget(&id(user), old.serial);
        }
    }

    /// Begins a commit, or ends the one that has begun.
    fn write(&mut self, bytes: usize, count: usize, succeeds: bool) {
        let Some(changes) = self.commit.take() else {
            let changes = self.commit.insert(self.ledger.changes(bytes, count));
            assert!(
                changes.rows.iter().map(|(_, row)| row.push.envelope.len()).sum::<usize>() <= bytes
            );
            return assert!(changes.rows.len().max(changes.removed.len()) <= count);
        };
        if succeeds {
            self.disk.retain(|seq, _| !changes.removed.contains(seq));
            self.marks.retain(|seq| !changes.removed.contains(seq));
            self.disk.extend(changes.rows.iter().cloned());
            self.marks.extend(&changes.acked);
            self.ledger.saved(&changes);
        }
    }

    fn flush(&mut self) {
        self.commit = None;
        while !self.ledger.changes(usize::MAX, 1).is_empty() {
            self.write(usize::MAX, 5, true);
            self.write(usize::MAX, 5, true);
        }
        let kept =
            self.messages.iter().filter_map(|message| Some((message.seq?, message.row.clone())));
        assert_eq!(self.disk, kept.collect(), "the disk differs from the log");
        assert!(self.marks.iter().all(|seq| self.disk.contains_key(seq)));
        assert_eq!((self.ledger.totals().1.memory, self.ledger.has_unsaved()), (0, false));
    }

    fn restart(&mut self) {
        self.flush();
        self.ledger = Ledger::new(self.limits);
        for message in &mut self.messages {
            if let Some(seq) = message.seq.take_if(|seq| self.marks.remove(seq)) {
                self.disk.remove(&seq);
            } else if let (Some(seq), Row { user, push, until, .. }) = (message.seq, &message.row) {
                assert!(!message.is_acked, "an ack is forgotten");
                self.ledger.restore(seq, user.clone(), push.key, push.envelope.len(), *until);
            }
        }
        for index in 0..CONNECTIONS {
            self.reconnect(index);
        }
    }

    /// Whatever has left is accounted for, and nobody sleeps who is owed something.
    fn audit(&mut self) {
        let (mut losses, mut total) = (self.ledger.take_losses(), (0, Usage::default()));
        for user in 0..USERS.len() {
            let (seqs, mut usage) =
                (self.ledger.oldest_of(&id(user), usize::MAX), Usage::default());
            let mut lost = |why| losses.remove(&(id(user), why)).unwrap_or_default();
            let (full, mut expired) = (lost(Loss::Full), lost(Loss::Expired));
            let (mut losses_left, mut may_be_losses) = (full + expired, 0);
            for (number, message) in
                self.messages.iter_mut().enumerate().filter(|(_, it)| it.user == user)
            {
                let (Some(seq), bytes) = (message.seq, message.row.push.envelope.len()) else {
                    continue;
                };
                let is_owed_to = |client: &&Client| {
                    client.user == Some(user)
                        && !client.is_closed
                        && !client.sent.contains(&number)
                        && (!message.is_acked || number >= client.live_from)
                };
                let mut owed = self
                    .clients
                    .iter()
                    .filter(is_owed_to)
                    .filter(|it| it.is_asleep.0.load(Relaxed));
                if seqs.contains(&seq) {
                    usage += Usage::on_disk(bytes);
                    if self.ledger.unsaved(seq).is_some() {
                        usage += Usage::in_memory(bytes);
                    }
                    assert!(
                        owed.next().is_none()
                            || message.row.until <= self.now
                            || message.may_be_proven,
                        "{number} does not come at once"
                    );
                    continue;
                }
                message.seq = None;
                let has_expired = message.row.until <= self.now;
                expired = expired.saturating_sub(has_expired.into());
                if message.may_be_proven || (has_expired && !message.row.push.key.has_ack()) {
                    may_be_losses += usize::from(!message.is_acked);
                } else if !message.is_acked {
                    assert!(losses_left > 0, "{number} is lost");
                    losses_left -= 1;
                }
            }
            assert!(losses_left <= may_be_losses && expired == 0, "a loss is made up, or early");
            assert!(full == 0 || self.limits.disk.min(self.limits.memory) < 1 << 40);
            assert_eq!(self.ledger.totals_of(&id(user)), (seqs.len(), usage));
            total.0 += seqs.len();
            total.1 += usage;
        }
        assert_eq!((self.ledger.totals(), losses.len()), (total, 0));
        assert!(total.1.disk <= self.limits.disk && total.1.memory <= self.limits.memory);
    }

    /// Once every user has read and answered everything, nothing is left.
    fn settle(&mut self) {
        self.restart();
        for user in 0..USERS.len() {
            self.log_in(user, user);
            while {
                self.feed(user, usize::MAX);
                !self.clients[user].unread.is_empty()
            } {
                self.read(user, true);
            }
            self.reconnect(user);
        }
        assert!(!self.ledger.expire(self.now, usize::MAX));
        self.ledger.tidy();
        assert_eq!((self.ledger.totals(), self.ledger.mailboxes.len()), Default::default());
    }
}

impl Outlet for Client {
    fn offer(&mut self, envelope: &Bytes) -> Result<(), SendError> {
        assert!(!self.is_closed, "a closed connection is fed");
        self.room = self.room.checked_sub(1).ok_or(SendError::Full)?;
        let number =
            usize::from_be_bytes(*envelope.first_chunk().expect("it starts with its number"));
        self.sent.push(number);
        self.unread.push_back(Frame::Message(number));
        Ok(())
    }

    fn ping(&mut self) -> Key {
        self.pings = self.pings.wrapping_add(1);
        let key = Key::of_bytes(&[self.pings]);
        self.unread.push_back(Frame::Ping(key));
        key
    }
}

impl Wake for Sleep {
    fn wake(self: Arc<Self>) {
        self.0.store(false, Relaxed);
    }
}

fn id(user: usize) -> UserId {
    USERS[user].into()
}
