//! Reads the state at the start. No message's body stays in memory.

use super::{
    clock::Anchor,
    database::{Columns, Table},
    disk::Disk,
    failure::StoreError,
    records::{self, Ban, KnownUser, StoredMessage},
    salvage,
};
use crate::{
    UserId,
    programs::gateway::delivery::{Ledger, Seq},
};
use std::collections::{BTreeSet, HashMap};

/// All but the messages, which go into the ledger.
#[derive(Default)]
pub(super) struct Loaded {
    pub anchor: Anchor,
    pub bans: Vec<Ban>,
    pub users: Vec<KnownUser>,
    /// How many messages are in the database.
    pub messages: usize,
    pub lost_messages: usize,
    /// Damaged rows of the other tables, or stretches of them.
    pub lost_others: usize,
    /// Rows that are to be deleted: damaged ones, and acknowledged messages with their marks.
    pub dead: Vec<(Table, i64)>,
}

pub(super) fn load(disk: &mut Disk, ledger: &mut Ledger) -> Result<Loaded, StoreError> {
    let mut loaded = Loaded::default();
    let Some(database) = disk.database() else { return Ok(loaded) };
    let (mut clock, mut acked, mut latest) = (None, BTreeSet::new(), 0);
    // Each user's id is allocated once, and not for each of their messages.
    let mut ids = HashMap::<Box<str>, UserId>::new();
    let mut has_damaged_pages = disk.is_damaged();
    for table in Table::ALL {
        let visit = |id: i64, columns: &Columns<'_>| {
            match table {
                Table::Clock => clock = records::read_clock(columns),
                Table::Acknowledged => _ = acked.insert(id),
                Table::Bans => loaded.bans.extend(Ban::read(columns)),
                Table::Users => loaded.users.extend(KnownUser::read(columns)),
                Table::Messages if acked.contains(&id) => loaded.dead.push((table, id)),
                Table::Messages => {
                    let Some(message) = StoredMessage::read(columns) else { return Ok(()) };
                    let user = match ids.get(message.user) {
                        Some(user) => user.clone(),
                        None => {
                            ids.entry(message.user.into()).or_insert(message.user.into()).clone()
                        }
                    };
                    ledger.restore(
                        id as Seq,
                        user,
                        message.key,
                        message.envelope.len(),
                        message.until,
                    );
                    (loaded.messages, latest) = (loaded.messages + 1, latest.max(message.kept_at));
                }
            }
            Ok(())
        };
        let damage = salvage::read_all(database, table, visit)?;
        let found = damage.rows.len() + damage.stretches;
        match (table, clock) {
            (Table::Messages, Some((_, expected))) => {
                let read =
                    loaded.messages + loaded.dead.iter().filter(|(it, _)| *it == table).count();
                loaded.lost_messages = expected.saturating_sub(read).max(found.min(1));
            }
            (Table::Messages, None) => loaded.lost_messages = found,
            _ => loaded.lost_others += found,
        }
        has_damaged_pages |= damage.stretches > 0;
        // On a damaged page the number may be a sound row's. The new file will not have the row anyway.
        if !has_damaged_pages {
            loaded.dead.extend(damage.rows.into_iter().map(|id| (table, id)));
        }
    }
    if has_damaged_pages {
        disk.found_damage();
    }
    loaded.dead.extend(acked.into_iter().map(|id| (Table::Acknowledged, id)));
    loaded.anchor = clock.map_or(Anchor { time: latest, date: None }, |(anchor, _)| anchor);
    Ok(loaded)
}
