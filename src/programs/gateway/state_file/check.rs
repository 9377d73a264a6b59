//! Says whether a start would find the state file usable, and changes nothing.

use super::{
    database::Database,
    disk::{is_database, is_sound},
    failure::StoreError,
    files::Files,
    version_1::{self, ReadError},
};
use crate::programs::Failure;
use std::{
    fs::File,
    io::{self, BufReader},
    path::Path,
};

const DAMAGED: &str = "it is damaged; a start would set it aside, and carry over what can be read";

pub(crate) fn check(path: &Path) -> Result<String, Failure> {
    let files = Files::resolve(path)?;
    let source = files.source();
    if files.is_locked()? || source.as_ref().map_or(Ok(false), Files::is_locked)? {
        return Ok("in use by a running gateway".into());
    }
    check_writable(&files.path().with_file_name("."))?;
    let Some(source) = source else { return Ok("not there yet; the first start makes it".into()) };
    check_writable(source.path())?;
    if !is_database(source.path())? {
        return match version_1::read(BufReader::new(File::open(source.path())?), drop) {
            Ok(()) => Ok("version 1; the next start takes it over".into()),
            Err(ReadError::Io(failure)) => Err(failure.into()),
            Err(ReadError::Newer(version)) => Err(StoreError::NewerJson(version).into()),
            Err(ReadError::Damaged(_)) => Err(DAMAGED.into()),
        };
    }
    match is_sound(&Database::open_unchanged(source.path())?)? {
        // Reading the log would write to it.
        _ if source.log().metadata().is_ok_and(|log| log.len() > 0) => {
            Ok("left by a crash; the next start reads its log".into())
        }
        true => Ok("sound".into()),
        false => Err(DAMAGED.into()),
    }
}

fn check_writable(path: &Path) -> Result<(), Failure> {
    let outcome: io::Result<()> = path.metadata().map(drop);
    #[cfg(any(target_os = "android", target_os = "linux"))]
    let outcome =
        outcome.and_then(|()| Ok(rustix::fs::access(path, rustix::fs::Access::WRITE_OK)?));
    Ok(outcome.map_err(|why| {
        format!("cannot write to {}: {why}", path.components().as_path().display())
    })?)
}
