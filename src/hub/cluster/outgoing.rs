//! Pushes to other nodes, and the question whether any of them holds a user.

use super::{
    Cluster,
    broker::{Broker, PATIENCE, Topic},
    push::{FULL, NOBODY, ONLINE, PROBE, Push, QUEUED},
};
use crate::{
    hub::registry::{Presence, Recipient, Remote, WhenFull},
    wire::{error::BoxError, ids::UserId},
};
use async_nats::StatusCode;
use bytes::Bytes;
use futures::StreamExt;
use prost::Message;
use std::time::Duration;
use tokio::time::{Instant, timeout, timeout_at};

/// The wait before the first probe. It doubles with each.
const FIRST_PROBE: Duration = Duration::from_millis(5);

impl Cluster {
    pub(crate) async fn forward(
        &self,
        to: &Recipient,
        envelope: &Bytes,
        when_full: WhenFull,
    ) -> Remote {
        let broker = &self.broker;
        let (topic, serial, except_node) = match to {
            Recipient::Connection(id) if id.node == broker.node => return Remote::Nobody,
            Recipient::Connection(id) => (Topic::Node(id.node), id.serial, 0),
            Recipient::User(user) => (Topic::User(user), 0, 0),
            Recipient::UserExcept(user, id) => (Topic::User(user), id.serial, id.node),
        };
        let is_here = matches!(topic, Topic::User(user) if broker.registry.holds(&user.into()));
        let (wait_for_room, envelope) = (when_full == WhenFull::Wait, envelope.clone());
        let push = Push { from_node: broker.node, envelope, wait_for_room, serial, except_node };
        let payload = Bytes::from(push.encode_to_vec());
        let outcome = if !broker.is_up() || payload.len() > broker.client.max_payload() {
            Remote::Unreachable
        } else if is_here {
            // This node's own subscription hides whether there are others, so there is no answer to wait for.
            let is_sent = broker.publish(broker.subject(topic), payload).await;
            if is_sent { Remote::Unconfirmed } else { Remote::Unreachable }
        } else {
            let waiting =
                if wait_for_room { broker.context.config().write_timeout } else { Duration::ZERO };
            match timeout(PATIENCE + waiting, ask(broker, topic, payload)).await {
                Ok(Ok(QUEUED)) => Remote::Queued,
                Ok(Ok(FULL)) => Remote::Full,
                Ok(Ok(_)) => Remote::Nobody,
                Ok(Err(_)) | Err(_) => Remote::Unreachable,
            }
        };
        if outcome == Remote::Unreachable {
            broker.metrics.push_unreachable.increment(1);
        }
        outcome
    }

    pub(crate) async fn presence(&self, user: &UserId) -> Presence {
        let broker = &self.broker;
        if !broker.is_up() {
            return Presence::Unknown;
        }
        match timeout(PATIENCE, ask(broker, Topic::User(user), PROBE.into())).await {
            Ok(Ok(ONLINE)) => Presence::Online,
            Ok(Ok(_)) => Presence::Offline,
            Ok(Err(_)) | Err(_) => Presence::Unknown,
        }
    }
}

/// Sends a request, and returns the first answer that settles it.
///
/// A node's "nobody" speaks only for that node, and is often the quickest answer. So for a user it
/// stands only once the broker says that no node listens any more, which probes find out.
pub(super) async fn ask(
    broker: &Broker,
    topic: Topic<'_>,
    payload: Bytes,
) -> Result<&'static [u8], BoxError> {
    let final_answers: &[_] = match topic {
        _ if payload == PROBE => &[ONLINE],
        Topic::User(_) => &[QUEUED, FULL],
        _ => &[QUEUED, FULL, NOBODY],
    };
    let (client, subject) = (&broker.client, broker.subject(topic));
    let inbox = broker.subject(Topic::NewInbox);
    let mut answers = client.subscribe(inbox.clone()).await?;
    client.publish_with_reply(subject.clone(), inbox.clone(), payload).await?;
    let (mut next_probe, mut probe_wait) = (None, FIRST_PROBE);
    loop {
        let answer = match next_probe {
            None => answers.next().await,
            Some(at) => match timeout_at(at, answers.next()).await {
                Ok(answer) => answer,
                Err(late) if probe_wait > PATIENCE / 2 => return Err(late.into()),
                Err(_) => {
                    client.publish_with_reply(subject.clone(), inbox.clone(), PROBE.into()).await?;
                    probe_wait *= 2;
                    next_probe = Some(Instant::now() + probe_wait);
                    continue;
                }
            },
        };
        let answer = answer.ok_or("the client has closed")?;
        if answer.status == Some(StatusCode::NO_RESPONDERS) {
            return Ok(NOBODY);
        }
        if let Some(known) = final_answers.iter().find(|known| answer.payload == **known) {
            return Ok(known);
        }
        next_probe.get_or_insert(Instant::now() + probe_wait);
    }
}
