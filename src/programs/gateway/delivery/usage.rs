//! What kept messages take of the disk and of memory, and when that is too much.

use std::ops::{AddAssign, SubAssign};

/// What the tables in memory take for a message that has not been saved, beyond its bytes.
const MEMORY_OVERHEAD: u64 = 256;
/// A row's other columns, if a user's id is a UUID.
const ROW_OVERHEAD: u64 = 80;
/// SQLite's page.
pub const PAGE_BYTES: u64 = 4096;
/// A row counts as no less, so that the bound on the disk bounds the index in memory too.
const LEAST_ROW: u64 = 256;
/// More than two relays have under way when they are told to stop: 256 envelopes and the sockets' buffers each.
const MOST_HEADROOM: u64 = 128 << 20;
/// A user who holds less than the limit divided by this is never the one who has to stop.
const LIGHT_SHARE: u64 = 1024;
/// Dropping frees this fraction of a bound beyond the need, so that it is not repeated for each message.
const SLACK_SHARE: u64 = 64;

/// One of the two things that can run short.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Resource {
    /// Every message counts towards it.
    Disk,
    /// Those that have not been saved.
    Memory,
}

/// An amount of each resource, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// For all messages.
    pub disk: u64,
    /// For those that have not been saved.
    pub memory: u64,
}

/// The most that all users may hold of one resource.
#[derive(Clone, Copy)]
pub(super) struct Limit(pub u64);

impl Resource {
    pub(super) const ALL: [Self; 2] = [Self::Disk, Self::Memory];
}

impl Usage {
    /// What an envelope of this size takes in memory.
    pub(super) fn in_memory(bytes: usize) -> Self {
        Self { disk: 0, memory: bytes as u64 + MEMORY_OVERHEAD }
    }

    /// What it takes on the disk, with its share of the room that is left over in its page.
    pub(super) fn on_disk(bytes: usize) -> Self {
        let row = LEAST_ROW.max(bytes as u64 + ROW_OVERHEAD);
        let disk = match PAGE_BYTES / row {
            0 => row + PAGE_BYTES / 2,
            rows_per_page => PAGE_BYTES / rows_per_page,
        };
        Self { disk, memory: 0 }
    }

    pub(super) fn of(self, resource: Resource) -> u64 {
        match resource {
            Resource::Disk => self.disk,
            Resource::Memory => self.memory,
        }
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, more: Self) {
        (self.disk, self.memory) = (self.disk + more.disk, self.memory + more.memory);
    }
}

impl SubAssign for Usage {
    fn sub_assign(&mut self, less: Self) {
        (self.disk, self.memory) = (self.disk - less.disk, self.memory - less.memory);
    }
}

impl Limit {
    /// Whether the relay is to hold a user's further messages: the user holds more than is still
    /// free, not counting the headroom for what is under way.
    pub(super) fn stops(self, held: u64, total: u64) -> bool {
        let free = (self.0 - MOST_HEADROOM.min(self.0 / 2)).saturating_sub(total);
        held > free.max(self.0 / LIGHT_SHARE)
    }

    /// That of one user.
    pub(super) fn half(self) -> Self {
        Self(self.0 / 2)
    }

    /// How much has to be dropped of what is `held`.
    pub(super) fn excess(self, held: u64) -> u64 {
        if held > self.0 { held - self.0 + self.0 / SLACK_SHARE } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn a_user_stops_at_what_is_left_for_the_others_but_a_light_one_never_does() {
        for (limit, others, most) in [
            (128 * MIB, 0, 32 * MIB),
            (1024 * MIB, 0, 448 * MIB),
            (1024 * MIB, 696 * MIB, 100 * MIB),
            (1024 * MIB, 1000 * MIB, MIB),
        ] {
            let stops = |held| Limit(limit).stops(held, others + held);
            assert_eq!((stops(most), stops(most + 1)), (false, true), "{limit} {others}");
        }
    }

    #[test]
    fn a_row_pays_for_the_room_that_it_leaves_unused() {
        let sizes = [0, 900, 2000, 60_000].map(|bytes| Usage::on_disk(bytes).disk);
        assert_eq!(sizes, [256, 1024, 4096, 60_080 + 2048]);
        assert_eq!(Usage::in_memory(1000).memory, 1256);
    }

    #[test]
    fn dropping_starts_above_the_limit_and_goes_a_little_below_it() {
        assert_eq!([6400, 6401].map(|held| Limit(6400).excess(held)), [0, 101]);
    }
}
