//! What an operator can do. Each action is logged, and its answer says what it did.

use super::{
    Admin, Records,
    bans::Whom,
    malformed,
    records::{read_address, trim_pasted},
};
use crate::{ConnectionId, Error, ErrorCode, UserId, hub::sanctions::FOR_GOOD};
use serde::Deserialize;
use serde_json::{Value, json};
use std::time::Duration;
use tracing::info;

#[derive(Clone, Copy)]
pub(super) enum Action {
    Ban,
    Unban,
    Close,
    Discard,
    BackUp,
    StartMaintenance,
    EndMaintenance,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Arguments {
    user: Option<String>,
    address: Option<String>,
    id: Option<String>,
    duration: Option<String>,
    reason: Option<String>,
}

impl Action {
    pub(super) fn named(name: &str) -> Option<Self> {
        Some(match name {
            "ban" => Self::Ban,
            "unban" => Self::Unban,
            "close" => Self::Close,
            "discard" => Self::Discard,
            "backup" => Self::BackUp,
            "start-maintenance" => Self::StartMaintenance,
            "end-maintenance" => Self::EndMaintenance,
            _ => return None,
        })
    }
}

impl<R: Records> Admin<R> {
    /// `None` if there is no such connection.
    pub(super) async fn carry_out(
        &self,
        action: Action,
        body: &[u8],
    ) -> Result<Option<Value>, Error> {
        let arguments = match body {
            [] => Arguments::default(),
            body => serde_json::from_slice(body)
                .map_err(|why| malformed(format!("The body is not the JSON expected: {why}")))?,
        };
        let done = |message: String| json!({ "ok": true, "message": message });
        Ok(Some(match action {
            Action::Ban => {
                let duration = match arguments.duration.as_deref().map(str::trim) {
                    Some("forever") => FOR_GOOD,
                    _ => arguments
                        .duration()?
                        .ok_or(malformed("Give a duration, such as 10m, 7d or forever"))?,
                };
                self.ban(
                    arguments.whom()?,
                    duration,
                    arguments.reason.as_deref().unwrap_or_default(),
                )?
            }
            Action::Unban => self.unban(arguments.whom()?).await?,
            Action::Close if arguments.id.is_none() && arguments.user.is_some() => {
                let (user, mut closed) = (self.known_user(&arguments)?, 0);
                for id in self.hub.connections_of(&user) {
                    closed += usize::from(self.close(id).await);
                }
                done(format!("Closed the connections of {}: {closed}.", self.label(&user)))
            }
            Action::Close => {
                let id = arguments.id.and_then(|id| id.trim().parse().ok());
                if !self.close(id.ok_or(malformed("Give a connection's id, or a user"))?).await {
                    return Ok(None);
                }
                done("Closed the connection. Its client may come back.".into())
            }
            Action::Discard => {
                let user = self.known_user(&arguments)?;
                let messages = self.records.discard(&user).await;
                info!(?user, messages, "admin: discarded what was kept");
                let message = format!(
                    "Discarded the messages that were kept for {}: {messages}.",
                    self.label(&user)
                );
                json!({ "ok": true, "messages": messages, "message": message })
            }
            Action::BackUp => {
                let path = self
                    .records
                    .back_up()
                    .await
                    .ok_or(malformed("There is no state file to back up"))??;
                info!(?path, "admin: made a backup");
                json!({ "ok": true, "path": path.to_string_lossy(), "message": format!("Wrote {}.", path.display()) })
            }
            Action::StartMaintenance => {
                let duration = arguments.duration()?;
                self.hub.start_maintenance(duration);
                info!(?duration, "admin: started maintenance");
                done(
                    "Maintenance has begun. It lasts until it is ended, or the server restarts."
                        .into(),
                )
            }
            Action::EndMaintenance => {
                self.hub.end_maintenance();
                info!("admin: ended maintenance");
                done("Maintenance is over.".into())
            }
        }))
    }

    /// Returns whether it was open.
    async fn close(&self, id: ConnectionId) -> bool {
        let error = Error::new(ErrorCode::SERVICE_UNAVAILABLE)
            .with_message("The operator has closed this connection");
        let was_open = self.hub.close_connection(id, error).await.is_queued();
        if was_open {
            info!(%id, "admin: closed a connection");
        }
        was_open
    }

    fn known_user(&self, arguments: &Arguments) -> Result<UserId, Error> {
        let text = arguments.user.as_deref().ok_or(malformed("Give a user"))?;
        self.resolve(text)?.ok_or(malformed("No user has this name or id"))
    }
}

impl Arguments {
    fn whom(&self) -> Result<Whom<'_>, Error> {
        match (&self.user, &self.address) {
            (Some(user), None) if !trim_pasted(user).is_empty() => Ok(Whom::User(user)),
            (None, Some(address)) => read_address(address)
                .map(Whom::Address)
                .ok_or(malformed("That is no IP address, such as 192.0.2.7")),
            _ => Err(malformed("Give either a user or an address")),
        }
    }

    fn duration(&self) -> Result<Option<Duration>, Error> {
        let duration =
            self.duration.as_deref().map(|text| humantime::parse_duration(text.trim())).transpose();
        duration.map_err(|_| malformed("The duration must be a time such as 90s, 10m or 2h"))
    }
}
