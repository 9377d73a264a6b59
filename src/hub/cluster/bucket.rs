//! A key-value bucket, through JetStream's API.
//!
//! async-nats's own `Store` does not serve here. It reads from any replica, which may be behind; its
//! watch overruns a small subscription; and it remembers for ever each request that got no answer.

use super::broker::{Broker, PATIENCE, Topic};
use crate::{hub::sanctions::Subject, wire::error::BoxError};
use async_nats::{HeaderMap, Request, header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use std::time::Duration;
use tokio::time::timeout;

const LOG_TARGET: &str = "sovereign_envelope::cluster::bucket";

const MAX_BYTES: u64 = 64 << 20;
const WANTED_REPLICAS: usize = 3;

// JetStream's error codes.
/// No suitable servers, too few resources, and no cluster.
const TOO_MANY_REPLICAS: [u32; 3] = [10005, 10023, 10074];
const NO_SUCH_MESSAGE: u32 = 10037;
const NO_SUCH_STREAM: u32 = 10059;
/// The second is from NATS 2.12 on, when the other write is still under way.
const WRONG_LAST_SEQUENCE: [u32; 2] = [10071, 10164];

/// Clients can cause bans, so those have a bucket of their own and cannot crowd out a revocation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Revocations,
    Bans,
}

#[derive(Clone, Copy)]
pub(super) struct Bucket<'a> {
    pub broker: &'a Broker,
    pub kind: Kind,
}

/// A key's value. That of a deleted key is empty, and a missing one has the sequence 0 too.
#[derive(Default)]
pub(super) struct Entry {
    pub key: String,
    pub sequence: u64,
    pub value: Bytes,
}

#[derive(Deserialize)]
pub(super) struct Info {
    /// It tells a bucket from the one that took its place.
    pub created: String,
    pub state: State,
    config: Settings,
    #[serde(default)]
    cluster: Group,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Group {
    leader: String,
    /// All but the leader.
    replicas: Vec<Replica>,
}

#[derive(Deserialize)]
struct Replica {
    /// The nanoseconds since the leader has heard from it. 0 is never.
    active: i64,
}

#[derive(Deserialize)]
struct Settings {
    num_replicas: usize,
}

#[derive(Deserialize)]
pub(super) struct State {
    pub messages: u64,
    pub first_seq: u64,
    pub last_seq: u64,
}

#[derive(Debug, Deserialize, thiserror::Error)]
#[error("JetStream: {description}")]
struct Refusal {
    #[serde(default)]
    err_code: u32,
    description: String,
}

/// The outer error is an answer that did not come, or could not be read.
type Answer<T> = Result<Result<T, Refusal>, BoxError>;

impl Kind {
    pub(super) fn of(subject: &Subject) -> Self {
        match subject {
            Subject::RevokedSession(_) | Subject::DisabledAccount(_) => Self::Revocations,
            Subject::BannedUser(_) | Subject::BannedNetwork(_) => Self::Bans,
        }
    }
}

impl Info {
    /// For how long the leader has not heard from enough replicas to be sure that it still leads.
    pub(super) fn silence_of_quorum(&self) -> Duration {
        let Group { leader, replicas } = &self.cluster;
        let mut heard: Vec<_> =
            replicas.iter().map(|it| it.active).filter(|nanos| *nanos != 0).collect();
        heard.sort();
        match self.config.num_replicas / 2 {
            0 => Duration::ZERO,
            needed if leader.is_empty() || heard.len() < needed => Duration::MAX,
            needed => Duration::from_nanos(heard[needed - 1].max(0) as u64),
        }
    }
}

impl Bucket<'_> {
    pub(super) fn warn_of_few_replicas(self, info: &Info) {
        let replicas = info.config.num_replicas;
        if replicas < WANTED_REPLICAS && self.broker.client.server_info().cluster.is_some() {
            let command =
                format!("nats stream edit {} --replicas {WANTED_REPLICAS}", self.stream());
            tracing::warn!(
                target: LOG_TARGET, replicas,
                "one failed NATS server can stop all sanctions; when three are up, run `{command}`"
            );
        }
    }

    fn name(self) -> String {
        match self.kind {
            Kind::Revocations => format!("{}-revocations", self.broker.prefix),
            Kind::Bans => format!("{}-bans", self.broker.prefix),
        }
    }

    /// A bucket is a stream of this name.
    fn stream(self) -> String {
        format!("KV_{}", self.name())
    }

    /// Makes the bucket if it is missing. One that exists is used as it is.
    pub(super) async fn open(self) -> Result<Info, BoxError> {
        match self.call("STREAM.INFO", json!({})).await? {
            Err(refusal) if refusal.err_code == NO_SUCH_STREAM => self.create().await,
            outcome => Ok(outcome?),
        }
    }

    /// The key's entry, from the bucket's leader.
    pub(super) async fn get(self, key: String) -> Result<Entry, BoxError> {
        let found = self.get_message(json!({ "last_by_subj": self.subject(&key) })).await?;
        Ok(found.unwrap_or(Entry { key, ..Entry::default() }))
    }

    /// The first entry after `sequence`, from the bucket's leader.
    pub(super) async fn next_after(self, sequence: u64) -> Result<Option<Entry>, BoxError> {
        self.get_message(json!({ "seq": sequence + 1, "next_by_subj": ">" })).await
    }

    /// Compare-and-set. Returns `None` if its key has an entry that is later than `found`.
    pub(super) async fn replace(
        self,
        found: Entry,
        value: Bytes,
    ) -> Result<Option<Entry>, BoxError> {
        #[derive(Deserialize)]
        struct Acknowledgement {
            seq: u64,
        }
        let mut headers = HeaderMap::new();
        headers.insert(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, found.sequence.to_string());
        let request = Request::new().headers(headers).payload(value.clone());
        match self.request(self.subject(&found.key), request).await? {
            Ok(Acknowledgement { seq }) => Ok(Some(Entry { sequence: seq, value, ..found })),
            Err(refusal) if WRONG_LAST_SEQUENCE.contains(&refusal.err_code) => Ok(None),
            Err(refusal) => Err(refusal.into()),
        }
    }

    /// A call of the API that names this bucket's stream.
    async fn call<T: DeserializeOwned>(self, what: &str, body: Value) -> Answer<T> {
        let request = Request::new().payload(body.to_string().into());
        self.request(format!("$JS.API.{what}.{}", self.stream()), request).await
    }

    async fn request<T: DeserializeOwned>(self, subject: String, request: Request) -> Answer<T> {
        // An inbox of its own, because the client's shared one never forgets an unanswered request.
        let request = request.inbox(self.broker.subject(Topic::NewInbox)).timeout(None);
        let answer = timeout(PATIENCE, self.broker.client.send_request(subject, request)).await;
        let answer = answer.map_err(|_| "NATS did not answer in time")?;
        let answer = answer.map_err(|why| format!("{why}; is JetStream on?"))?;
        let answer: Value = serde_json::from_slice(&answer.payload)?;
        match answer.get("error") {
            Some(refusal) => Ok(Err(Refusal::deserialize(refusal)?)),
            None => Ok(Ok(T::deserialize(answer)?)),
        }
    }

    async fn create(self) -> Result<Info, BoxError> {
        let mut replicas = WANTED_REPLICAS;
        loop {
            let config = json!({
                "name": self.stream(),
                "subjects": [self.subject(">")],
                "max_msgs_per_subject": 1,
                "max_age": self.broker.context.first_config.sanction_lifetime.as_nanos() as u64,
                "max_bytes": MAX_BYTES,
                "discard": "new",
                "allow_rollup_hdrs": true,
                "allow_direct": true,
                "deny_delete": true,
                "num_replicas": replicas,
            });
            match self.call("STREAM.CREATE", config).await? {
                Err(no) if replicas > 1 && TOO_MANY_REPLICAS.contains(&no.err_code) => {
                    replicas -= 1
                }
                outcome => return Ok(outcome?),
            }
        }
    }

    async fn get_message(self, query: Value) -> Result<Option<Entry>, BoxError> {
        #[derive(Deserialize)]
        struct Found {
            message: Stored,
        }
        #[derive(Deserialize)]
        struct Stored {
            subject: String,
            seq: u64,
            #[serde(default)]
            data: String,
        }
        match self.call("STREAM.MSG.GET", query).await? {
            Ok(Found { message }) => Ok(Some(Entry {
                key: message.subject.replacen(&self.subject(""), "", 1),
                sequence: message.seq,
                value: BASE64_STANDARD.decode(message.data)?.into(),
            })),
            Err(refusal) if refusal.err_code == NO_SUCH_MESSAGE => Ok(None),
            Err(refusal) => Err(refusal.into()),
        }
    }

    fn subject(self, key: &str) -> String {
        format!("$KV.{}.{key}", self.name())
    }
}
