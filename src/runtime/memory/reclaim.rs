//! Who pays when memory runs short: of the clients that keep it waiting, those that hold most.

use super::{LONGEST_WAIT, MemoryBudget, SMALL_BYTES};
use crate::runtime::time::RunningTime;
use std::{
    cmp::Reverse,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

/// TCP shows a slow reader's progress only every second or two.
const LEAST_PATIENCE: Duration = Duration::from_secs(2);
const MOST_PATIENCE: Duration = Duration::from_secs(5);
/// A client that has made progress for a second may rest for so many.
const PATIENCE_PER_PROGRESS: u32 = 2;
/// Nobody lighter pays for a client that has used this part of its patience, since it will soon pay itself.
const NEARLY_UP: f64 = 0.75;
/// So that an eviction comes at most a small part of a turn late.
const CHECKS_PER_TURN: u32 = 8;
/// Patience has run out this long before the line's time is up, so that the memory is free by then.
const MARGIN: Duration = Duration::from_secs(1);

/// Whom a connection's memory waits for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Waits {
    /// The handler, a token or the line. Closing the connection would free nothing.
    #[default]
    ForServer,
    /// The client is to send or to read, and has made no progress `since`.
    ForClient { since: RunningTime, patience: Duration },
    /// It has been evicted, and its actor has yet to let go.
    ToBeFreed,
}

/// One connection's part of the budget.
pub(crate) struct Holder<T> {
    pub connection: T,
    pub charge: usize,
    pub waits: Waits,
}

/// Follows a client for as long as its connection waits for it.
#[derive(Debug)]
pub(crate) struct Progress {
    began: RunningTime,
    last: RunningTime,
    bytes: usize,
}

impl Progress {
    pub(crate) fn new(now: RunningTime) -> Self {
        Self { began: now, last: now, bytes: 0 }
    }

    /// Counts bytes of the message that is awaited, or of the output. A trickle is no progress.
    pub(crate) fn add(&mut self, bytes: usize, now: RunningTime) {
        self.bytes += bytes;
        if self.bytes >= SMALL_BYTES {
            (self.last, self.bytes) = (now, 0);
        }
    }

    /// The longer a client has kept making progress, the more patience it has earned.
    pub(crate) fn waits(&self) -> Waits {
        let earned = PATIENCE_PER_PROGRESS * (self.last - self.began);
        Waits::ForClient { since: self.last, patience: earned.clamp(LEAST_PATIENCE, MOST_PATIENCE) }
    }
}

impl MemoryBudget {
    /// Returns the connections to evict, and how soon to call again. `holders` is called only in a shortage.
    pub(crate) fn reclaim<T>(
        self: &Arc<Self>,
        now: RunningTime,
        holders: impl FnOnce() -> Vec<Holder<T>>,
    ) -> (Vec<T>, Duration) {
        self.serve_line(Some(now));
        let (used, wanted) = (self.used(), self.wanted.load(Relaxed));
        let mut excess = (used + wanted).saturating_sub(self.high_water());
        if excess == 0 {
            return (Vec::new(), Duration::MAX);
        }
        let mut holders = holders();
        holders.sort_by_key(|holder| (holder.waits != Waits::ToBeFreed, Reverse(holder.charge)));
        let of_clients =
            holders.iter().filter(|it| it.waits != Waits::ForServer).map(|it| it.charge);
        let turn = self.turn(now, of_clients.sum());
        let mut evicted = Vec::new();
        for Holder { connection, charge, waits } in holders {
            match waits {
                _ if excess == 0 => break,
                Waits::ToBeFreed => {}
                Waits::ForServer => continue,
                Waits::ForClient { since, patience } => {
                    let patience = patience.mul_f64(turn.div_duration_f64(LEAST_PATIENCE));
                    if since + patience <= now {
                        evicted.push(connection);
                    } else if now < since + patience.mul_f64(NEARLY_UP) {
                        continue;
                    }
                }
            }
            excess = excess.saturating_sub(charge);
        }
        (evicted, (turn / CHECKS_PER_TURN).max(Duration::from_millis(1)))
    }

    /// How long a client may keep memory waiting if all in the line are to have theirs in time.
    fn turn(&self, now: RunningTime, of_clients: usize) -> Duration {
        let Some(since) = self.line.lock().front().map(|first| first.since) else {
            return LEAST_PATIENCE;
        };
        let time_left = since + LONGEST_WAIT - MARGIN - now;
        // If handlers hold most, no client is hurried for it. Grants on their way count as neither's.
        if of_clients < self.used() / 2 {
            return LEAST_PATIENCE;
        }
        let rounds =
            self.wanted.load(Relaxed).div_ceil(of_clients.max(1)).clamp(1, u32::MAX as usize);
        LEAST_PATIENCE.min(time_left / rounds as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn progress_earns_patience_and_a_trickle_does_not() {
        for (bytes, since, patience) in [(1, 0, 2), (SMALL_BYTES, 9, 5)] {
            let mut progress = Progress::new(RunningTime(0));
            for second in 0..10 {
                progress.add(bytes, Duration::from_secs(second).into());
            }
            let [since, patience] = [since, patience].map(Duration::from_secs);
            assert_eq!(progress.waits(), Waits::ForClient { since: since.into(), patience });
        }
    }
}
