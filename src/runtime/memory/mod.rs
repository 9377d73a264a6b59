//! The memory budget. All of its policy is here.
//!
//! **Beyond its [`ALLOWANCE`], a connection takes memory only after it has asked, and nobody who
//! asks waits for longer than [`LONGEST_WAIT`].** There are three things to ask:
//!
//! - To read or work ahead, which nothing can take back: [`is_short`](MemoryBudget::is_short) says
//!   no from a quarter of the budget on.
//! - To finish reading a message: [`reserve`](MemoryBudget::reserve) grants its announced size within
//!   three quarters, first come, first served.
//! - To queue a push: [`admits`](MemoryBudget::admits) lets the heaviest run out first.
//!
//! Replies are not refused, but while memory is short none is begun before the last has been read.
//! What is held or wanted beyond three quarters is taken back from the clients that keep it waiting.

mod reclaim;

pub(crate) use reclaim::{Holder, Progress, Waits};

use super::time::RunningTime;
use crate::net::transport::BUFFER_BYTES;
use parking_lot::Mutex;
use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{
            AtomicUsize,
            Ordering::{Relaxed, SeqCst},
        },
    },
    time::Duration,
};
use tokio::sync::oneshot;

/// A message of this size needs no reservation. While memory is short, this is also the size of a
/// read and of the read-ahead.
pub(crate) const SMALL_BYTES: usize = 4 * 1024;
/// What a connection may hold without being charged, so that small traffic touches nothing shared.
pub(crate) const ALLOWANCE: usize = 2 * SMALL_BYTES;
/// After this a reservation is granted beyond the budget, because handlers hold what it waits for.
const LONGEST_WAIT: Duration = Duration::from_millis(9_500);
/// A connection's pushes may take this many times what they leave free.
const SHARE_OF_FREE: usize = 4;

#[derive(Debug)]
pub(crate) struct MemoryBudget {
    limit: usize,
    /// The sum of all accounts and grants.
    used: AtomicUsize,
    /// The sum of what the line waits for.
    wanted: AtomicUsize,
    line: Mutex<VecDeque<Waiter>>,
}

#[derive(Debug)]
struct Waiter {
    charge: usize,
    since: RunningTime,
    grant: oneshot::Sender<Grant>,
}

/// Memory that is set aside. Drop it when the account has taken it over.
#[derive(Debug)]
pub(crate) struct Grant {
    budget: Arc<MemoryBudget>,
    charge: usize,
}

/// What one connection has been charged. Its owner must settle it at zero in the end.
#[derive(Debug, Default)]
pub(crate) struct Account {
    charge: usize,
}

/// Allocators round a size up to a class, by an eighth on average.
fn charge_for(bytes: usize) -> usize {
    (bytes + bytes / 8).saturating_sub(ALLOWANCE)
}

impl MemoryBudget {
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: 0.into(), wanted: 0.into(), line: Mutex::default() })
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// True unless one more full read fits the first quarter.
    #[inline]
    pub(crate) fn is_short(&self) -> bool {
        self.used() + BUFFER_BYTES > self.low_water()
    }

    /// Whether a connection may come to hold `bytes` by a push.
    pub(crate) fn admits(&self, account: &Account, bytes: usize) -> bool {
        let charge = charge_for(bytes);
        let used = (self.used() + charge).saturating_sub(account.charge);
        charge <= self.limit.saturating_sub(used).saturating_mul(SHARE_OF_FREE)
    }

    /// Joins the line for a message of `bytes`. Dropping the receiver leaves it.
    pub(crate) fn reserve(
        self: &Arc<Self>,
        bytes: usize,
        now: RunningTime,
    ) -> oneshot::Receiver<Grant> {
        let ((grant, granted), charge) = (oneshot::channel(), charge_for(bytes));
        if charge == 0 {
            _ = grant.send(Grant { budget: self.clone(), charge });
            return granted;
        }
        self.wanted.fetch_add(charge, SeqCst);
        self.line.lock().push_back(Waiter { charge, since: now, grant });
        self.serve_line(None);
        granted
    }

    /// Sets what an account holds.
    pub(crate) fn settle(self: &Arc<Self>, account: &mut Account, bytes: usize) {
        let before = std::mem::replace(&mut account.charge, charge_for(bytes));
        if account.charge > before {
            self.used.fetch_add(account.charge - before, Relaxed);
        } else {
            self.release(before - account.charge);
        }
    }

    /// Reading ahead stays below this.
    #[inline]
    fn low_water(&self) -> usize {
        self.limit / 4
    }

    /// Reservations stay below this, and what is held above it is taken back.
    fn high_water(&self) -> usize {
        self.limit / 4 * 3
    }

    fn release(self: &Arc<Self>, charge: usize) {
        if charge == 0 {
            return;
        }
        let before = self.used.fetch_sub(charge, SeqCst);
        debug_assert!(before >= charge, "more is released than was charged");
        if self.wanted.load(SeqCst) > 0 {
            self.serve_line(None);
        }
    }

    /// Grants what fits, and what has waited its longest by `now`, if that is given.
    fn serve_line(self: &Arc<Self>, now: Option<RunningTime>) {
        let is_due = |waiter: &mut Waiter| {
            // The first quarter may be held by those who wait behind it, so nobody waits for that.
            let room = self.high_water().saturating_sub(waiter.charge).max(self.low_water());
            self.used.load(SeqCst) <= room
                || now.is_some_and(|now| waiter.since + LONGEST_WAIT <= now)
                || waiter.grant.is_closed()
        };
        loop {
            let mut line = self.line.lock();
            let Some(Waiter { charge, grant, .. }) = line.pop_front_if(is_due) else { return };
            self.wanted.fetch_sub(charge, SeqCst);
            if !grant.is_closed() {
                self.used.fetch_add(charge, SeqCst);
                // A grant that is not taken is released, which takes the lock.
                drop(line);
                _ = grant.send(Grant { budget: self.clone(), charge });
            }
        }
    }
}

impl Account {
    pub(crate) fn charge(&self) -> usize {
        self.charge
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.budget.release(self.charge);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: usize = 4 << 20;

    #[test]
    fn reservations_wait_in_line_and_small_ones_do_not() {
        let budget = MemoryBudget::new(LIMIT);
        let mut line = [2 << 20, 2 << 20, 20_000, SMALL_BYTES]
            .map(|bytes| budget.reserve(bytes, RunningTime(0)));
        let [first, second, third, small] = line.each_mut().map(|waiter| waiter.try_recv().ok());
        assert!(first.is_some() && second.is_none() && third.is_none() && small.is_some());
        drop(first);
        assert!(line[1].try_recv().is_ok() && line[2].try_recv().is_ok());
        assert_eq!(budget.used(), 0);
    }

    #[test]
    fn the_line_does_not_wait_for_what_was_read_ahead() {
        let budget = MemoryBudget::new(LIMIT);
        budget.settle(&mut Account::default(), LIMIT / 5);
        assert!(budget.reserve(LIMIT / 2, RunningTime(0)).try_recv().is_ok());
    }

    #[test]
    fn pushes_never_fill_it_and_the_heaviest_runs_out_first() {
        let budget = MemoryBudget::new(LIMIT);
        let held = [(); 4].map(|()| {
            let mut account = Account::default();
            let sizes = (1..).map(|pushes| pushes * 1000);
            let bytes = sizes.take_while(|&bytes| budget.admits(&account, bytes)).last().unwrap();
            budget.settle(&mut account, bytes);
            bytes
        });
        assert!(held.is_sorted_by(|one, next| one > next) && budget.used() < LIMIT, "{held:?}");
    }
}
