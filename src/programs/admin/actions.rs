//! What an operator can do. Each action is logged.

use super::malformed;
use crate::{BanTarget, Error, ErrorCode, Hub};
use serde::Deserialize;
use serde_json::{Value, json};
use std::{net::IpAddr, time::Duration};
use tracing::info;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Arguments {
    user: Option<String>,
    address: Option<IpAddr>,
    id: Option<String>,
    duration: Option<String>,
}

/// `None` if there is no such action, or no such connection.
pub(super) async fn carry_out(hub: &Hub, path: &str, body: &[u8]) -> Result<Option<Value>, Error> {
    let arguments = match body {
        [] => Arguments::default(),
        body => serde_json::from_slice(body)
            .map_err(|why| malformed(format!("The body is not the JSON expected: {why}")))?,
    };
    match path {
        "/api/ban" => {
            let (whom, duration) =
                (arguments.target()?, arguments.duration()?.ok_or(malformed("Give a duration"))?);
            hub.ban(whom.clone(), duration).await?;
            info!(?whom, ?duration, "admin: banned");
        }
        "/api/unban" => {
            let whom = arguments.target()?;
            hub.unban(whom.clone()).await?;
            info!(?whom, "admin: unbanned");
        }
        "/api/close" => {
            let id = arguments
                .id
                .and_then(|id| id.parse().ok())
                .ok_or(malformed("Give a connection's id"))?;
            let error = Error::new(ErrorCode::SERVICE_UNAVAILABLE)
                .with_message("The operator has closed this connection");
            if !hub.close_connection(id, error).await.is_queued() {
                return Ok(None);
            }
            info!(%id, "admin: closed a connection");
        }
        "/api/start-maintenance" => {
            let duration = arguments.duration()?;
            hub.start_maintenance(duration);
            info!(?duration, "admin: started maintenance");
        }
        "/api/end-maintenance" => {
            hub.end_maintenance();
            info!("admin: ended maintenance");
        }
        _ => return Ok(None),
    }
    Ok(Some(json!({ "ok": true })))
}

impl Arguments {
    fn target(&self) -> Result<BanTarget, Error> {
        match (&self.user, self.address) {
            (Some(user), None) => Ok(BanTarget::User(user.into())),
            (None, Some(address)) => Ok(address.into()),
            _ => Err(malformed("Give either a user or an address")),
        }
    }

    fn duration(&self) -> Result<Option<Duration>, Error> {
        let duration = self.duration.as_deref().map(humantime::parse_duration).transpose();
        duration.map_err(|_| malformed("The duration must be a time such as 90s, 10m or 2h"))
    }
}
