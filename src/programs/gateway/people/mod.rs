//! What the gateway remembers about people, so that an operator can find one.

mod directory;

pub(super) use directory::{Event, Person};

use super::{
    delivery::Millis,
    state_file::{KnownUser, StoreClock, UserRows},
};
use crate::{
    CloseCode, ErrorCode, UserId,
    programs::admin::Search,
    runtime::telemetry::{Observer, Origin},
};
use directory::{Change, Directory};
use parking_lot::Mutex;
use std::{
    cmp::Reverse,
    fmt,
    net::IpAddr,
    sync::{Arc, OnceLock},
};

const MAX_USERS: usize = 100_000;
/// No relay gives a longer id to a real user.
const MAX_ID_BYTES: usize = 256;
const REMEMBERED_FOR: Millis = 30 * 24 * 3600 * 1000;

pub(super) struct People {
    pub clock: Arc<StoreClock>,
    directory: Mutex<Directory>,
    disk: OnceLock<UserRows>,
}

impl People {
    pub(super) fn new() -> Arc<Self> {
        let directory = Mutex::new(Directory::new(MAX_USERS));
        Arc::new(Self { clock: Arc::new(StoreClock::new()), directory, disk: OnceLock::new() })
    }

    /// Takes those whom the state file has, and saves each change there from now on.
    pub(super) fn restore(&self, users: Vec<KnownUser>, disk: UserRows) {
        let mut directory = self.directory.lock();
        for user in users {
            directory.seen(user);
        }
        _ = self.disk.set(disk);
    }

    /// `name` must come from the relay, or from a registration that it has granted.
    pub(super) fn seen(&self, user: &UserId, name: &str, address: Option<IpAddr>) {
        if user.as_str().len() <= MAX_ID_BYTES {
            let sighting = KnownUser {
                id: user.clone(),
                name: name.into(),
                address,
                last_seen: self.clock.now(),
            };
            let mut directory = self.directory.lock();
            for change in directory.seen(sighting) {
                self.save(change);
            }
        }
    }

    pub(super) fn note(&self, user: &UserId, event: Event, count: u64) {
        self.directory.lock().note(user, event, count, self.clock.now());
    }

    pub(super) fn get(&self, user: &UserId) -> Option<Person> {
        self.directory.lock().get(user).cloned()
    }

    /// The best matches, and among equals those seen last.
    pub(super) fn search(&self, search: &Search, limit: usize) -> Vec<UserId> {
        // Judging takes longer than copying, and logins wait for this lock.
        let copy = |(user, it): (&UserId, &Person)| {
            (user.clone(), it.name.clone(), it.address, it.last_seen)
        };
        let all: Vec<_> = self.directory.lock().iter().map(copy).collect();
        let judge = |(user, name, address, last_seen): (UserId, String, _, _)| {
            Some((search.judge(&user, &name, address)?, Reverse(last_seen), user))
        };
        let mut found: Vec<_> = all.into_iter().filter_map(judge).collect();
        found.sort_unstable();
        found.into_iter().take(limit).map(|(.., user)| user).collect()
    }

    pub(super) fn with_name(&self, fits: impl Fn(&str) -> bool) -> Vec<UserId> {
        self.directory
            .lock()
            .iter()
            .filter(|(_, it)| fits(&it.name))
            .map(|(user, _)| user.clone())
            .collect()
    }

    /// Forgets those who have long been away, unless the operator may still have to find them.
    pub(super) fn forget_absent(&self, is_needed: impl Fn(&UserId) -> bool) {
        if self.clock.is_in_doubt() {
            return;
        }
        let absent =
            self.directory.lock().unseen_since(self.clock.now().saturating_sub(REMEMBERED_FOR));
        for user in absent.into_iter().filter(|user| !is_needed(user)) {
            if let Some(change) = self.directory.lock().forget(user) {
                self.save(change);
            }
        }
    }

    fn save(&self, change: Change) {
        match (self.disk.get(), change) {
            (Some(disk), Change::Save(user)) => disk.save(user),
            (Some(disk), Change::Forget(user)) => disk.forget(user),
            (None, _) => {}
        }
    }
}

impl Observer for Arc<People> {
    fn sent_error(&self, origin: &Origin, code: ErrorCode) {
        if let Some(user) = &origin.user {
            self.note(user, Event::OurError(code), 1);
        }
    }

    fn closed(&self, origin: &Origin, code: Option<CloseCode>) {
        if let Some(user) =
            origin.user.as_ref().filter(|user| self.directory.lock().get(user).is_some())
        {
            self.seen(user, "", None);
            self.note(user, Event::Closed(code), 1);
        }
    }
}

impl fmt::Debug for People {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("People").finish_non_exhaustive()
    }
}
