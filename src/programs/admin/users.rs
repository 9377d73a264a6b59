//! Finding a person, online or not.

use super::{
    Admin, Records, Search, malformed, parameters,
    records::{Match, trim_pasted},
};
use crate::{Error, UserId, hub::sanctions::Subject, runtime::telemetry::loggable};
use serde_json::{Value, json};

const MAX_RESULTS: usize = 20;

impl<R: Records> Admin<R> {
    pub(super) async fn users(&self, query: &str) -> Result<Value, Error> {
        let [text] = parameters(query, ["q"])?;
        let (search, connections) =
            (Search::new(&text.unwrap_or_default()), self.all_connections());
        // A user's connections may come from other addresses than the one that is remembered.
        let online = |wanted| {
            let (search, users) =
                (&search, connections.iter().filter_map(|it| Some((it.user.clone()?, it.address))));
            users
                .filter(move |(user, address)| search.judge(user, "", *address) == Some(wanted))
                .map(|(user, _)| user)
        };
        let mut found = Vec::new();
        for user in online(Match::Whole)
            .chain(self.records.search(&search, MAX_RESULTS))
            .chain(online(Match::Part))
        {
            if found.len() == MAX_RESULTS {
                break;
            }
            if !found.contains(&user) {
                found.push(user);
            }
        }
        let mut rows = Vec::new();
        for user in found {
            let theirs = connections.iter().filter(|it| it.user.as_ref() == Some(&user));
            let mut row = self.records.describe(&user).await;
            row.extend([
                ("user".into(), json!(user.as_str())),
                ("name".into(), json!(self.name(&user))),
                ("connections".into(), theirs.map(|it| self.describe_connection(it)).collect()),
                ("ban".into(), json!(self.describe_ban(&Subject::BannedUser(user)))),
            ]);
            rows.push(Value::Object(row));
        }
        Ok(rows.into())
    }

    /// Whom an operator means by a name or an id. An id comes first, since anybody may take it for a name.
    pub(super) fn resolve(&self, text: &str) -> Result<Option<UserId>, Error> {
        let trimmed = trim_pasted(text);
        for user in [text, trimmed, &trimmed.to_lowercase()].map(UserId::from) {
            if self.records.name_of(&user).is_some() || !self.hub.connections_of(&user).is_empty() {
                return Ok(Some(user));
            }
        }
        match &self.records.named(trimmed)[..] {
            [] => Ok(None),
            [user] => Ok(Some(user.clone())),
            several => {
                let ids: Vec<_> =
                    several.iter().take(5).map(|user| loggable(user.as_str())).collect();
                Err(malformed(format!(
                    "{} users have this name. Give an id: {}",
                    several.len(),
                    ids.join(", ")
                )))
            }
        }
    }

    pub(super) fn name(&self, user: &UserId) -> Option<String> {
        self.records.name_of(user).filter(|name| !name.is_empty())
    }

    /// The user, for a sentence.
    pub(super) fn label(&self, user: &UserId) -> String {
        match self.name(user).filter(|name| name != user.as_str()) {
            Some(name) => format!("{name} ({user})"),
            None => user.to_string(),
        }
    }
}
