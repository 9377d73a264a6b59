//! Pushes between nodes. A node subscribes to the users it holds, so nothing goes to the others.

use super::{
    Cluster, Task,
    broker::{Broker, CHECK_INTERVAL, PATIENCE, Unanswered, token},
};
use crate::{
    ids::{ConnectionId, UserId},
    registry::{Recipient, Remote, WhenFull},
};
use async_nats::{Message, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;
use parking_lot::Mutex;
use prost::Message as _;
use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

/// How many pushes to single connections may wait for room at once.
const MAX_WAITING: usize = 256;

const QUEUED: &[u8] = b"queued";
const FULL: &[u8] = b"full";
const NOBODY: &[u8] = b"nobody";

/// What travels between nodes. Protobuf, so that later versions can add to it.
#[derive(prost::Message)]
struct Push {
    #[prost(fixed64, tag = "1")]
    from_node: u64,
    #[prost(bytes = "bytes", tag = "2")]
    envelope: Bytes,
    #[prost(bool, tag = "3")]
    wait_for_room: bool,
    /// The connection, on a node's subject.
    #[prost(uint64, tag = "4")]
    serial: u64,
}

/// Keeps this node subscribed to a user.
pub(crate) type Interest = Arc<Subscription>;

#[derive(Debug)]
pub(crate) struct Subscription {
    user: UserId,
    table: Arc<Mutex<HashMap<UserId, Weak<Subscription>>>>,
    known_to_broker: watch::Receiver<bool>,
    _task: Task,
}

impl Cluster {
    /// Subscribes to `user`, and waits until the broker knows unless it is down.
    pub(crate) async fn hold(&self, user: &UserId) -> Interest {
        let interest = self.subscription(user);
        if self.broker.is_up() {
            // A late subscription is no reason to refuse the login.
            _ = timeout(PATIENCE, interest.known_to_broker.clone().wait_for(|known| *known)).await;
        }
        interest
    }

    pub(crate) async fn forward(
        &self,
        to: &Recipient,
        envelope: &Bytes,
        when_full: WhenFull,
        is_here: bool,
    ) -> Remote {
        let broker = &self.broker;
        let (subject, serial, is_here) = match to {
            Recipient::Connection(id) if id.node == broker.node => return Remote::Nobody,
            Recipient::Connection(id) => (node_subject(broker, id.node), id.serial, false),
            Recipient::User(user) => (user_subject(broker, user), 0, is_here),
        };
        let wait_for_room = when_full == WhenFull::Wait;
        let push =
            Push { from_node: broker.node, envelope: envelope.clone(), wait_for_room, serial };
        let payload = Bytes::from(push.encode_to_vec());
        let outcome = if !broker.is_up() || payload.len() > broker.client.max_payload() {
            Remote::Unreachable
        } else if is_here {
            // This node's own subscription hides whether there are others, so there is no answer to wait for.
            let published = timeout(PATIENCE, broker.client.publish(subject, payload)).await;
            if matches!(published, Ok(Ok(()))) { Remote::Unconfirmed } else { Remote::Unreachable }
        } else {
            let limit = PATIENCE
                + if wait_for_room { broker.context.config.write_timeout } else { Duration::ZERO };
            match broker.request(subject, payload, limit).await {
                Ok(answer) if answer.payload == QUEUED => Remote::Queued,
                Ok(answer) if answer.payload == FULL => Remote::Full,
                Ok(answer) if answer.payload == NOBODY => Remote::Nobody,
                Err(Unanswered::NobodyListens) => Remote::Nobody,
                Ok(_) | Err(Unanswered::Failed) => Remote::Unreachable,
            }
        };
        if outcome == Remote::Unreachable {
            broker.context.telemetry.metrics.cluster_failure("push_unreachable");
        }
        outcome
    }

    fn subscription(&self, user: &UserId) -> Interest {
        let mut table = self.subscriptions.lock();
        table.get(user).and_then(Weak::upgrade).unwrap_or_else(|| {
            let (tell, known_to_broker) = watch::channel(false);
            let _task = Task::spawn(serve_user(self.broker.clone(), user.clone(), tell));
            let fresh = Arc::new(Subscription {
                user: user.clone(),
                table: self.subscriptions.clone(),
                known_to_broker,
                _task,
            });
            table.insert(user.clone(), Arc::downgrade(&fresh));
            fresh
        })
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut table = self.table.lock();
        // A new login may have put its own in already.
        if table.get(&self.user).is_some_and(|entry| entry.strong_count() == 0) {
            table.remove(&self.user);
        }
    }
}

/// Takes the pushes for single connections of this node.
pub(super) async fn serve_connections(broker: Arc<Broker>) {
    let pushes = subscribe(&broker, node_subject(&broker, broker.node)).await;
    let connection = |serial| ConnectionId { node: broker.node, serial }.into();
    pushes.for_each_concurrent(MAX_WAITING, |message| accept(&broker, message, connection)).await;
}

/// Takes a user's pushes one at a time, which keeps their order.
async fn serve_user(broker: Arc<Broker>, user: UserId, known_to_broker: watch::Sender<bool>) {
    // Boxed, because this task lives as long as the user stays and mostly waits.
    let mut pushes = Box::pin(subscribe(&broker, user_subject(&broker, &user))).await;
    Box::pin(broker.round_trip()).await;
    known_to_broker.send_replace(true);
    while let Some(message) = pushes.next().await {
        Box::pin(accept(&broker, message, |_| (&user).into())).await;
    }
}

/// The client renews a subscription by itself after a reconnect.
async fn subscribe(broker: &Broker, subject: String) -> Subscriber {
    loop {
        broker.until_up().await;
        match broker.client.subscribe(subject.clone()).await {
            Ok(subscriber) => return subscriber,
            Err(_) => sleep(CHECK_INTERVAL).await,
        }
    }
}

async fn accept(broker: &Broker, message: Message, recipient: impl Fn(u64) -> Recipient) {
    let Ok(push) = Push::decode(message.payload) else { return };
    if push.envelope.len() > broker.context.config.max_envelope_bytes {
        return broker.context.telemetry.metrics.cluster_failure("push_too_large");
    }
    let answer = if push.from_node == broker.node {
        // The sender has served this node's connections itself.
        NOBODY
    } else {
        let when_full = if push.wait_for_room { WhenFull::Wait } else { WhenFull::Report };
        // A copy, because a queued slice would keep the client's whole read buffer alive.
        let envelope = Bytes::copy_from_slice(&push.envelope);
        match broker.registry.deliver(&recipient(push.serial), &envelope, when_full).await {
            delivery if delivery.full > 0 => FULL,
            delivery if delivery.queued > 0 => QUEUED,
            _ => NOBODY,
        }
    };
    if answer == FULL {
        broker.context.telemetry.metrics.cluster_failure("push_full");
    }
    if let Some(inbox) = message.reply {
        let _sender_times_out =
            timeout(PATIENCE, broker.client.publish(inbox, answer.into())).await;
    }
}

fn user_subject(broker: &Broker, user: &UserId) -> String {
    format!("{}.user.{}", broker.prefix, token(user.as_str()))
}

fn node_subject(broker: &Broker, node: u64) -> String {
    format!("{}.node.{node:016x}", broker.prefix)
}
