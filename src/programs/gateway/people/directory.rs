//! The users whom the gateway has seen, without clock or disk.
//!
//! **It holds at most its capacity of users, those seen last, and a bounded amount for each.**

use crate::{
    CloseCode, ErrorCode, UserId,
    programs::gateway::{
        delivery::{Loss, Millis},
        state_file::KnownUser,
    },
};
use std::{
    collections::{BTreeSet, HashMap},
    net::IpAddr,
};

const MAX_NAME_BYTES: usize = 128;
/// Of each user's events, so many of the latest kinds are remembered.
const MAX_EVENTS: usize = 12;
/// A phone that reconnects all day must not wear out the disk.
const SAVE_INTERVAL: Millis = 10 * 60 * 1000;

pub(super) struct Directory {
    capacity: usize,
    people: HashMap<UserId, Person>,
    by_last_seen: BTreeSet<(Millis, UserId)>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Person {
    /// Empty if no login has shown it.
    pub name: String,
    pub address: Option<IpAddr>,
    pub last_seen: Millis,
    /// The oldest first.
    pub events: Vec<Repeated>,
    saved_at: Option<Millis>,
}

/// What may explain a message that did not arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    OurError(ErrorCode),
    RelaysError(ErrorCode),
    Closed(Option<CloseCode>),
    Dropped(Loss),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Repeated {
    pub event: Event,
    pub count: u64,
    pub last_at: Millis,
}

/// What the disk has to learn.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Change {
    Save(KnownUser),
    Forget(UserId),
}

impl Directory {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, people: HashMap::new(), by_last_seen: BTreeSet::new() }
    }

    pub(super) fn get(&self, user: &UserId) -> Option<&Person> {
        self.people.get(user)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&UserId, &Person)> {
        self.people.iter()
    }

    /// Notes a sighting. An empty name, or no address, leaves the known one.
    pub(super) fn seen(
        &mut self,
        KnownUser { id, name, address, last_seen }: KnownUser,
    ) -> Vec<Change> {
        let (person, mut changes) = (self.people.entry(id.clone()).or_default(), Vec::new());
        self.by_last_seen.remove(&(person.last_seen, id.clone()));
        self.by_last_seen.insert((last_seen, id.clone()));
        let name = &name[..name.floor_char_boundary(MAX_NAME_BYTES)];
        if !name.is_empty() && name != person.name {
            (person.name, person.saved_at) = (name.into(), None);
        }
        (person.last_seen, person.address) = (last_seen, address.or(person.address));
        if person.saved_at.is_none_or(|at| at + SAVE_INTERVAL <= last_seen) {
            person.saved_at = Some(last_seen);
            changes.push(Change::Save(KnownUser {
                id,
                name: person.name.clone(),
                address: person.address,
                last_seen,
            }));
        }
        if self.people.len() > self.capacity
            && let Some((_, oldest)) = self.by_last_seen.pop_first()
        {
            self.people.remove(&oldest);
            changes.push(Change::Forget(oldest));
        }
        changes
    }

    /// A stranger's events are not remembered. A drop is never displaced by another kind of event.
    pub(super) fn note(&mut self, user: &UserId, event: Event, count: u64, now: Millis) {
        let Some(Person { events, .. }) = self.people.get_mut(user) else { return };
        let same = events.iter().position(|it| it.event == event);
        let before = same.map_or(0, |index| events.remove(index).count);
        if events.len() == MAX_EVENTS {
            events.remove(
                events.iter().position(|it| !matches!(it.event, Event::Dropped(_))).unwrap_or(0),
            );
        }
        events.reserve_exact(1);
        events.push(Repeated { event, count: before + count, last_at: now });
    }

    pub(super) fn unseen_since(&self, time: Millis) -> Vec<UserId> {
        self.by_last_seen
            .iter()
            .take_while(|(seen, _)| *seen < time)
            .map(|(_, user)| user.clone())
            .collect()
    }

    pub(super) fn forget(&mut self, user: UserId) -> Option<Change> {
        self.by_last_seen.remove(&(self.people.remove(&user)?.last_seen, user.clone()));
        Some(Change::Forget(user))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_those_seen_last_and_the_disk_follows() {
        for seed in 0..50 {
            let (mut rng, mut directory) = (fastrand::Rng::with_seed(seed), Directory::new(8));
            let (mut disk, mut order, mut now) = (HashMap::new(), Vec::new(), 0);
            for _ in 0..500 {
                now += rng.u64(1..SAVE_INTERVAL / 4);
                let id = UserId::from(rng.u8(..12).to_string());
                let name = ["", "ada", &"é".repeat(100)][rng.usize(..3)].to_owned();
                order.retain(|other| *other != id);
                let changes = if rng.u8(..10) == 0 {
                    Vec::from_iter(directory.forget(id))
                } else {
                    order.push(id.clone());
                    order.drain(..order.len().saturating_sub(8));
                    directory.seen(KnownUser { id, name, address: None, last_seen: now })
                };
                for change in changes {
                    match change {
                        Change::Save(user) => disk.insert(user.id.clone(), user),
                        Change::Forget(user) => disk.remove(&user),
                    };
                }
                assert_eq!(directory.unseen_since(now + 1), order);
                assert_eq!((disk.len(), directory.iter().count()), (order.len(), order.len()));
                for (user, person) in directory.iter() {
                    assert!(disk[user].name == person.name && person.name.len() <= MAX_NAME_BYTES);
                    assert!(person.last_seen - disk[user].last_seen < SAVE_INTERVAL);
                }
            }
        }
    }

    #[test]
    fn errors_are_folded_and_never_hide_a_drop() {
        let (mut directory, ada) = (Directory::new(1), UserId::from("ada"));
        directory.seen(KnownUser {
            id: ada.clone(),
            name: String::new(),
            address: None,
            last_seen: 0,
        });
        directory.note(&ada, Event::Dropped(Loss::Full), 3, 1);
        for code in (0..100).chain([99]) {
            directory.note(&ada, Event::OurError(ErrorCode::new(code)), 1, 2);
        }
        let counts: Vec<_> =
            directory.get(&ada).unwrap().events.iter().map(|it| it.count).collect();
        assert_eq!(counts, [3, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2]);
    }
}
