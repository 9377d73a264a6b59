//! Reads a bucket's entries in order.
//!
//! It asks the leader for the next entry, which needs no state in NATS and is not misled by gaps. A
//! consumer is used only to cover a long way fast, and any failure of it only costs time.

use super::{
    broker::PATIENCE,
    bucket::{Bucket, Entry, State},
};
use crate::error::BoxError;
use async_nats::Message;
use futures_util::StreamExt;
use serde::Deserialize;
use serde_json::json;
use tokio::time::timeout;

/// Entries in one fetch: well within the `subscription_capacity` that the docs recommend. Fewer than
/// this are not worth a consumer.
const BATCH: u64 = 256;

/// Passes each entry after `cursor` to `take`, up to the end that `state` gives, and moves the cursor.
pub(super) async fn read(
    bucket: Bucket<'_>,
    cursor: &mut u64,
    state: &State,
    mut take: impl FnMut(Entry),
) -> Result<(), BoxError> {
    let mut one_by_one = 0;
    while *cursor < state.last_seq {
        if one_by_one == 0 && state.messages.min(state.last_seq - *cursor) > BATCH {
            if let Err(cause) = read_in_batches(bucket, cursor, state.last_seq, &mut take).await {
                tracing::debug!(%cause, "reading sanctions one by one for a while");
            }
            one_by_one = BATCH;
            continue;
        }
        match bucket.next_after(*cursor).await? {
            Some(entry) => {
                *cursor = entry.sequence;
                take(entry);
            }
            None => *cursor = state.last_seq,
        }
        one_by_one = one_by_one.saturating_sub(1);
    }
    Ok(())
}

async fn read_in_batches(
    bucket: Bucket<'_>,
    cursor: &mut u64,
    end: u64,
    take: &mut impl FnMut(Entry),
) -> Result<(), BoxError> {
    #[derive(Deserialize)]
    struct Consumer {
        name: String,
    }
    let config = json!({
        "deliver_policy": "by_start_sequence",
        "opt_start_seq": *cursor + 1,
        "ack_policy": "none",
        "num_replicas": 1,
        "mem_storage": true,
        // In case it cannot be deleted.
        "inactive_threshold": 2 * PATIENCE.as_nanos() as u64,
    });
    let body = json!({ "stream_name": bucket.stream(), "config": config });
    let Consumer { name } = bucket.call("CONSUMER.CREATE", body).await?;
    let consumer = format!("{}.{name}", bucket.stream());
    let outcome = fetch(bucket, &consumer, cursor, end, take).await;
    _ = bucket
        .broker
        .request(format!("$JS.API.CONSUMER.DELETE.{consumer}"), Default::default())
        .await;
    outcome
}

async fn fetch(
    bucket: Bucket<'_>,
    consumer: &str,
    cursor: &mut u64,
    end: u64,
    take: &mut impl FnMut(Entry),
) -> Result<(), BoxError> {
    let (client, inbox) = (&bucket.broker.client, bucket.broker.client.new_inbox());
    let mut messages = timeout(PATIENCE, client.subscribe(inbox.clone())).await??;
    let mut delivered = 0;
    while *cursor < end {
        if delivered % BATCH == 0 {
            let subject = format!("$JS.API.CONSUMER.MSG.NEXT.{consumer}");
            let request = json!({ "batch": BATCH, "no_wait": true }).to_string();
            timeout(PATIENCE, client.publish_with_reply(subject, inbox.clone(), request.into()))
                .await??;
        }
        let message = timeout(PATIENCE, messages.next()).await?.ok_or("the client has closed")?;
        // What has no numbers is a status, such as "no messages".
        let Some((sequence, delivery)) = numbers(&message) else { break };
        delivered += 1;
        if delivery != delivered {
            return Err("the client has dropped an entry".into());
        }
        *cursor = sequence;
        take(Entry { sequence, value: message.payload });
    }
    Ok(())
}

/// The entry's place in the stream and among the consumer's deliveries, from its reply subject.
fn numbers(message: &Message) -> Option<(u64, u64)> {
    let tokens: Vec<_> = message.reply.as_ref()?.split('.').collect();
    // The longer form has a domain and an account before the stream's name.
    let at = if tokens.len() == 9 { 5 } else { 7 };
    Some((tokens.get(at)?.parse().ok()?, tokens.get(at + 1)?.parse().ok()?))
}
