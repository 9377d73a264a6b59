//! The gateway's answers to the admin API.

use super::{
    Gateway,
    delivery::{Millis, message_id},
    people::Event,
};
use crate::{
    Error, ErrorCode, UserId,
    programs::admin::{Records, Search, date},
    wire::{message::Request, proto::MessageType},
};
use serde_json::{Map, Value, json};
use std::{
    path::PathBuf,
    time::{Duration, SystemTime},
};

/// So many of a user's kept messages are listed, the oldest first.
const LISTED: usize = 20;

impl Records for Gateway {
    const BANS_FOR_GOOD: bool = true;

    fn search(&self, search: &Search, limit: usize) -> Vec<UserId> {
        self.0.people.search(search, limit)
    }

    fn name_of(&self, user: &UserId) -> Option<String> {
        self.0.people.get(user).map(|person| person.name)
    }

    fn named(&self, name: &str) -> Vec<UserId> {
        let (exactly, lower) =
            (self.0.people.with_name(|other| other == name), name.to_lowercase());
        if exactly.is_empty() {
            self.0.people.with_name(|other| other.to_lowercase() == lower)
        } else {
            exactly
        }
    }

    async fn describe(&self, user: &UserId) -> Map<String, Value> {
        let Some(person) = self.0.people.get(user) else { return Map::new() };
        let (mut errors, mut closes, mut dropped) = (Vec::new(), Vec::new(), Vec::new());
        for it in person.events.iter().rev() {
            let error = |code: ErrorCode, from| json!({ "code": code.get(), "name": code.entry().map(|it| it.name), "from": from });
            let (list, mut row) = match it.event {
                Event::OurError(code) => (&mut errors, error(code, "gateway")),
                Event::RelaysError(code) => (&mut errors, error(code, "relay")),
                Event::Closed(code) => {
                    (&mut closes, json!({ "code": code.map(|code| code.get()) }))
                }
                Event::Dropped(loss) => (&mut dropped, json!({ "why": loss.name() })),
            };
            (row["count"], row["last_at"]) = (it.count.into(), self.date_of(it.last_at));
            list.push(row);
        }
        let is_online = !self.0.hub.connections_of(user).is_empty();
        Map::from_iter([
            ("address".into(), json!(person.address)),
            (
                "last_seen".into(),
                self.date_of(if is_online { Millis::MAX } else { person.last_seen }),
            ),
            ("kept".into(), self.describe_kept(user).await),
            ("errors".into(), errors.into()),
            ("closes".into(), closes.into()),
            ("dropped".into(), dropped.into()),
        ])
    }

    async fn discard(&self, user: &UserId) -> usize {
        match &self.0.kept {
            Some(kept) => kept.discard(user).await,
            None => 0,
        }
    }

    async fn back_up(&self) -> Option<Result<PathBuf, Error>> {
        let outcome = self.0.state_file()?.back_up().await;
        Some(outcome.map_err(|why| {
            Error::new(ErrorCode::SERVICE_UNAVAILABLE)
                .with_message(format!("The backup failed: {why}"))
        }))
    }
}

impl Gateway {
    /// It shows nothing of their content.
    async fn describe_kept(&self, user: &UserId) -> Value {
        let Some(kept) = &self.0.kept else { return Value::Null };
        let ((count, bytes), oldest) = (kept.totals_of(user), kept.oldest_of(user, LISTED).await);
        let oldest = oldest.into_iter().map(|row| {
            let envelope = Request::parse(row.push.envelope.clone()).unwrap_or_default();
            let of_type = MessageType::try_from(envelope.type_number).unwrap_or_default();
            let id = message_id(&envelope).filter(|_| of_type == MessageType::MessageReceive);
            json!({
                "id": id.map(|id| String::from_utf8_lossy(&id[..id.len().min(256)])),
                "type": of_type.as_str_name(),
                "age_seconds": self.age_of(row.kept_at).as_secs(),
                "bytes": row.push.envelope.len(),
            })
        });
        json!({ "count": count, "bytes": bytes, "oldest": oldest.collect::<Value>() })
    }

    fn age_of(&self, time: Millis) -> Duration {
        Duration::from_millis(self.0.people.clock.now().saturating_sub(time))
    }

    fn date_of(&self, time: Millis) -> Value {
        SystemTime::now().checked_sub(self.age_of(time)).map_or(Value::Null, date)
    }
}
