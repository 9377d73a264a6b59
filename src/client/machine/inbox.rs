//! What waits for the application, and which pushes it has had.
//!
//! **Each push is given out once and in order, and is acknowledged only after it has been handled.**

use crate::{
    client::{ClientError, Closed},
    wire::{error::Error, message::ServerMessage},
};
use std::{
    collections::{HashMap, VecDeque},
    hash::{BuildHasher, RandomState},
    mem,
};

/// So many ids are remembered, to know a repeat.
const REMEMBERED: usize = 10_000;
/// Of the events that carry no message, only so many of the latest wait.
const MAX_NOTICES: usize = 64;

/// What [`ReconnectingClient::next_event`](crate::client::ReconnectingClient::next_event) gives.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// A message that answers no waiting request.
    Push(ServerMessage),
    /// An error that answers no waiting request. The connection goes on.
    Error(Error),
    /// The connection has ended, and another is being made. Pushes may be missed until then.
    Gap(Closed),
    /// An attempt to connect or to log in has failed, and another will be made.
    ConnectFailed(ClientError),
    /// The login has succeeded. Only a [`reliable`](crate::client::ClientOptions::reliable) client tells of that.
    Connected,
}

#[derive(Debug, Default)]
pub(super) struct Inbox {
    /// A message has its size, and a notice none.
    events: VecDeque<(Event, Option<usize>)>,
    messages: usize,
    bytes: usize,
    /// By a hash of the id, which a server could make as long as it likes.
    known: HashMap<u64, Stage>,
    known_in_order: VecDeque<u64>,
    hasher: RandomState,
    /// The id of the push that the application has now.
    in_hand: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// Its ack is still to come.
    Waiting,
    Handled,
}

impl Inbox {
    pub(super) fn messages(&self) -> usize {
        self.messages
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Says how far an earlier push with this id has come, or else remembers it.
    pub(super) fn earlier(&mut self, id: &str) -> Option<Stage> {
        let hash = self.hasher.hash_one(id);
        if let Some(stage) = self.known.get(&hash) {
            return Some(*stage);
        }
        if self.known_in_order.len() == REMEMBERED
            && let Some(oldest) = self.known_in_order.pop_front()
        {
            self.known.remove(&oldest);
        }
        self.known_in_order.push_back(hash);
        self.known.insert(hash, Stage::Waiting)
    }

    pub(super) fn add_message(&mut self, event: Event, bytes: usize) {
        let bytes = bytes + size_of::<Event>();
        (self.messages, self.bytes) = (self.messages + 1, self.bytes + bytes);
        self.events.push_back((event, Some(bytes)));
    }

    pub(super) fn add_notice(&mut self, event: Event) {
        if self.events.len() - self.messages == MAX_NOTICES
            && let Some(oldest) = self.events.iter().position(|(_, bytes)| bytes.is_none())
        {
            self.events.remove(oldest);
        }
        self.events.push_back((event, None));
    }

    pub(super) fn take(&mut self) -> Option<Event> {
        let (event, bytes) = self.events.pop_front()?;
        if let Some(bytes) = bytes {
            (self.messages, self.bytes) = (self.messages - 1, self.bytes - bytes);
        }
        if let Event::Push(ServerMessage::MessageReceive(push)) = &event {
            self.in_hand = Some(push.message_id.clone());
        }
        Some(event)
    }

    /// The application is done with what it took last. Returns the id to acknowledge.
    pub(super) fn handled(&mut self) -> Option<String> {
        let id = mem::take(&mut self.in_hand).filter(|id| !id.is_empty())?;
        if let Some(stage) = self.known.get_mut(&self.hasher.hash_one(&id)) {
            *stage = Stage::Handled;
        }
        Some(id)
    }
}
