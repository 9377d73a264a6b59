//! The state on the disk: opening it, committing to it, and replacing it.
//!
//! Whatever is wrong with the file, there is one cure: what can be read goes into a new one. That
//! covers the first start, an older format or name, damage, and a file that has been deleted.

use super::{
    clock::Anchor,
    database::{Database, Format, Table, is_damage},
    failure::StoreError,
    files::{Disposal, FileId, Files},
    records::{self, Edit, StoredMessage},
    salvage,
    upgrade::import_version_1,
};
use crate::programs::gateway::delivery::{Changes, Millis, Row, Seq};
use rusqlite::types::ValueRef;
use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
};
use tracing::{info, warn};

pub(super) struct Disk {
    files: Files,
    /// Of the file, and of the one under the earlier name. There is none if the disk had no room for it.
    locks: Vec<File>,
    /// What is read from. It is written to only while there is no `repair` to make.
    database: Option<Database>,
    repair: Option<Repair>,
    id: Option<FileId>,
    max_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Repair {
    /// Copy the database into a new file.
    Rebuild(Disposal),
    /// The new file is whole.
    Install(Disposal),
}

/// One commit.
pub(super) struct Commit<'a> {
    pub changes: &'a Changes,
    pub edits: &'a [Edit],
    /// Rows that the start has found to be of no use.
    pub dead: &'a [(Table, i64)],
    pub anchor: Anchor,
    /// The bans that ended before this are deleted.
    pub ended_before: Millis,
}

impl Disk {
    /// Takes the lock and finds out what is there. It writes only to finish or make an upgrade.
    pub(super) fn open(files: Files, max_bytes: u64) -> Result<Self, StoreError> {
        let mut disk =
            Self { files, locks: Vec::new(), database: None, repair: None, id: None, max_bytes };
        disk.lock()?;
        disk.files.install(Disposal::SetAside)?;
        let Some(source) = disk.files.source() else {
            disk.repair = Some(Repair::Rebuild(Disposal::Delete));
            return Ok(disk);
        };
        if is_database(source.path())? {
            let database = Database::open(source.path())?;
            let is_sound = is_sound(&database)?;
            let is_in_place = source.path() == disk.files.path();
            disk.database = Some(database);
            disk.repair = match (is_sound, is_in_place) {
                (true, true) => return disk.start_writing().map(|()| disk),
                (true, false) => Some(Repair::Rebuild(Disposal::Delete)),
                (false, _) => Some(Repair::Rebuild(Disposal::SetAside)),
            };
        } else {
            disk.upgrade(source.path())?;
        }
        Ok(disk)
    }

    pub(super) fn files(&self) -> &Files {
        &self.files
    }

    pub(super) fn database(&self) -> Option<&Database> {
        self.database.as_ref()
    }

    pub(super) fn is_damaged(&self) -> bool {
        self.repair == Some(Repair::Rebuild(Disposal::SetAside))
    }

    pub(super) fn found_damage(&mut self) {
        if !matches!(self.repair, Some(Repair::Install(_))) {
            self.repair = Some(Repair::Rebuild(Disposal::SetAside));
        }
    }

    /// Notices if the file or its log is no longer the one that is open.
    pub(super) fn check_place(&mut self) {
        if self.repair.is_some() || (self.files.id() == self.id && self.files.log().exists()) {
            return;
        }
        warn!(path = ?self.files.path(), "the state file has been deleted or replaced; writing it again");
        let is_ours = self.files.id() == self.id;
        self.repair =
            Some(Repair::Rebuild(if is_ours { Disposal::Delete } else { Disposal::SetAside }));
    }

    /// Makes it fit for commits, if it is not.
    pub(super) fn repair(&mut self) -> Result<(), StoreError> {
        if let Some(Repair::Rebuild(disposal)) = self.repair {
            if !self.files.has_lock_file() {
                fs::create_dir_all(self.files.path().with_file_name(""))?;
                self.locks.clear();
                self.lock()?;
            }
            self.files.build_successor(|path| self.copy_to(path))?;
            (self.database, self.repair) = (None, Some(Repair::Install(disposal)));
        }
        if let Some(Repair::Install(disposal)) = self.repair {
            if let Some(aside) = self.files.install(disposal)? {
                warn!(
                    ?aside,
                    "the state file is damaged, and has been set aside; what could be read is carried over"
                );
            }
            self.database = Some(Database::open(self.files.path())?);
            self.start_writing()?;
            self.repair = None;
        }
        Ok(())
    }

    /// `messages` is how many the database has, before and after.
    pub(super) fn commit(
        &mut self,
        commit: &Commit<'_>,
        messages: &mut usize,
    ) -> Result<(), StoreError> {
        let (database, Commit { changes, edits, .. }) =
            (self.database.as_ref().ok_or(StoreError::Closed)?, commit);
        let (ids, mut count) = (|| changes.removed.iter().map(|seq| *seq as i64), *messages);
        database.commit(|| {
            for (table, id) in commit.dead {
                database.delete(*table, [*id])?;
            }
            count =
                count.saturating_sub(database.delete(Table::Messages, ids())?) + changes.rows.len();
            database.delete(Table::Acknowledged, ids())?;
            for (seq, row) in &changes.rows {
                records::put_message(database, *seq, row)?;
            }
            for seq in &changes.acked {
                database.put(Table::Acknowledged, &[ValueRef::Integer(*seq as i64)])?;
            }
            for edit in *edits {
                edit.apply(database)?;
            }
            if edits.iter().any(|edit| matches!(edit, Edit::Ban(_))) {
                database.delete_bans_before(commit.ended_before as i64)?;
            }
            records::put_clock(database, commit.anchor, count)
        })?;
        *messages = count;
        Ok(())
    }

    /// `None` if the message is not there as it was written.
    pub(super) fn read(&mut self, seq: Seq) -> Result<Option<Row>, StoreError> {
        let mut row = None;
        let outcome = self.database.as_ref().ok_or(StoreError::Closed)?.scan(
            Table::Messages,
            seq as i64,
            |id, columns| {
                row = columns
                    .filter(|_| id == seq as i64)
                    .and_then(StoredMessage::read)
                    .map(|it| it.to_row());
                false
            },
        );
        match outcome {
            Err(failure) if is_damage(&failure) => self.found_damage(),
            outcome => outcome?,
        }
        Ok(row)
    }

    /// Writes a copy beside the file, and returns its path.
    pub(super) fn back_up(&self) -> Result<PathBuf, StoreError> {
        self.files.build("backup", |path| self.copy_to(path))
    }

    pub(super) fn close(self) -> Result<(), StoreError> {
        match self.database {
            Some(database) if self.repair.is_none() => Ok(database.close()?),
            _ => Ok(()),
        }
    }

    fn lock(&mut self) -> Result<(), StoreError> {
        let earlier =
            self.files.source().filter(|it| it.path() != self.files.path() && it.has_lock_file());
        for files in [Some(&self.files), earlier.as_ref()].into_iter().flatten() {
            match files.try_lock().map_err(StoreError::from) {
                Ok(lock) => self.locks.push(lock.ok_or(StoreError::InUse)?),
                // SQLite's own lock has to do.
                Err(failure) if failure.is_lack_of_room() => {}
                Err(failure) => return Err(failure),
            }
        }
        Ok(())
    }

    fn start_writing(&mut self) -> Result<(), StoreError> {
        self.database.as_ref().ok_or(StoreError::Closed)?.start_writing(self.max_bytes)?;
        self.id = self.files.id();
        // The log's name must outlive a power cut too.
        self.files.sync_folder();
        Ok(())
    }

    fn copy_to(&self, path: &Path) -> Result<(), StoreError> {
        // A copy that cannot fit would take all the room that is left, at each try.
        let size = self
            .files
            .source()
            .and_then(|source| source.path().metadata().ok())
            .map_or(0, |file| file.len());
        if self.files.free_bytes().is_some_and(|free| free <= size) {
            return Err(StoreError::NoRoom);
        }
        let copy = Database::create(Some(path))?;
        if let Some(database) = &self.database {
            for table in Table::ALL {
                salvage::read_all(database, table, |_, columns| copy.put(table, columns))?;
            }
        }
        copy.finish()?;
        Ok(copy.close()?)
    }

    /// Takes over a file of version 1. Without room for that, it is read into memory for the time being.
    fn upgrade(&mut self, old: &Path) -> Result<(), StoreError> {
        let mut is_sound = true;
        let mut import = |path: Option<&Path>| -> Result<Database, StoreError> {
            let database = Database::create(path)?;
            is_sound = import_version_1(old, &database)?;
            if !is_sound {
                for table in Table::ALL {
                    database.clear(table)?;
                }
            }
            database.finish()?;
            Ok(database)
        };
        let repair = match self
            .files
            .build_successor(|path| Ok::<_, StoreError>(import(Some(path))?.close()?))
        {
            Ok(()) => Repair::Install,
            Err(failure) if failure.is_lack_of_room() => {
                self.database = Some(import(None)?);
                Repair::Rebuild
            }
            Err(failure) => return Err(failure),
        };
        self.repair = Some(repair(if is_sound { Disposal::Delete } else { Disposal::SetAside }));
        if is_sound {
            info!(path = ?old, "taking over a state file of version 1");
        }
        if self.database.is_none() { self.repair() } else { Ok(()) }
    }
}

pub(super) fn is_database(path: &Path) -> Result<bool, StoreError> {
    if !path.metadata()?.is_file() {
        return Err(StoreError::NoFile);
    }
    let mut start = Vec::new();
    File::open(path)?.take(16).read_to_end(&mut start)?;
    Ok(start == b"SQLite format 3\0")
}

/// Whether its pages are sound. One that is not ours to read is an error.
pub(super) fn is_sound(database: &Database) -> Result<bool, StoreError> {
    match database.format()? {
        Format::Ours => Ok(database.is_sound()?),
        Format::Damaged => Ok(false),
        Format::Newer(version) => Err(StoreError::Newer(version as u64)),
        Format::Foreign => Err(StoreError::Foreign),
    }
}
