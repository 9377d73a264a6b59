//! Pushes from other nodes. A node subscribes to the users it holds, so nothing goes to the others.

use super::{
    Cluster,
    broker::{Broker, PATIENCE, Topic},
    lanes::Lanes,
    push::{FULL, NOBODY, ONLINE, PROBE, Push, QUEUED},
};
use crate::{
    hub::registry::{Delivery, WhenFull},
    wire::ids::{ConnectionId, UserId},
};
use async_nats::{Message, Subject, Subscriber};
use bytes::Bytes;
use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use parking_lot::Mutex;
use prost::Message as _;
use std::{
    collections::HashMap,
    future::pending,
    pin::pin,
    sync::{Arc, Weak},
};
use tokio::{sync::watch, time::timeout};

/// How many pushes on one subject may wait for room. A further one is answered as full.
const MAX_WAITING: usize = 1024;

pub(super) type Subscriptions = Arc<Mutex<HashMap<UserId, Weak<Subscription>>>>;

/// Keeps this node subscribed to a user.
#[derive(Debug)]
pub(crate) struct Subscription {
    user: UserId,
    table: Subscriptions,
    /// Its task ends when this, the last receiver, is dropped.
    is_sent: watch::Receiver<bool>,
}

impl Cluster {
    /// Subscribes to `user`, and waits until that is on its way to the broker, unless the broker is down.
    pub(super) async fn subscribe_to(&self, user: &UserId) -> Arc<Subscription> {
        let subscription = self.subscription(user);
        if self.broker.is_up() {
            let mut is_sent = subscription.is_sent.clone();
            // A late subscription is no reason to refuse the login.
            _ = timeout(PATIENCE, is_sent.wait_for(|is_sent| *is_sent)).await;
        }
        subscription
    }

    fn subscription(&self, user: &UserId) -> Arc<Subscription> {
        let mut table = self.subscriptions.lock();
        if let Some(existing) = table.get(user).and_then(Weak::upgrade) {
            return existing;
        }
        let (tell, is_sent) = watch::channel(false);
        tokio::spawn(serve_user(self.broker.clone(), user.clone(), tell));
        let fresh = Arc::new(Subscription {
            user: user.clone(),
            table: self.subscriptions.clone(),
            is_sent,
        });
        table.insert(user.clone(), Arc::downgrade(&fresh));
        fresh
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
    let pushes = broker.subscribe(Topic::Node(broker.node)).await;
    let connection = |serial| vec![ConnectionId { node: broker.node, serial }];
    serve(&broker, pushes, connection, pending()).await;
}

async fn serve_user(broker: Arc<Broker>, user: UserId, is_sent: watch::Sender<bool>) {
    // Boxed, because this task lives as long as the user stays and mostly waits.
    let start = Box::pin(broker.subscribe(Topic::User(&user)));
    let pushes = tokio::select! {
        pushes = start => pushes,
        () = is_sent.closed() => return,
    };
    is_sent.send_replace(true);
    serve(&broker, pushes, |_| broker.registry.connections_of(&user), is_sent.closed()).await;
}

/// Queues each push at once wherever there is room, so that no connection waits for another.
/// `recipients` gets a push's serial number.
async fn serve(
    broker: &Broker,
    mut pushes: Subscriber,
    recipients: impl Fn(u64) -> Vec<ConnectionId>,
    stop: impl Future<Output = ()>,
) {
    let (mut stop, mut lanes) = (pin!(stop), Lanes::default());
    let mut waiting = FuturesUnordered::<BoxFuture<'_, ()>>::new();
    loop {
        let message = tokio::select! {
            biased;
            () = &mut stop => break,
            Some(()) = waiting.next() => continue,
            Some(message) = pushes.next() => message,
        };
        let Message { payload, reply, .. } = message;
        if payload == PROBE {
            let word = if recipients(0).is_empty() { NOBODY } else { ONLINE };
            Box::pin(answer(broker, reply, word)).await;
            continue;
        }
        let Some(push) = read_push(broker, payload) else { continue };
        // The sender has served its own node's connections itself.
        let mut connections =
            if push.from_node == broker.node { Vec::new() } else { recipients(push.serial) };
        connections.retain(|id| (id.node, id.serial) != (push.except_node, push.serial));
        if push.wait_for_room && waiting.len() >= MAX_WAITING {
            Box::pin(report(broker, reply, Delivery { full: 1, ..Delivery::default() })).await;
            continue;
        }
        let when_full = if push.wait_for_room { WhenFull::Wait } else { WhenFull::Report };
        let (at_once, later) = lanes.push(&broker.registry, &connections, push.envelope, when_full);
        match later {
            None => Box::pin(report(broker, reply, at_once)).await,
            Some(later) => waiting
                .push(later.then(move |later| report(broker, reply, at_once.plus(later))).boxed()),
        }
    }
    // Every push that has come gets its answer. A newer subscription serves whoever logs in now.
    Box::pin(async {
        _ = timeout(PATIENCE, pushes.unsubscribe()).await;
        while waiting.next().await.is_some() {}
        while let Ok(Some(message)) = timeout(PATIENCE, pushes.next()).await {
            answer(broker, message.reply, NOBODY).await;
        }
    })
    .await;
}

fn read_push(broker: &Broker, payload: Bytes) -> Option<Push> {
    let push = Push::decode(payload).ok()?;
    if push.envelope.len() > broker.context.max_envelope_bytes() {
        broker.metrics.push_too_large.increment(1);
        return None;
    }
    // A copy, because a queued slice would keep the client's whole read buffer alive.
    Some(Push { envelope: Bytes::copy_from_slice(&push.envelope), ..push })
}

async fn report(broker: &Broker, inbox: Option<Subject>, delivery: Delivery) {
    if delivery.full > 0 {
        broker.metrics.push_full.increment(1);
        answer(broker, inbox, FULL).await;
    } else {
        answer(broker, inbox, if delivery.queued > 0 { QUEUED } else { NOBODY }).await;
    }
}

/// If the answer cannot be sent, the sender's wait ends by itself.
pub(super) async fn answer(broker: &Broker, inbox: Option<Subject>, word: &'static [u8]) {
    if let Some(inbox) = inbox {
        broker.publish(inbox, word.into()).await;
    }
}
