//! Making, lifting and listing bans.

use super::{Admin, PAGE, Records, date, malformed, records::trim_pasted};
use crate::{
    BanTarget, Error, Sanctioned, UserId,
    hub::sanctions::{FOR_GOOD, Subject},
    wire::ids::Network,
};
use humantime::format_duration;
use serde_json::{Value, json};
use std::{
    net::IpAddr,
    time::{Duration, SystemTime},
};
use tracing::info;

const LOG_TARGET: &str = "sovereign_envelope::programs::admin::actions";

const MAX_REASON_CHARS: usize = 200;
/// Nobody means an end that is further off, and a ban for good never comes this near to its own.
const LONGEST_WITH_AN_END: Duration = Duration::from_secs(FOR_GOOD.as_secs() / 2);

/// Whom an operator has named.
pub(super) enum Whom<'a> {
    /// By a name or an id.
    User(&'a str),
    Address(IpAddr),
}

impl<R: Records> Admin<R> {
    pub(super) fn ban(
        &self,
        whom: Whom<'_>,
        duration: Duration,
        reason: &str,
    ) -> Result<Value, Error> {
        let longest = self.hub.current_config().sanction_lifetime();
        if duration.is_zero() {
            return Err(malformed("A ban needs a length, such as 10m or 2h"));
        } else if !R::BANS_FOR_GOOD && duration > longest {
            return Err(malformed(format!(
                "This server bans for at most {}",
                format_duration(longest)
            )));
        } else if reason.chars().count() > MAX_REASON_CHARS {
            return Err(malformed(format!("A reason has at most {MAX_REASON_CHARS} characters")));
        }
        let (duration, length) = match duration {
            _ if duration > LONGEST_WITH_AN_END => (FOR_GOOD, "for good".into()),
            _ => (duration, format!("for {}", format_duration(duration))),
        };
        let (whom, matched, message) = match whom {
            Whom::User(text) => match self.resolve(text)? {
                Some(user) => {
                    let (matched, message) =
                        (self.matched(&user), format!("Banned {} {length}.", self.label(&user)));
                    (BanTarget::User(user), vec![matched], message)
                }
                None => {
                    let text = trim_pasted(text);
                    let message = format!(
                        "The ban matches nobody: no user “{text}” is known here. It is stored {length}, in case one logs in."
                    );
                    (BanTarget::User(text.into()), Vec::new(), message)
                }
            },
            Whom::Address(address) => {
                let is_there = |from: IpAddr| Network::from(from) == Network::from(address);
                let spared = self
                    .all_connections()
                    .iter()
                    .filter(|it| it.user.is_some() && it.address.is_some_and(is_there))
                    .count();
                let message = format!(
                    "Banned new connections from {address} {length}. Those that are logged in stay: {spared}."
                );
                (address.into(), Vec::new(), message)
            }
        };
        let subject = self.hub.ban_subject(whom.clone()).map_err(|_| {
            malformed("That address is this machine's or a trusted proxy's, so its ban would hit everybody")
        })?;
        self.hub.registry().issue(subject, true, duration, reason.trim());
        info!(target: LOG_TARGET, ?whom, ?duration, reason, "admin: banned");
        Ok(json!({ "ok": true, "matched": matched, "message": message }))
    }

    /// A ban may be on the text itself, if that matched nobody at the time, and on the user who has come since.
    pub(super) async fn unban(&self, whom: Whom<'_>) -> Result<Value, Error> {
        let (targets, label) = match whom {
            Whom::Address(address) => (vec![BanTarget::from(address)], address.to_string()),
            Whom::User(text) => {
                let mut users = Vec::from([text, trim_pasted(text)].map(UserId::from));
                let user = self.resolve(text)?;
                let label = self.label(user.as_ref().unwrap_or(&users[1]));
                if let Some(user) = user {
                    // A name that is another user's id stands for that one.
                    let name = self
                        .name(&user)
                        .map(UserId::from)
                        .filter(|name| self.records.name_of(name).is_none());
                    users.extend([Some(user), name].into_iter().flatten());
                }
                (users.into_iter().map(BanTarget::User).collect(), label)
            }
        };
        let mut message = format!("{label} was not banned.");
        info!(target: LOG_TARGET, whom = label, "admin: unbanned");
        for whom in targets {
            if self
                .hub
                .ban_subject(whom.clone())
                .is_ok_and(|subject| self.hub.registry().terms(&subject).is_some())
            {
                self.hub.unban(whom.clone()).await?;
                message = format!("Lifted the ban on {label}.");
            }
        }
        Ok(json!({ "ok": true, "message": message }))
    }

    pub(super) fn bans(&self) -> Vec<Value> {
        let bans = self.hub.sanctions(None, PAGE).into_iter().filter_map(|sanction| match sanction
            .target
        {
            Sanctioned::BannedUser(user) => self.describe_ban(&Subject::BannedUser(user)),
            Sanctioned::BannedAddress(address) => {
                self.describe_ban(&Subject::BannedNetwork(address.into()))
            }
            // The programs make no others.
            Sanctioned::RevokedSession(_) | Sanctioned::DisabledAccount(_) => None,
        });
        bans.collect()
    }

    pub(super) fn describe_ban(&self, subject: &Subject) -> Option<Value> {
        let (left, reason) = self.hub.registry().terms(subject)?;
        let mut ban = match subject {
            Subject::BannedUser(user) => self.matched(user),
            Subject::BannedNetwork(network) => json!({ "address": network.0 }),
            Subject::RevokedSession(_) | Subject::DisabledAccount(_) => return None,
        };
        ban["seconds_left"] = left.as_secs().into();
        ban["until"] =
            if left > LONGEST_WITH_AN_END { Value::Null } else { date(SystemTime::now() + left) };
        ban["reason"] = json!(reason);
        Some(ban)
    }

    fn matched(&self, user: &UserId) -> Value {
        json!({ "user": user.as_str(), "name": self.name(user) })
    }
}
