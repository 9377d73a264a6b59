//! Carries what is kept, and the bans, over a restart.

mod format;

use super::kept::{Kept, Push};
use crate::{Hub, hub::sanctions::Subject, programs::Failure};
use format::{ReadError, Record, VERSION};
use std::{
    fs::{self, File},
    io::{self, BufReader, BufWriter},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};
use tokio::{
    sync::Mutex,
    task::spawn_blocking,
    time::{Instant, sleep},
};
use tracing::{info, warn};

const INTERVAL: Duration = Duration::from_secs(5);
/// A file is not trusted with a longer time, which could overflow a clock.
const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);

pub(super) struct StateFile {
    path: PathBuf,
    hub: Hub,
    kept: Arc<Kept>,
    /// What the file holds. One write at a time has it.
    saved: Mutex<Option<Contents>>,
}

/// Enough of the state to tell whether it has changed.
#[derive(PartialEq)]
struct Contents {
    kept_changes: u64,
    bans: Vec<(Subject, Instant)>,
}

impl StateFile {
    /// Reads the file if it is there, and writes it, so that a bad path shows now and not at the shutdown.
    pub(super) async fn open(
        path: &Path,
        hub: &Hub,
        kept: Arc<Kept>,
    ) -> Result<Arc<Self>, Failure> {
        let file =
            Arc::new(Self { path: path.into(), hub: hub.clone(), kept, saved: Mutex::default() });
        let records = file.read().map_err(|why| format!("{}: {why}", path.display()))?;
        let count = records.len();
        for record in records {
            file.restore(record);
        }
        file.save().await?;
        info!(?path, records = count, "loaded the state");
        let weak = Arc::downgrade(&file);
        tokio::spawn(async move {
            loop {
                sleep(INTERVAL).await;
                let Some(file) = weak.upgrade() else { return };
                if let Err(cause) = file.save().await {
                    warn!(cause, "the state is not saved");
                }
            }
        });
        Ok(file)
    }

    /// Writes the file, unless nothing has changed.
    pub(super) async fn save(&self) -> Result<(), String> {
        let mut saved = self.saved.lock().await;
        let now =
            Contents { kept_changes: self.kept.totals().changes, bans: self.hub.registry().bans() };
        if saved.as_ref() == Some(&now) {
            return Ok(());
        }
        let mut records = Vec::new();
        for (subject, ends) in &now.bans {
            records.push(match (subject, calendar_time(*ends)) {
                (Subject::BannedUser(user), until) => {
                    Record::BannedUser { user: user.to_string(), until }
                }
                (Subject::BannedNetwork(network), until) => {
                    Record::BannedAddress { address: network.0, until }
                }
                (Subject::RevokedSession(_) | Subject::DisabledAccount(_), _) => continue,
            });
        }
        records.extend(self.kept.snapshot().into_iter().map(|(user, push)| Record::Push {
            user: user.to_string(),
            until: calendar_time(push.expires),
            envelope: push.envelope,
        }));
        let path = self.path.clone();
        let outcome = spawn_blocking(move || replace(&path, &records)).await;
        outcome
            .unwrap_or_else(|failed| Err(failed.into()))
            .map_err(|why| format!("cannot write {}: {why}", self.path.display()))?;
        *saved = Some(now);
        Ok(())
    }

    fn read(&self) -> io::Result<Vec<Record>> {
        let file = match File::open(&self.path) {
            Err(missing) if missing.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            file => file?,
        };
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        match format::read(BufReader::new(file)) {
            Ok(records) => Ok(records),
            Err(ReadError::Io(failure)) => Err(failure),
            Err(ReadError::Newer(version)) => Err(io::Error::other(format!(
                "it has version {version}, and this gateway reads only up to {VERSION}"
            ))),
            Err(ReadError::Damaged(cause)) => {
                let aside = self
                    .path
                    .with_added_extension(format!("damaged-{}", calendar_time(Instant::now())));
                fs::rename(&self.path, &aside)?;
                warn!(cause, ?aside, "the state file is damaged, and has been set aside");
                Ok(Vec::new())
            }
        }
    }

    fn restore(&self, record: Record) {
        let left = |until: u64| {
            Duration::from_millis(until.saturating_sub(calendar_time(Instant::now()))).min(LONGEST)
        };
        let (subject, left) = match record {
            // One that has expired is counted by the next sweep.
            Record::Push { user, until, envelope } => {
                return self
                    .kept
                    .restore(&user.into(), Push::new(envelope, Instant::now() + left(until)));
            }
            Record::BannedUser { user, until } => (Subject::BannedUser(user.into()), left(until)),
            Record::BannedAddress { address, until } => {
                (Subject::BannedNetwork(address.into()), left(until))
            }
        };
        if !left.is_zero() {
            self.hub.registry().issue(subject, true, left);
        }
    }
}

/// In milliseconds since 1970.
fn calendar_time(at: Instant) -> u64 {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    (now + at.duration_since(Instant::now())).as_millis() as u64
}

/// A crash leaves the old file or the new one, and never a part.
fn replace(path: &Path, records: &[Record]) -> io::Result<()> {
    let temporary = path.with_added_extension("new");
    // What a crash has left there may have other permissions, or be a link.
    _ = fs::remove_file(&temporary);
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut out = BufWriter::new(options.write(true).create_new(true).open(&temporary)?);
    format::write(records, &mut out)?;
    out.into_inner()?.sync_all()?;
    fs::rename(&temporary, path)?;
    // Not every system can sync a folder.
    _ = File::open(path.with_file_name(".")).and_then(|folder| folder.sync_all());
    Ok(())
}
