//! Carries what is kept, the bans and the users' names over a restart or a crash, in SQLite.
//!
//! No client's task touches the disk. It changes the ledger in memory, and the [`Writer`] follows.

mod check;
mod clock;
mod database;
mod disk;
mod edits;
mod failure;
mod files;
mod load;
mod records;
mod salvage;
mod upgrade;
mod version_1;
mod writer;

pub(super) use check::check;
pub(super) use clock::StoreClock;
pub(super) use failure::StoreError;
pub(super) use records::KnownUser;

use super::delivery::{Ledger, Millis, Row, Seq};
use crate::{
    Hub, UserId,
    hub::sanctions::{FOR_GOOD, Sanction},
    runtime::telemetry::{Gauge, series_table},
};
use clock::{Timekeeper, date_of};
use disk::Disk;
use edits::Edits;
use files::Files;
use parking_lot::Mutex;
use records::{Ban, Edit};
use std::{
    path::{Path, PathBuf},
    sync::{Arc, Weak},
    thread,
    time::{Duration, SystemTime},
};
use tokio::{
    runtime,
    sync::{Notify, mpsc, oneshot},
    task::AbortHandle,
    time::{Instant, sleep},
};
use tracing::{info, warn};
use writer::{Answer, Request, Writer};

/// A gateway that is stopping lets go of the file within this time.
const LOCK_WAIT: Duration = Duration::from_secs(3);
const LOCK_RETRY: Duration = Duration::from_millis(50);
/// Further connections that need bodies wait for a place. Each asks for one load at a time.
const QUEUED_REQUESTS: usize = 256;

series_table! {
    struct Metrics {
        is_saved: Gauge = "sovereign_state_saved", "1 while the state file can be written";
    }
}

pub(super) struct StateFile {
    shared: Arc<Shared>,
    requests: mpsc::Sender<Request>,
    /// `None` if the writer has a thread.
    task: Option<AbortHandle>,
}

/// What the writer shares with the other threads.
struct Shared {
    ledger: Arc<Mutex<Ledger>>,
    clock: Arc<StoreClock>,
    hub: Hub,
    edits: Mutex<Edits>,
    changed: Notify,
    /// Why the last commit failed.
    failure: Mutex<Option<String>>,
    metrics: Metrics,
}

/// The way to the table of users.
pub(super) struct UserRows(Weak<Shared>);

/// Where the state is, and how it is written.
pub(super) struct Options<'a> {
    pub path: &'a Path,
    pub max_bytes: u64,
    pub writer: WriterRuns,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WriterRuns {
    OnItsOwnThread,
    /// For the simulation, whose time no other thread shares.
    AsATask,
}

/// What the start has found beside the messages and the bans.
#[derive(Default)]
pub(super) struct Found {
    pub users: Vec<KnownUser>,
    pub damaged_messages: usize,
}

impl StateFile {
    /// Fills `ledger`, sets `clock` and puts the bans into force. A full disk is no failure.
    pub(super) async fn open(
        options: Options<'_>,
        ledger: Arc<Mutex<Ledger>>,
        clock: Arc<StoreClock>,
        hub: &Hub,
    ) -> Result<(Self, Found), StoreError> {
        let mut disk = open_when_free(&Files::resolve(options.path)?, options.max_bytes).await?;
        let loaded = load::load(&mut disk, &mut ledger.lock())?;
        // Both count from when the clock was made.
        let before = Duration::from_millis(clock.elapsed());
        let started =
            std::time::Instant::now().checked_sub(before).unwrap_or_else(std::time::Instant::now);
        let time = Timekeeper::resume(
            loaded.anchor,
            date_of(SystemTime::now()).saturating_sub(clock.elapsed()),
        );
        clock.follow(&time);
        let (edits, changed, failure) = Default::default();
        let shared = Arc::new(Shared {
            ledger,
            clock,
            hub: hub.clone(),
            edits,
            changed,
            failure,
            metrics: Metrics::register(),
        });
        let (bans, mut ended_bans) = (loaded.bans.len(), loaded.bans);
        ended_bans.retain(|ban| !shared.enforce(ban));
        let mut writer = Writer {
            shared: shared.clone(),
            disk,
            time,
            started,
            messages: loaded.messages,
            dead: loaded.dead,
            ended_bans,
            progress: Default::default(),
        };
        // A path that cannot be written shows now, and not at the first message.
        match writer.save_all() {
            Err(failure) if !failure.is_lack_of_room() && !failure.is_damage() => {
                return Err(failure);
            }
            outcome => writer.report(outcome.as_ref().err()),
        }
        if loaded.lost_messages + loaded.lost_others > 0 {
            warn!(
                messages = loaded.lost_messages,
                other_rows = loaded.lost_others,
                "dropped what was damaged in the state file"
            );
        }
        info!(path = ?options.path, messages = loaded.messages, bans, "loaded the state");
        let weak = Arc::downgrade(&shared);
        hub.registry().report_sanctions_to(move |sanction| {
            if let Some(shared) = weak.upgrade() {
                shared.edit(shared.to_edit(sanction));
            }
        });
        let (requests, received) = mpsc::channel(QUEUED_REQUESTS);
        let mut task = None;
        match options.writer {
            WriterRuns::AsATask => task = Some(tokio::spawn(writer.run(received)).abort_handle()),
            WriterRuns::OnItsOwnThread => {
                let runtime = runtime::Builder::new_current_thread().enable_time().build()?;
                thread::Builder::new()
                    .name("state file".into())
                    .spawn(move || runtime.block_on(writer.run(received)))?;
            }
        }
        Ok((
            Self { shared, requests, task },
            Found { users: loaded.users, damaged_messages: loaded.lost_messages },
        ))
    }

    /// Call it after a change to the ledger.
    pub(super) fn ledger_changed(&self) {
        self.shared.changed.notify_one();
    }

    pub(super) fn user_rows(&self) -> UserRows {
        UserRows(Arc::downgrade(&self.shared))
    }

    /// Why the state is not being saved.
    pub(super) fn failure(&self) -> Option<String> {
        self.shared.failure.lock().clone()
    }

    /// A message that is not there as it was written gives `None`.
    pub(super) async fn read(&self, seqs: Vec<Seq>) -> Result<Vec<Option<Row>>, StoreError> {
        self.ask(|answer| Request::Read(seqs, answer)).await
    }

    /// Writes a copy beside the file, and returns its path.
    pub(super) async fn back_up(&self) -> Result<PathBuf, StoreError> {
        self.ask(Request::BackUp).await
    }

    /// Saves everything, and closes the file.
    pub(super) async fn stop(&self) -> Result<(), StoreError> {
        self.ask(Request::Stop).await
    }

    /// Ends a writer that runs as a task, as `kill -9` would.
    pub(super) fn crash(&self) {
        if let Some(task) = &self.task {
            task.abort();
        }
    }

    async fn ask<T>(&self, request: impl FnOnce(Answer<T>) -> Request) -> Result<T, StoreError> {
        let (answer, answered) = oneshot::channel();
        _ = self.requests.send(request(answer)).await;
        answered.await.unwrap_or(Err(StoreError::Closed))
    }
}

impl UserRows {
    pub(super) fn save(&self, user: KnownUser) {
        self.edit(Edit::User(user));
    }

    pub(super) fn forget(&self, user: UserId) {
        self.edit(Edit::ForgetUser(user));
    }

    fn edit(&self, edit: Edit) {
        if let Some(shared) = self.0.upgrade() {
            shared.edit(edit);
        }
    }
}

impl Shared {
    fn edit(&self, edit: Edit) {
        self.edits.lock().add(edit);
        self.changed.notify_one();
    }

    fn to_edit(&self, Sanction { subject, lasts, in_force, reason, .. }: &Sanction) -> Edit {
        if !in_force {
            return Edit::Unban(subject.clone());
        }
        let until = (*lasts < FOR_GOOD).then(|| self.clock.now() + lasts.as_millis() as Millis);
        Edit::Ban(Ban { subject: subject.clone(), until, reason: reason.to_string() })
    }

    /// Returns false if the ban has ended.
    fn enforce(&self, ban: &Ban) -> bool {
        let left = ban.until.map_or(FOR_GOOD, |until| {
            Duration::from_millis(until.saturating_sub(self.clock.now()))
        });
        if !left.is_zero() {
            self.hub.registry().ban_at_least(ban.subject.clone(), left.min(FOR_GOOD), &ban.reason);
        }
        !left.is_zero()
    }
}

async fn open_when_free(files: &Files, max_bytes: u64) -> Result<Disk, StoreError> {
    let deadline = Instant::now() + LOCK_WAIT;
    loop {
        match Disk::open(files.clone(), max_bytes) {
            Err(StoreError::InUse) if Instant::now() < deadline => sleep(LOCK_RETRY).await,
            outcome => return outcome,
        }
    }
}
