//! The envelopes that wait for one client, in the order of sending.

use super::envelopes::{Envelopes, Kind};
use crate::{
    net::transport::Output,
    wire::{message::Request, proto::MessageType},
};
use bytes::Bytes;
use std::mem;
use tokio_tungstenite::tungstenite::protocol::frame::Frame;

#[derive(Debug, Default)]
pub(super) struct SendQueue {
    /// Envelopes that found nothing waiting, framed for the socket. They go before those that are `waiting`.
    framed: Output,
    /// How many of them are the actor's own replies.
    framed_count: u32,
    /// The others, which are another server's.
    forwarded: Taken,
    waiting: Envelopes,
    /// Where among those the reply to a login goes, so that no push overtakes it.
    login_reply_at: Option<u32>,
    /// The payload of a WebSocket ping that goes behind all of them.
    ping: Option<[u8; 4]>,
    /// It has held envelopes of another server's.
    has_forwarded: bool,
    /// The socket did not take all of the last write.
    is_blocked: bool,
    /// What the actor last took included a reply, and the socket has not taken all of it.
    reply_is_unwritten: bool,
}

/// How far replies are backed up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Backed {
    #[default]
    NoReply,
    SomeReply,
    /// The queue is nearly full too.
    Up,
}

/// Envelopes that the actor learns of by [`SendQueue::take_waiting`].
#[derive(Debug, Default)]
pub(super) struct Taken {
    pub envelopes: u32,
    has_reply: bool,
    /// How many of them are a `MESSAGE_RECEIVE`.
    pub acks_due: u32,
}

impl SendQueue {
    /// How many envelopes wait, which is also the position behind them.
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.waiting.len()
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// What the limits on the queue count.
    pub(super) fn bytes(&self) -> usize {
        self.waiting.bytes() + if self.forwarded.envelopes > 0 { self.framed.len() } else { 0 }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let framed = if self.forwarded.envelopes > 0 { self.framed.allocated() } else { 0 };
        self.waiting.heap_bytes() + framed
    }

    /// True if the client has been given everything.
    pub(super) fn is_flushed(&self) -> bool {
        self.is_empty() && self.forwarded.envelopes == 0 && !self.is_blocked
    }

    pub(super) fn set_blocked(&mut self, is_blocked: bool) {
        self.is_blocked = is_blocked;
    }

    pub(super) fn expect_login_reply(&mut self) {
        self.login_reply_at = self.len().try_into().ok();
    }

    /// Where the actor's next reply goes.
    #[inline]
    pub(super) fn place_of_actors_reply(&mut self) -> usize {
        let end = self.len();
        self.login_reply_at.take().map_or(end, |at| end.min(at as usize))
    }

    /// True if a reply for this position may be [framed](Self::frame) at once.
    #[inline]
    pub(super) fn can_frame(&self, position: usize) -> bool {
        position == 0 && self.framed.has_room() && !self.is_blocked
    }

    /// Where to frame one of the actor's replies, ahead of all that wait.
    #[inline(always)]
    pub(super) fn frame(&mut self) -> &mut Output {
        self.framed_count += 1;
        &mut self.framed
    }

    pub(super) fn insert(&mut self, position: usize, envelope: Bytes, kind: Kind) {
        self.waiting.insert(position, envelope, kind);
    }

    /// Adds a copy of another server's envelope at the end.
    #[inline]
    pub(super) fn forward(&mut self, envelope: &[u8], kind: Kind) {
        self.has_forwarded = true;
        if self.can_frame(self.len()) && self.login_reply_at.is_none() {
            self.framed.push_copy(envelope, None);
            self.forwarded.count(envelope, kind == Kind::Reply);
        } else {
            self.insert(self.len(), Bytes::copy_from_slice(envelope), kind);
        }
    }

    #[cfg(feature = "cli")]
    pub(super) fn note_forwarding(&mut self) {
        self.has_forwarded = true;
    }

    /// True if what waits may be another server's, which nothing has slowed to the client's speed.
    pub(super) fn may_hold_forwarded(&self) -> bool {
        self.has_forwarded && !self.is_empty()
    }

    /// It takes the place of one that has not been sent.
    #[cfg(feature = "cli")]
    pub(super) fn ping_behind(&mut self, payload: [u8; 4]) {
        self.ping = Some(payload);
    }

    pub(super) fn clear(&mut self) {
        (self.waiting, self.framed, self.framed_count, self.forwarded, self.ping) =
            Default::default();
    }

    /// Moves what is framed to `output` ahead of its turn. It is counted at that.
    pub(super) fn flush_framed(&mut self, output: &mut Output) {
        output.append(&mut self.framed);
    }

    /// Moves what is framed to `output`, and returns the number of the actor's own replies.
    #[inline]
    pub(super) fn take_framed(&mut self, output: &mut Output) -> usize {
        self.reply_is_unwritten =
            (self.is_blocked && self.reply_is_unwritten) || self.framed_count > 0;
        self.flush_framed(output);
        mem::take(&mut self.framed_count) as usize
    }

    /// Moves envelopes to `output` while that has room.
    pub(super) fn take_waiting(&mut self, output: &mut Output) -> Taken {
        let mut taken = mem::take(&mut self.forwarded);
        while !self.is_blocked && output.has_room() && !self.is_empty() {
            let has_reply = self.waiting.has_reply();
            let envelope = self.waiting.pop().expect("it is not empty");
            output.push_binary(&envelope);
            taken.count(&envelope, has_reply);
        }
        self.reply_is_unwritten |= taken.has_reply;
        self.login_reply_at = None;
        taken
    }

    /// Adds the ping to `output`, if one is wanted and nothing waits before it.
    pub(super) fn take_ping(&mut self, output: &mut Output) {
        if self.is_empty()
            && let Some(payload) = self.ping.take()
        {
            output.push_frame(Frame::ping(payload.to_vec()));
        }
    }

    /// `nearly_full` is the size from which a waiting reply holds further requests back.
    #[inline]
    pub(super) fn backed(&self, nearly_full: impl FnOnce() -> usize) -> Backed {
        match self.waiting.has_reply() {
            true if self.bytes() > nearly_full() => Backed::Up,
            false if !self.reply_is_unwritten => Backed::NoReply,
            _ => Backed::SomeReply,
        }
    }
}

impl Taken {
    #[inline]
    fn count(&mut self, envelope: &[u8], is_reply: bool) {
        self.envelopes += 1;
        self.has_reply |= is_reply;
        self.acks_due += u32::from(asks_for_ack(envelope));
    }
}

/// This crate writes the type first, but a forwarded envelope may have its fields in any order.
#[inline]
fn asks_for_ack(envelope: &[u8]) -> bool {
    let type_number = match *envelope {
        [0x08, type_number @ 0..0x80, ..] => type_number.into(),
        _ => Request::type_of(envelope),
    };
    type_number == i32::from(MessageType::MessageReceive)
}
