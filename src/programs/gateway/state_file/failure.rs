//! Why the state cannot be read or written.

use super::database::{VERSION, is_damage};
use rusqlite::ErrorCode;
use std::io::{self, ErrorKind};

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("another gateway is using it")]
    InUse,
    #[error("it has version {0}, and this gateway reads only up to {VERSION}")]
    Newer(u64),
    #[error("it is JSON of version {0}, which no gateway has written")]
    NewerJson(u64),
    #[error("it is another program's database")]
    Foreign,
    #[error("it is not a regular file")]
    NoFile,
    #[error("the disk is full")]
    NoRoom,
    #[error("it is not open")]
    Closed,
    #[error("cannot write or read it: {0}")]
    Io(#[from] io::Error),
    #[error("cannot write or read it: {0}")]
    Database(rusqlite::Error),
}

impl From<rusqlite::Error> for StoreError {
    fn from(failure: rusqlite::Error) -> Self {
        match failure.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => Self::InUse,
            Some(ErrorCode::DiskFull) => Self::NoRoom,
            _ => Self::Database(failure),
        }
    }
}

impl StoreError {
    /// True if it may pass by itself, so that the gateway starts all the same.
    pub(super) fn is_lack_of_room(&self) -> bool {
        match self {
            Self::NoRoom => true,
            Self::Io(failure) => matches!(
                failure.kind(),
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge
            ),
            // SQLite takes a quota for a failure of the disk.
            Self::Database(failure) => {
                failure.sqlite_error_code() == Some(ErrorCode::SystemIoFailure)
            }
            Self::InUse
            | Self::Newer(_)
            | Self::NewerJson(_)
            | Self::Foreign
            | Self::NoFile
            | Self::Closed => false,
        }
    }

    pub(super) fn is_damage(&self) -> bool {
        matches!(self, Self::Database(failure) if is_damage(failure))
    }
}
