//! The heap of the code under test, apart from the simulation's own.

use peak_alloc::PeakAlloc;
use std::cell::Cell;

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

thread_local! {
    static OURS: Cell<isize> = const { Cell::new(0) };
    static IS_OUTSIDE: Cell<bool> = const { Cell::new(false) };
}

/// Runs the simulation's own work, whose allocations are not the server's.
pub fn outside<T>(work: impl FnOnce() -> T) -> T {
    if IS_OUTSIDE.replace(true) {
        return work();
    }
    let before = HEAP.current_usage() as isize;
    let outcome = work();
    OURS.set(OURS.get() + HEAP.current_usage() as isize - before);
    IS_OUTSIDE.set(false);
    outcome
}

/// Only the difference between two readings means anything.
pub fn in_use() -> isize {
    HEAP.current_usage() as isize - OURS.get()
}
