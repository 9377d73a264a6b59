//! The server's budget for what connections hold: queues, waiting requests and parts of messages.
//!
//! A message that passes straight through is never charged, so it touches nothing shared.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Charges are rounded down to this, so that small changes leave the shared number alone.
const GRANULE: usize = 1024;

#[derive(Debug)]
pub(crate) struct MemoryBudget {
    limit: usize,
    used: AtomicUsize,
    accounts: AtomicUsize,
    /// The largest account at the last survey, or that has grown since.
    heaviest: AtomicUsize,
}

/// How much of the budget is used. Each level keeps the measures of those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Pressure {
    Low,
    /// From a quarter: a connection that waits for its client or its handler reads no further.
    High,
    /// From three quarters: heavy holders get no pushes, and those that make no progress are closed.
    /// The rest is for the clients that hold nothing.
    Spent,
    /// All of it: large messages stay in their sockets until there is room.
    Exhausted,
}

/// What one connection has been charged. Its owner must [`close`](MemoryBudget::close) it.
#[derive(Debug, Default)]
pub(crate) struct Account {
    charged: usize,
}

impl MemoryBudget {
    pub(crate) fn new(limit: usize) -> Self {
        Self {
            limit,
            used: AtomicUsize::new(0),
            accounts: AtomicUsize::new(0),
            heaviest: AtomicUsize::new(0),
        }
    }

    pub(crate) fn open(&self) -> Account {
        self.accounts.fetch_add(1, Relaxed);
        Account::default()
    }

    pub(crate) fn close(&self, account: &mut Account) {
        self.charge(account, 0);
        self.accounts.fetch_sub(1, Relaxed);
    }

    /// Sets what an account holds. That never fails: the pressure is what stops the growth.
    pub(crate) fn charge(&self, account: &mut Account, bytes: usize) {
        let bytes = bytes / GRANULE * GRANULE;
        if bytes > account.charged {
            self.used.fetch_add(bytes - account.charged, Relaxed);
            self.heaviest.fetch_max(bytes, Relaxed);
        } else if bytes < account.charged {
            self.used.fetch_sub(account.charged - bytes, Relaxed);
        }
        account.charged = bytes;
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub(crate) fn pressure(&self) -> Pressure {
        match self.used() {
            used if used < self.limit / 4 => Pressure::Low,
            used if used < self.limit / 4 * 3 => Pressure::High,
            used if used < self.limit => Pressure::Spent,
            _ => Pressure::Exhausted,
        }
    }

    /// Who holds more than this is a heavy holder. While the budget is spent, there is one.
    pub(crate) fn fair_share(&self) -> usize {
        self.limit / 2 / self.accounts.load(Relaxed).max(1)
    }

    pub(crate) fn heaviest(&self) -> usize {
        self.heaviest.load(Relaxed)
    }

    pub(crate) fn set_heaviest(&self, bytes: usize) {
        self.heaviest.store(bytes, Relaxed);
    }

    /// How much to free, so that the budget is not spent again at once.
    pub(crate) fn excess(&self) -> usize {
        if self.pressure() < Pressure::Spent {
            0
        } else {
            self.used().saturating_sub(self.limit / 8 * 5)
        }
    }
}

impl Account {
    pub(crate) fn bytes(&self) -> usize {
        self.charged
    }
}

#[cfg(test)]
mod tests {
    use super::{Pressure::*, *};

    #[test]
    fn the_pressure_follows_the_sum_of_the_accounts() {
        let budget = MemoryBudget::new(16 * GRANULE);
        let (mut steady, mut growing) = (budget.open(), budget.open());
        budget.charge(&mut steady, 3 * GRANULE);
        for (granules, pressure, excess) in
            [(0, Low, 0), (1, High, 0), (9, Spent, 2), (13, Exhausted, 6)]
        {
            budget.charge(&mut growing, granules * GRANULE + GRANULE - 1);
            assert_eq!((budget.pressure(), budget.excess()), (pressure, excess * GRANULE));
        }
        budget.close(&mut growing);
        assert_eq!((budget.used(), budget.fair_share()), (3 * GRANULE, 8 * GRANULE));
    }
}
