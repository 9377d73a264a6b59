//! Each user's messages until their ack, in memory. A real relay has a database table here.

use futures::{Stream, stream};
use parking_lot::Mutex;
use sovereign_envelope::{Error, UserId, prost::Message, proto::MessageReceive};
use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

/// For each user. Beyond it the oldest go.
const MAX_BYTES: usize = 16 << 20;

#[derive(Clone, Default)]
pub struct Inboxes(Arc<Mutex<HashMap<UserId, Inbox>>>);

#[derive(Default)]
struct Inbox {
    /// With their numbers, which rise.
    messages: VecDeque<(u64, Arc<MessageReceive>)>,
    next_number: u64,
    bytes: usize,
}

impl Inboxes {
    pub fn add(&self, user: &UserId, message: Arc<MessageReceive>) {
        let mut inboxes = self.0.lock();
        let inbox = inboxes.entry(user.clone()).or_default();
        inbox.bytes += size(&message);
        inbox.messages.push_back((inbox.next_number, message));
        inbox.next_number += 1;
        while inbox.bytes > MAX_BYTES {
            tracing::warn!(?user, "an inbox is full, so its oldest message is dropped");
            inbox.remove(0);
        }
    }

    pub fn acknowledge(&self, user: &UserId, id: &str) {
        if let Some(inbox) = self.0.lock().get_mut(user)
            && let Some(index) = inbox.messages.iter().position(|(_, it)| it.message_id == id)
        {
            inbox.remove(index);
        }
    }

    /// What is stored now, one message at a time, as a database's cursor would give it.
    pub fn backlog(
        &self,
        user: UserId,
    ) -> impl Stream<Item = Result<MessageReceive, Error>> + use<> {
        let (inboxes, mut next) = (self.0.clone(), 0);
        let end = inboxes.lock().get(&user).map_or(0, |inbox| inbox.next_number);
        stream::iter(std::iter::from_fn(move || {
            let inboxes = inboxes.lock();
            let messages = &inboxes.get(&user)?.messages;
            let (number, message) =
                messages.get(messages.partition_point(|(number, _)| *number < next))?;
            next = number + 1;
            (*number < end).then(|| Ok(MessageReceive::clone(message)))
        }))
    }
}

impl Inbox {
    fn remove(&mut self, index: usize) {
        if let Some((_, message)) = self.messages.remove(index) {
            self.bytes -= size(&message);
        }
    }
}

fn size(message: &MessageReceive) -> usize {
    message.encoded_len() + size_of::<MessageReceive>()
}
