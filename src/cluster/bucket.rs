//! A key-value bucket, through JetStream's API.
//!
//! async-nats's own `Store` does not serve here. It reads from any replica, which may be behind; its
//! watch overruns a small subscription; and it remembers for ever each request that got no answer.

use super::broker::Broker;
use crate::{error::BoxError, sanctions::Subject};
use async_nats::{HeaderMap, Request, header::NATS_EXPECTED_LAST_SUBJECT_SEQUENCE};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

const MAX_BYTES: u64 = 64 << 20;
pub(super) const WANTED_REPLICAS: usize = 3;

// JetStream's error codes.
const NO_SUITABLE_SERVERS: u32 = 10005;
const INSUFFICIENT_RESOURCES: u32 = 10023;
const NO_SUCH_MESSAGE: u32 = 10037;
const NO_SUCH_STREAM: u32 = 10059;
const WRONG_LAST_SEQUENCE: u32 = 10071;
const NOT_CLUSTERED: u32 = 10074;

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

/// A key's value. That of a deleted key is empty.
pub(super) struct Entry {
    pub sequence: u64,
    pub value: Bytes,
}

#[derive(Deserialize)]
pub(super) struct Info {
    /// It tells a bucket from the one that took its place.
    pub created: String,
    pub config: Settings,
    pub state: State,
}

#[derive(Deserialize)]
pub(super) struct Settings {
    pub num_replicas: usize,
}

#[derive(Deserialize)]
pub(super) struct State {
    pub messages: u64,
    pub last_seq: u64,
}

#[derive(Debug, Deserialize, thiserror::Error)]
#[error("JetStream: {description}")]
struct ApiError {
    #[serde(default)]
    err_code: u32,
    description: String,
}

impl Kind {
    pub(super) const ALL: [Self; 2] = [Self::Revocations, Self::Bans];

    pub(super) fn of(subject: &Subject) -> Self {
        match subject {
            Subject::RevokedSession(_) | Subject::DisabledAccount(_) => Self::Revocations,
            Subject::BannedUser(_) | Subject::BannedNetwork(_) => Self::Bans,
        }
    }
}

impl Bucket<'_> {
    pub(super) fn name(self) -> String {
        match self.kind {
            Kind::Revocations => format!("{}-revocations", self.broker.prefix),
            Kind::Bans => format!("{}-bans", self.broker.prefix),
        }
    }

    /// A bucket is a stream of this name.
    pub(super) fn stream(self) -> String {
        format!("KV_{}", self.name())
    }

    /// Makes the bucket if it is missing. One that exists is used as it is.
    pub(super) async fn open(self) -> Result<Info, BoxError> {
        match self.call("STREAM.INFO", json!({})).await {
            Err(failure) if code_of(&failure) == NO_SUCH_STREAM => self.create().await,
            outcome => outcome,
        }
    }

    /// The key's entry, from the bucket's leader.
    pub(super) async fn get(self, key: &str) -> Result<Option<Entry>, BoxError> {
        self.get_message(json!({ "last_by_subj": self.subject(key) })).await
    }

    /// The first entry after `sequence`, from the bucket's leader.
    pub(super) async fn next_after(self, sequence: u64) -> Result<Option<Entry>, BoxError> {
        self.get_message(json!({ "seq": sequence + 1, "next_by_subj": ">" })).await
    }

    /// Compare-and-set. Returns false if the key's entry is no longer the one of `sequence`, where 0 is none.
    pub(super) async fn put_if(
        self,
        key: &str,
        sequence: u64,
        value: Vec<u8>,
    ) -> Result<bool, BoxError> {
        let mut headers = HeaderMap::new();
        headers.insert(NATS_EXPECTED_LAST_SUBJECT_SEQUENCE, sequence.to_string());
        let request = Request::new().headers(headers).payload(value.into());

        #[derive(Deserialize)]
        struct Acknowledgement {
            seq: u64,
        }
        match parse::<Acknowledgement>(
            &self.broker.request(self.subject(key), request).await?.payload,
        ) {
            Ok(stored) => Ok(stored.seq > 0),
            Err(failure) if code_of(&failure) == WRONG_LAST_SEQUENCE => Ok(false),
            Err(failure) => Err(failure),
        }
    }

    /// A call of the API that names this bucket's stream.
    pub(super) async fn call<T: DeserializeOwned>(
        self,
        what: &str,
        body: Value,
    ) -> Result<T, BoxError> {
        let subject = format!("$JS.API.{what}.{}", self.stream());
        parse(
            &self
                .broker
                .request(subject, Request::new().payload(body.to_string().into()))
                .await?
                .payload,
        )
    }

    async fn create(self) -> Result<Info, BoxError> {
        let mut replicas = WANTED_REPLICAS;
        loop {
            let config = json!({
                "name": self.stream(),
                "subjects": [self.subject(">")],
                "max_msgs_per_subject": 1,
                "max_age": self.broker.context.config.sanction_lifetime.as_nanos() as u64,
                "max_bytes": MAX_BYTES,
                "discard": "new",
                "allow_rollup_hdrs": true,
                "allow_direct": true,
                "deny_delete": true,
                "num_replicas": replicas,
            });
            let outcome = self.call("STREAM.CREATE", config).await;
            let code = outcome.as_ref().err().map(code_of);
            match code {
                Some(NOT_CLUSTERED | NO_SUITABLE_SERVERS | INSUFFICIENT_RESOURCES)
                    if replicas > 1 =>
                {
                    replicas -= 1
                }
                _ => return outcome,
            }
        }
    }

    async fn get_message(self, query: Value) -> Result<Option<Entry>, BoxError> {
        #[derive(Deserialize)]
        struct Answer {
            message: Stored,
        }
        #[derive(Deserialize)]
        struct Stored {
            seq: u64,
            #[serde(default)]
            data: String,
        }
        match self.call("STREAM.MSG.GET", query).await {
            Ok(Answer { message }) => Ok(Some(Entry {
                sequence: message.seq,
                value: BASE64_STANDARD.decode(message.data)?.into(),
            })),
            Err(failure) if code_of(&failure) == NO_SUCH_MESSAGE => Ok(None),
            Err(failure) => Err(failure),
        }
    }

    fn subject(self, key: &str) -> String {
        format!("$KV.{}.{key}", self.name())
    }
}

fn parse<T: DeserializeOwned>(answer: &[u8]) -> Result<T, BoxError> {
    #[derive(Deserialize)]
    struct Outcome {
        error: Option<ApiError>,
    }
    match serde_json::from_slice::<Outcome>(answer)?.error {
        Some(error) => Err(error.into()),
        None => Ok(serde_json::from_slice(answer)?),
    }
}

/// 0 for a failure that is not JetStream's answer.
#[allow(clippy::borrowed_box, reason = "it is mapped over a `Result`")]
fn code_of(failure: &BoxError) -> u32 {
    failure.downcast_ref::<ApiError>().map_or(0, |error| error.err_code)
}
