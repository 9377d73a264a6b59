//! The SQLite file. Every table has a number first and a checksum last, so that all are read and written alike.

use crate::programs::gateway::delivery::PAGE_BYTES;
use rusqlite::{
    Connection, Error, ErrorCode, OpenFlags, Result, config::DbConfig, params_from_iter,
    types::ValueRef,
};
use std::{path::Path, time::Duration};

pub(super) const VERSION: i64 = 2;
/// "SvGw".
const APPLICATION_ID: i64 = 0x5376_4777;
/// The log is cut back to this after a checkpoint, which SQLite makes at about this size.
const LOG_BYTES: u64 = 4 << 20;
/// Free pages are given back when there are more than this many, and they are a quarter of the file.
const SPARE_PAGES: i64 = 256;
/// So many at a time, so that no commit waits long for it.
const PAGES_PER_VACUUM: i64 = 1024;

const SCHEMA: &str = "
CREATE TABLE clock (id INTEGER PRIMARY KEY, time INTEGER, date INTEGER, messages INTEGER, checksum INTEGER);
CREATE TABLE messages (id INTEGER PRIMARY KEY, user TEXT, key INTEGER, kept_at INTEGER, until INTEGER, envelope BLOB, checksum INTEGER);
CREATE TABLE acknowledged (id INTEGER PRIMARY KEY, checksum INTEGER);
CREATE TABLE bans (id INTEGER PRIMARY KEY, kind TEXT, subject TEXT, until INTEGER, reason TEXT, checksum INTEGER);
CREATE TABLE users (id INTEGER PRIMARY KEY, user TEXT, name TEXT, address TEXT, last_seen INTEGER, checksum INTEGER);
";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Table {
    Clock,
    Acknowledged,
    Messages,
    Bans,
    Users,
}

/// A row without its checksum.
pub(super) type Columns<'a> = [ValueRef<'a>];

pub(super) struct Database(Connection);

/// What a file's header says that it is.
pub(super) enum Format {
    Ours,
    Newer(i64),
    /// Another program's database.
    Foreign,
    Damaged,
}

impl Table {
    pub(super) const ALL: [Self; 5] =
        [Self::Clock, Self::Acknowledged, Self::Messages, Self::Bans, Self::Users];

    fn name(self) -> &'static str {
        match self {
            Self::Clock => "clock",
            Self::Acknowledged => "acknowledged",
            Self::Messages => "messages",
            Self::Bans => "bans",
            Self::Users => "users",
        }
    }
}

impl Database {
    /// Opens a file that exists, and keeps it locked from the first read on. Only [`close`](Self::close)
    /// changes it unasked.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let connection = Connection::open_with_flags(
            path,
            OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
        )?;
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        // With this, a file that is shorter than its header says can still be read.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_WRITABLE_SCHEMA, true)?;
        connection.busy_timeout(Duration::ZERO)?;
        connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA cell_size_check = ON; PRAGMA temp_store = MEMORY")?;
        Ok(Self(connection))
    }

    /// Opens the file alone, without its log. It takes no lock, and writes nothing.
    pub(super) fn open_unchanged(path: &Path) -> Result<Self> {
        let escaped: String =
            path.as_os_str().as_encoded_bytes().iter().map(|byte| format!("%{byte:02x}")).collect();
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI;
        Ok(Self(Connection::open_with_flags(format!("file:{escaped}?immutable=1"), flags)?))
    }

    /// Makes the tables in an empty file, or in memory, and begins a transaction. Until it is
    /// [finished](Self::finish), a crash or an error leaves a file that is of no use.
    pub(super) fn create(path: Option<&Path>) -> Result<Self> {
        let database = match path {
            Some(path) => Self::open(path)?,
            None => Self(Connection::open_in_memory()?),
        };
        database.0.execute_batch(&format!(
            "PRAGMA page_size = {PAGE_BYTES}; PRAGMA journal_mode = OFF; PRAGMA auto_vacuum = INCREMENTAL; BEGIN;
            PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION}; {SCHEMA}"
        ))?;
        Ok(database)
    }

    /// Commits and syncs what has been put into a new one.
    pub(super) fn finish(&self) -> Result<()> {
        self.0.execute_batch("COMMIT; PRAGMA journal_mode = WAL")
    }

    /// Readies it for commits, which are not synced. The file does not grow beyond `max_bytes`.
    pub(super) fn start_writing(&self, max_bytes: u64) -> Result<()> {
        let pages =
            (max_bytes / PAGE_BYTES).saturating_add(SPARE_PAGES as u64).min(i32::MAX as u64);
        self.0.execute_batch(&format!(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = {LOG_BYTES};
            PRAGMA max_page_count = {pages}"
        ))
    }

    /// Moves the log into the file, and deletes it.
    pub(super) fn close(self) -> Result<()> {
        self.0.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
        self.0.close().map_err(|(_, failure)| failure)
    }

    pub(super) fn format(&self) -> Result<Format> {
        Ok(match (self.number("application_id"), self.number("user_version")) {
            (Ok(APPLICATION_ID), Ok(VERSION)) => Format::Ours,
            (Ok(APPLICATION_ID), Ok(newer @ 3..256)) => Format::Newer(newer),
            (Ok(APPLICATION_ID), Ok(_)) | (Ok(_), Ok(VERSION)) if self.has_our_tables() => {
                Format::Damaged
            }
            (Ok(_), Ok(_)) => Format::Foreign,
            (Err(failure), _) | (_, Err(failure)) if is_damage(&failure) => Format::Damaged,
            (Err(failure), _) | (_, Err(failure)) => return Err(failure),
        })
    }

    /// Whether every page is where it should be. The rows' content is for their checksums to judge.
    pub(super) fn is_sound(&self) -> Result<bool> {
        match self.0.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0)) {
            Err(failure) if is_damage(&failure) => Ok(false),
            verdict => Ok(verdict? == "ok"),
        }
    }

    /// Runs `work` as one commit.
    pub(super) fn commit(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let transaction = self.0.unchecked_transaction()?;
        work()?;
        transaction.commit()
    }

    /// Adds a row, in place of any with its number.
    pub(super) fn put(&self, table: Table, columns: &Columns<'_>) -> Result<()> {
        let sql = ["REPLACE INTO ", table.name(), " VALUES (?", &",?".repeat(columns.len()), ")"]
            .concat();
        let values = columns.iter().copied().chain([ValueRef::Integer(checksum(columns))]);
        self.0.prepare_cached(&sql)?.execute(params_from_iter(values)).map(drop)
    }

    /// Returns how many of the rows were there.
    pub(super) fn delete(&self, table: Table, ids: impl IntoIterator<Item = i64>) -> Result<usize> {
        let mut statement =
            self.0.prepare_cached(&["DELETE FROM ", table.name(), " WHERE rowid = ?"].concat())?;
        ids.into_iter().map(|id| statement.execute([id])).sum()
    }

    pub(super) fn clear(&self, table: Table) -> Result<()> {
        self.0.execute_batch(&["DELETE FROM ", table.name()].concat())
    }

    pub(super) fn delete_bans_before(&self, time: i64) -> Result<()> {
        self.0.prepare_cached("DELETE FROM bans WHERE until < ?")?.execute([time]).map(drop)
    }

    /// Shows `visit` each row from the number `from` on, until it returns false. A row whose checksum
    /// is wrong is shown by its number alone.
    pub(super) fn scan(
        &self,
        table: Table,
        from: i64,
        mut visit: impl FnMut(i64, Option<&Columns<'_>>) -> bool,
    ) -> Result<()> {
        let mut statement = self.0.prepare_cached(
            &["SELECT rowid, * FROM ", table.name(), " WHERE rowid >= ? ORDER BY rowid"].concat(),
        )?;
        let count = statement.column_count();
        let mut rows = statement.query([from])?;
        while let Some(row) = rows.next()? {
            let values = (1..count).map(|index| row.get_ref(index)).collect::<Result<Vec<_>>>()?;
            let columns = match values.split_last() {
                Some((stated, columns)) if *stated == ValueRef::Integer(checksum(columns)) => {
                    Some(columns)
                }
                _ => None,
            };
            if !visit(row.get(0)?, columns) {
                break;
            }
        }
        Ok(())
    }

    /// Gives some free pages back to the disk, if there are many. Returns whether it did.
    pub(super) fn vacuum(&self) -> Result<bool> {
        let free = self.number("freelist_count")?;
        if free <= SPARE_PAGES.max(self.number("page_count")? / 4) {
            return Ok(false);
        }
        // It frees a page for each row that is read.
        let mut statement =
            self.0.prepare(&format!("PRAGMA incremental_vacuum({PAGES_PER_VACUUM})"))?;
        let mut pages = statement.query([])?;
        while pages.next()?.is_some() {}
        Ok(true)
    }

    /// Moves the log into the file, and leaves it empty.
    pub(super) fn checkpoint(&self) -> Result<()> {
        self.0.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")
    }

    fn has_our_tables(&self) -> bool {
        self.scan(Table::Acknowledged, 0, |_, _| false).is_ok()
    }

    fn number(&self, pragma: &str) -> Result<i64> {
        self.0.pragma_query_value(None, pragma, |row| row.get(0))
    }
}

/// True for an error that comes from what the file holds, and so will come again.
pub(super) fn is_damage(failure: &Error) -> bool {
    use ErrorCode::{DatabaseCorrupt, NotADatabase, TooBig, Unknown};
    // A table that has lost its name is `Unknown`.
    matches!(
        failure.sqlite_error_code(),
        None | Some(DatabaseCorrupt | NotADatabase | TooBig | Unknown)
    )
}

/// The CRC-32 of each value in turn: a number as 8 bytes, text or a blob as its length and its bytes, a null as one 0.
fn checksum(columns: &Columns<'_>) -> i64 {
    let mut crc = crc32fast::Hasher::new();
    for value in columns {
        match value {
            ValueRef::Null => crc.update(&[0]),
            ValueRef::Integer(number) => crc.update(&number.to_be_bytes()),
            ValueRef::Real(number) => crc.update(&number.to_be_bytes()),
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => {
                crc.update(&(bytes.len() as u64).to_be_bytes());
                crc.update(bytes);
            }
        }
    }
    crc.finalize().into()
}
