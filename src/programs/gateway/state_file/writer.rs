//! The task that owns the disk. It commits in groups, and reads the bodies that a connection needs.

use super::{
    Shared,
    clock::{Timekeeper, date_of},
    database::Table,
    disk::{Commit, Disk},
    failure::StoreError,
    records::Ban,
};
use crate::programs::gateway::delivery::{COMMIT_BYTES, Millis, PAGE_BYTES, Row, Seq};
use std::{
    io,
    path::PathBuf,
    sync::Arc,
    time::{Duration, SystemTime},
};
use tokio::{
    sync::{mpsc, oneshot},
    task::{JoinHandle, spawn_blocking},
    time::{Instant, sleep_until},
};
use tracing::{info, warn};

/// A change waits this long for others, and for its ack. With the commit it is the 100 ms that a crash may take.
const GROUP_TIME: Duration = Duration::from_millis(40);
/// How often the file's place and the calendar are looked at, and a failed commit is tried again.
const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// With the next look and the sync itself, it is the 5 s that a power cut may take.
const SYNC_AFTER: Duration = Duration::from_secs(2);
/// The most changes of one kind in a commit. Gathering them holds the ledger's lock for under a millisecond.
const COMMIT_ROWS: u64 = 4096;
/// So many deletions fit the reserve.
const LEAST_ROWS: u64 = 16;
/// The room that messages leave on the disk, so that their deletion can be written.
const RESERVE_BYTES: u64 = 256 * 1024;
/// A row is written to the log and then to the file, and may leave half of its page empty in each.
const ROOM_PER_BYTE: u64 = 4;

pub(super) type Answer<T> = oneshot::Sender<Result<T, StoreError>>;

pub(super) enum Request {
    /// A message that is not there as it was written gives `None`.
    Read(Vec<Seq>, Answer<Vec<Option<Row>>>),
    BackUp(Answer<PathBuf>),
    Stop(Answer<()>),
}

pub(super) struct Writer {
    pub shared: Arc<Shared>,
    pub disk: Disk,
    pub time: Timekeeper,
    /// On the system's own clock, which no test simulates.
    pub started: std::time::Instant,
    /// How many messages the database has.
    pub messages: usize,
    pub dead: Vec<(Table, i64)>,
    /// Those that had ended at the start, if the calendar was right.
    pub ended_bans: Vec<Ban>,
    pub progress: Progress,
}

/// What is still to be done beside the ledger's changes.
#[derive(Default)]
pub(super) struct Progress {
    is_clock_saved: bool,
    /// The file shrinks only at the checkpoint after a vacuum.
    has_vacuumed: bool,
    unsynced_since: Option<Instant>,
    sync: Option<JoinHandle<io::Result<()>>>,
}

/// How much a commit has left to do.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rest {
    Nothing,
    /// What has come since.
    Little,
    Much,
}

impl Writer {
    /// It ends without a last commit if the store is dropped.
    pub(super) async fn run(mut self, mut requests: mpsc::Receiver<Request>) {
        let (mut commit_at, mut watch_at) = (Some(Instant::now()), Instant::now() + WATCH_INTERVAL);
        loop {
            tokio::select! {
                biased;
                () = sleep_until(watch_at) => {
                    self.watch().await;
                    (commit_at, watch_at) = (Some(Instant::now()), Instant::now() + WATCH_INTERVAL);
                }
                // Reads and commits take turns, since either may never end.
                request = requests.recv() => match request {
                    Some(Request::Read(seqs, answer)) => _ = answer.send(seqs.into_iter().map(|seq| self.disk.read(seq)).collect()),
                    Some(Request::BackUp(answer)) => _ = answer.send(self.save_all().and_then(|()| self.disk.back_up())),
                    Some(Request::Stop(answer)) => return drop(answer.send(self.stop())),
                    None => return,
                },
                () = sleep_until(commit_at.unwrap_or(watch_at)) => {}
                () = self.shared.changed.notified(), if commit_at.is_none() => commit_at = Some(Instant::now() + GROUP_TIME),
            }
            if commit_at.is_some_and(|at| at <= Instant::now()) {
                let outcome = self.save();
                self.report(outcome.as_ref().err());
                commit_at = match outcome {
                    Ok(Rest::Nothing) => None,
                    Ok(Rest::Little) => Some(Instant::now() + GROUP_TIME),
                    Ok(Rest::Much) => Some(Instant::now()),
                    Err(_) => Some(watch_at),
                };
            }
        }
    }

    pub(super) fn save_all(&mut self) -> Result<(), StoreError> {
        while self.save()? == Rest::Much {}
        Ok(())
    }

    fn stop(mut self) -> Result<(), StoreError> {
        self.disk.check_place();
        self.progress.is_clock_saved = false;
        self.save_all()?;
        self.disk.close()
    }

    fn save(&mut self) -> Result<Rest, StoreError> {
        self.disk.repair()?;
        let room = self.room();
        let outcome = self.commit(room);
        match &outcome {
            Err(failure) if failure.is_damage() => self.disk.found_damage(),
            // What it has written in vain is given back, and deletions go on, since they make room.
            Err(_) => {
                self.checkpoint();
                _ = self.commit(0);
            }
            Ok(_) => {}
        }
        outcome
    }

    /// How many bytes of messages the disk has room for.
    fn room(&self) -> u64 {
        let files = self.disk.files();
        let log_bytes = || files.log().metadata().map_or(0, |log| log.len());
        if files.free_bytes().is_some_and(|free| free / ROOM_PER_BYTE < log_bytes()) {
            self.checkpoint();
        }
        files.free_bytes().map_or(u64::MAX, |free| {
            free.saturating_sub(log_bytes() + RESERVE_BYTES) / ROOM_PER_BYTE
        })
    }

    fn commit(&mut self, room: u64) -> Result<Rest, StoreError> {
        let count = (room / PAGE_BYTES).clamp(LEAST_ROWS, COMMIT_ROWS) as usize;
        let mut ledger = self.shared.ledger.lock();
        let changes = ledger.changes(room.try_into().unwrap_or(usize::MAX), count);
        let lacks_room = changes.rows.is_empty() && ledger.has_unsaved();
        drop(ledger);
        let edits = self.shared.edits.lock().first(count);
        let has_work = !(changes.is_empty() && edits.is_empty() && self.progress.is_clock_saved);
        if has_work {
            let elapsed = self.shared.clock.elapsed();
            let ended_before =
                if self.time.is_in_doubt(elapsed) { 0 } else { self.time.start() + elapsed };
            let commit = Commit {
                changes: &changes,
                edits: &edits,
                dead: &self.dead,
                anchor: self.time.anchor(elapsed),
                ended_before,
            };
            self.disk.commit(&commit, &mut self.messages)?;
            self.shared.ledger.lock().saved(&changes);
            self.shared.edits.lock().saved(&edits);
            (self.dead, self.progress.is_clock_saved) = (Vec::new(), true);
            self.progress.unsynced_since.get_or_insert_with(Instant::now);
        }
        let bytes: usize = changes.rows.iter().map(|(_, row)| row.push.envelope.len()).sum();
        let longest =
            changes.rows.len().max(changes.removed.len()).max(changes.acked.len()).max(edits.len());
        let is_limited_by_room = room < 2 * COMMIT_BYTES as u64 && bytes > 0;
        if longest == count || bytes >= COMMIT_BYTES || is_limited_by_room || self.vacuum()? {
            return Ok(Rest::Much);
        }
        match (lacks_room, has_work) {
            (true, _) => Err(StoreError::NoRoom),
            (false, true) => Ok(Rest::Little),
            (false, false) => Ok(Rest::Nothing),
        }
    }

    /// Returns whether there may be more to give back.
    fn vacuum(&mut self) -> Result<bool, StoreError> {
        let Some(database) = self.disk.database() else { return Ok(false) };
        let has_vacuumed = database.vacuum()?;
        if std::mem::replace(&mut self.progress.has_vacuumed, has_vacuumed) && !has_vacuumed {
            database.checkpoint()?;
        }
        Ok(has_vacuumed)
    }

    /// If it fails, so does the commit that needed it.
    fn checkpoint(&self) {
        if let Some(database) = self.disk.database() {
            _ = database.checkpoint();
        }
    }

    async fn watch(&mut self) {
        self.disk.check_place();
        self.follow_calendar();
        if let Some(sync) = self.progress.sync.take_if(|sync| sync.is_finished())
            && let Ok(Err(cause)) = sync.await
        {
            // The system may have dropped what it could not write.
            warn!(%cause, "cannot sync the state file; writing it again");
            self.disk.found_damage();
        }
        // On a thread of its own, so that a slow disk holds up no commit.
        if self.progress.sync.is_none()
            && self.progress.unsynced_since.take_if(|since| since.elapsed() >= SYNC_AFTER).is_some()
        {
            let files = self.disk.files().clone();
            self.progress.sync = Some(spawn_blocking(move || files.sync_log()));
        }
    }

    fn follow_calendar(&mut self) {
        let (elapsed, was_in_doubt) =
            (self.started.elapsed().as_millis() as Millis, self.shared.clock.is_in_doubt());
        let has_jumped = self.time.follow(elapsed, date_of(SystemTime::now()));
        self.shared.clock.follow(&self.time);
        if has_jumped {
            info!("the calendar has been set");
            self.ended_bans.retain(|ban| !self.shared.enforce(ban));
        }
        if has_jumped || was_in_doubt != self.shared.clock.is_in_doubt() {
            self.progress.is_clock_saved = false;
        }
    }

    pub(super) fn report(&self, failure: Option<&StoreError>) {
        let (path, cause) = (self.disk.files().path(), failure.map(ToString::to_string));
        let mut known = self.shared.failure.lock();
        match (&*known, &cause) {
            (None, Some(cause)) => {
                warn!(?path, cause, "the state is not saved; what is kept waits in memory")
            }
            (Some(_), None) => info!("the state is saved again"),
            _ => {}
        }
        self.shared.metrics.is_saved.set(f64::from(u8::from(cause.is_none())));
        *known = cause;
    }
}
