//! The files around the database: its lock, its log, and a new one that takes its place.
//!
//! **At every moment either the old state or the whole new one is under a name that the next start reads.**

use super::clock::date_of;
use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    time::SystemTime,
};

/// As many as Linux follows.
const MAX_LINKS: usize = 40;

/// The place of a state file, with its links resolved.
#[derive(Clone, Debug)]
pub(super) struct Files(PathBuf);

/// What becomes of the file that a new one replaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Disposal {
    /// All of it has been taken over.
    Delete,
    SetAside,
}

/// Tells a file from another that has taken its name.
pub(super) type FileId = (u64, u64);

impl Files {
    pub(super) fn resolve(path: &Path) -> io::Result<Self> {
        let mut path = std::path::absolute(path)?;
        for _ in 0..MAX_LINKS {
            // Unlike `canonicalize`, this follows a link to a file that is not there yet.
            let Ok(target) = fs::read_link(&path) else { return Ok(Self(path)) };
            path = path.with_file_name("").join(target);
        }
        Err(io::Error::other("its links go in a circle"))
    }

    pub(super) fn path(&self) -> &Path {
        &self.0
    }

    /// SQLite's write-ahead log.
    pub(super) fn log(&self) -> PathBuf {
        log_of(&self.0)
    }

    /// The file that has the state, if there is one. `NAME.jsonl` is the name that the shipped settings once had.
    pub(super) fn source(&self) -> Option<Self> {
        let earlier = Self::resolve(&self.0.with_extension("jsonl"))
            .ok()
            .filter(|_| self.0.extension() == Some("db".as_ref()));
        let is_there =
            |files: &Self| files.0.metadata().is_ok_and(|file| !file.is_file() || file.len() > 0);
        Some(self.clone()).filter(is_there).or(earlier.filter(is_there))
    }

    /// `None` if another process has it. The lock is a file of its own, since the database may be replaced.
    pub(super) fn try_lock(&self) -> io::Result<Option<File>> {
        let file = private().create(true).open(self.0.with_added_extension("lock"))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(file)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(failure)) => Err(failure),
        }
    }

    /// Unlike `try_lock`, it makes no file.
    pub(super) fn is_locked(&self) -> io::Result<bool> {
        match File::open(self.0.with_added_extension("lock")) {
            Ok(file) => Ok(matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock))),
            Err(failure) if failure.kind() == ErrorKind::NotFound => Ok(false),
            Err(failure) => Err(failure),
        }
    }

    pub(super) fn has_lock_file(&self) -> bool {
        self.0.with_added_extension("lock").exists()
    }

    pub(super) fn id(&self) -> Option<FileId> {
        let file = self.0.metadata().ok()?;
        #[cfg(unix)]
        return Some((
            std::os::unix::fs::MetadataExt::dev(&file),
            std::os::unix::fs::MetadataExt::ino(&file),
        ));
        // Elsewhere an open file cannot be deleted.
        #[cfg(not(unix))]
        Some((0, file.is_file().into()))
    }

    /// Has `fill` write a database beside this one, and leaves nothing of it if that fails.
    pub(super) fn build<E: From<io::Error>>(
        &self,
        extension: &str,
        fill: impl FnOnce(&Path) -> Result<(), E>,
    ) -> Result<PathBuf, E> {
        let (new, whole) =
            (self.0.with_added_extension("new"), self.0.with_added_extension(extension));
        // What a crash has left there may have other permissions, or be a link.
        remove_with_log(&new)?;
        private().create_new(true).open(&new)?;
        let outcome = fill(&new).and_then(|()| Ok(fs::rename(&new, &whole)?));
        remove_with_log(&new)?;
        self.sync_folder();
        outcome.map(|()| whole)
    }

    /// Builds the database that [`install`](Self::install) puts in place.
    pub(super) fn build_successor<E: From<io::Error>>(
        &self,
        fill: impl FnOnce(&Path) -> Result<(), E>,
    ) -> Result<(), E> {
        self.build("ready", fill).map(drop)
    }

    /// Puts the successor in place, if there is one. Returns where the old file has been set aside.
    pub(super) fn install(&self, disposal: Disposal) -> io::Result<Option<PathBuf>> {
        let (successor, mut aside) = (self.0.with_added_extension("ready"), None);
        if !successor.exists() {
            return Ok(None);
        }
        match (self.source(), disposal) {
            (None, _) => {}
            (Some(old), Disposal::Delete) => remove_with_log(&old.0)?,
            (Some(old), Disposal::SetAside) => {
                let name = aside.insert(
                    old.0.with_added_extension(format!("damaged-{}", date_of(SystemTime::now()))),
                );
                ignore_missing(fs::rename(old.log(), log_of(name)))?;
                fs::rename(&old.0, name)?;
            }
        }
        ignore_missing(fs::remove_file(self.log()))?;
        fs::rename(successor, &self.0)?;
        self.sync_folder();
        Ok(aside)
    }

    /// Makes the commits so far safe from a power cut.
    pub(super) fn sync_log(&self) -> io::Result<()> {
        ignore_missing(File::options().write(true).open(self.log()).and_then(|log| log.sync_data()))
    }

    /// What the disk has left, where that is known.
    pub(super) fn free_bytes(&self) -> Option<u64> {
        #[cfg(any(target_os = "android", target_os = "linux"))]
        return rustix::fs::statvfs(self.0.with_file_name("."))
            .ok()
            .filter(|disk| disk.f_blocks > 0)
            .map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        #[cfg(not(any(target_os = "android", target_os = "linux")))]
        None
    }

    pub(super) fn sync_folder(&self) {
        // Not every system can.
        _ = File::open(self.0.with_file_name(".")).and_then(|folder| folder.sync_all());
    }
}

/// Only its owner can read what this creates.
fn private() -> fs::OpenOptions {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true);
    options
}

fn log_of(database: &Path) -> PathBuf {
    let mut name = database.as_os_str().to_owned();
    name.push("-wal");
    name.into()
}

fn remove_with_log(database: &Path) -> io::Result<()> {
    ignore_missing(fs::remove_file(database))?;
    ignore_missing(fs::remove_file(log_of(database)))
}

fn ignore_missing(outcome: io::Result<()>) -> io::Result<()> {
    match outcome {
        Err(failure) if failure.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}
