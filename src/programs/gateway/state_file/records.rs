//! The columns of each table. `docs/gateway.md` documents them.

use super::{
    clock::Anchor,
    database::{Columns, Database, Table},
};
use crate::{
    UserId,
    hub::sanctions::Subject,
    programs::gateway::delivery::{Key, Millis, Push, Row, SEQ_BITS, Seq, hash},
};
use bytes::Bytes;
use rusqlite::{
    Result,
    types::ValueRef::{self, Blob, Integer, Null, Text},
};
use std::net::IpAddr;

/// The number of the clock's one row.
const CLOCK_ID: i64 = 1;

/// A message as the database shows it.
pub(super) struct StoredMessage<'a> {
    pub user: &'a str,
    pub key: Key,
    pub kept_at: Millis,
    pub until: Millis,
    pub envelope: &'a [u8],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Ban {
    pub subject: Subject,
    /// `None` for good.
    pub until: Option<Millis>,
    pub reason: String,
}

/// What is remembered of a user who has logged in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KnownUser {
    pub id: UserId,
    pub name: String,
    pub address: Option<IpAddr>,
    pub last_seen: Millis,
}

/// A change to a row that is found by a hash of its subject.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Edit {
    Ban(Ban),
    Unban(Subject),
    User(KnownUser),
    ForgetUser(UserId),
}

pub(super) fn put_message(
    database: &Database,
    seq: Seq,
    Row { user, push, kept_at, until }: &Row,
) -> Result<()> {
    let (id, key) = (number(seq), number(push.key.0));
    database.put(
        Table::Messages,
        &[id, user.as_str().into(), key, number(*kept_at), number(*until), Blob(&push.envelope)],
    )
}

impl<'a> StoredMessage<'a> {
    pub(super) fn read(columns: &Columns<'a>) -> Option<Self> {
        let [
            Integer(id),
            Text(user),
            Integer(key),
            Integer(kept_at),
            Integer(until),
            Blob(envelope @ [_, ..]),
        ] = *columns
        else {
            return None;
        };
        let (user, key) = (str::from_utf8(user).ok()?, Key(key as u64));
        (id > 0 && id >> SEQ_BITS == 0).then_some(Self {
            user,
            key,
            kept_at: kept_at as Millis,
            until: until as Millis,
            envelope,
        })
    }

    pub(super) fn to_row(&self) -> Row {
        let push = Push { key: self.key, envelope: Bytes::copy_from_slice(self.envelope) };
        Row { user: self.user.into(), push, kept_at: self.kept_at, until: self.until }
    }
}

/// The count of messages tells how many a damaged page has held.
pub(super) fn put_clock(database: &Database, anchor: Anchor, messages: usize) -> Result<()> {
    let date = anchor.date.map_or(Null, number);
    database
        .put(Table::Clock, &[Integer(CLOCK_ID), number(anchor.time), date, number(messages as u64)])
}

pub(super) fn read_clock(columns: &Columns<'_>) -> Option<(Anchor, usize)> {
    let [_, Integer(time), date, Integer(messages)] = *columns else { return None };
    Some((Anchor { time: time as Millis, date: optional(date) }, messages as usize))
}

impl Ban {
    pub(super) fn read(columns: &Columns<'_>) -> Option<Self> {
        let [_, kind, subject, until, reason] = *columns else { return None };
        let subject = match (kind.as_str().ok()?, subject.as_str().ok()?) {
            ("user", user) => Subject::BannedUser(user.into()),
            ("address", address) => Subject::BannedNetwork(address.parse::<IpAddr>().ok()?.into()),
            _ => return None,
        };
        Some(Self { subject, until: optional(until), reason: reason.as_str().ok()?.into() })
    }
}

impl KnownUser {
    pub(super) fn read(columns: &Columns<'_>) -> Option<Self> {
        let [_, id, name, address, Integer(last_seen)] = *columns else { return None };
        Some(Self {
            id: id.as_str().ok()?.into(),
            name: name.as_str().ok()?.into(),
            address: address.as_str().ok().and_then(|address| address.parse().ok()),
            last_seen: last_seen as Millis,
        })
    }
}

impl Edit {
    /// The row that it changes.
    pub(super) fn place(&self) -> (Table, i64) {
        let id = |text: &str| (hash(text.as_bytes()) >> 1) as i64;
        match self {
            Self::Ban(Ban { subject, .. }) | Self::Unban(subject) => {
                let (kind, subject) = name_of(subject);
                (Table::Bans, id(&format!("{kind} {subject}")))
            }
            Self::User(KnownUser { id: user, .. }) | Self::ForgetUser(user) => {
                (Table::Users, id(user.as_str()))
            }
        }
    }

    pub(super) fn apply(&self, database: &Database) -> Result<()> {
        let (table, id) = self.place();
        match self {
            Self::Ban(Ban { subject, until, reason }) => {
                let ((kind, subject), until) = (name_of(subject), until.map_or(Null, number));
                database.put(
                    table,
                    &[
                        Integer(id),
                        kind.into(),
                        subject.as_str().into(),
                        until,
                        reason.as_str().into(),
                    ],
                )
            }
            Self::User(user) => {
                let address = user.address.map(|address| address.to_string());
                let address = address.as_deref().map_or(Null, ValueRef::from);
                database.put(
                    table,
                    &[
                        Integer(id),
                        user.id.as_str().into(),
                        user.name.as_str().into(),
                        address,
                        number(user.last_seen),
                    ],
                )
            }
            Self::Unban(_) | Self::ForgetUser(_) => database.delete(table, [id]).map(drop),
        }
    }
}

fn name_of(subject: &Subject) -> (&'static str, String) {
    match subject {
        Subject::BannedUser(user) => ("user", user.to_string()),
        Subject::BannedNetwork(network) => ("address", network.0.to_string()),
        // The gateway makes neither.
        Subject::RevokedSession(session) => ("session", session.to_string()),
        Subject::DisabledAccount(user) => ("account", user.to_string()),
    }
}

fn number(value: u64) -> ValueRef<'static> {
    Integer(value as i64)
}

fn optional(value: ValueRef<'_>) -> Option<Millis> {
    value.as_i64().ok().map(|time| time as Millis)
}
