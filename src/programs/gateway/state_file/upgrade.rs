//! Takes the records of a file of version 1 into a database.

use super::{
    clock::{Anchor, date_of},
    database::Database,
    failure::StoreError,
    records::{self, Ban, Edit},
    version_1::{self, ReadError, Record},
};
use crate::{
    hub::sanctions::Subject,
    programs::gateway::delivery::{Millis, Push, Row},
    wire::message::Request,
};
use std::{fs::File, io::BufReader, path::Path};
use tracing::warn;

/// A file of version 1 is not trusted with a longer time.
const LONGEST: Millis = 365 * 24 * 3600 * 1000;

/// Returns false if the file is damaged. The store's time starts when the file was written, since
/// its times are by the calendar of that moment.
pub(super) fn import_version_1(path: &Path, database: &Database) -> Result<bool, StoreError> {
    let file = File::open(path)?;
    let written = date_of(file.metadata()?.modified()?);
    let in_store_time = |until: u64| until.saturating_sub(written).min(LONGEST);
    let ban = |subject, until| {
        Edit::Ban(Ban { subject, until: Some(in_store_time(until)), reason: String::new() })
    };
    let (mut messages, mut stored) = (0, Ok(()));
    let outcome = version_1::read(BufReader::new(file), |record| {
        let outcome = match record {
            _ if stored.is_err() => return,
            Record::Push { user, until, envelope } => {
                let Some(push) = Request::parse(envelope).as_ref().and_then(Push::of) else {
                    return;
                };
                messages += 1;
                let row = Row { user: user.into(), push, kept_at: 0, until: in_store_time(until) };
                records::put_message(database, messages, &row)
            }
            Record::BannedUser { user, until } => {
                ban(Subject::BannedUser(user.into()), until).apply(database)
            }
            Record::BannedAddress { address, until } => {
                ban(Subject::BannedNetwork(address.into()), until).apply(database)
            }
        };
        stored = outcome;
    });
    stored?;
    records::put_clock(database, Anchor::new(0, written), messages as usize)?;
    match outcome {
        Ok(()) => Ok(true),
        Err(ReadError::Io(failure)) => Err(failure.into()),
        Err(ReadError::Newer(version)) => Err(StoreError::NewerJson(version)),
        Err(ReadError::Damaged(cause)) => {
            warn!(cause, "nothing can be read of the state file");
            Ok(false)
        }
    }
}
