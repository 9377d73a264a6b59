//! Gives freed memory back to the system, which glibc does only for the top of its heap.

use crate::Counts;
use std::{fs, thread, time::Duration};

const INTERVAL: Duration = Duration::from_millis(250);
/// A trim walks the whole heap, so it waits until this much is resident and not accounted for.
const MUCH: isize = 8 << 20;
/// Roughly what a connection takes outside the memory budget.
const PER_CONNECTION: usize = 8 << 10;

/// Trims the heap whenever much has been freed. `in_use` gives the hub's counts, and the bytes
/// that the program holds beside them.
pub fn keep_trimming(in_use: impl Fn() -> (Counts, usize) + Send + 'static) {
    if cfg!(any(feature = "jemalloc", not(all(target_os = "linux", target_env = "gnu")))) {
        return;
    }
    let slack = move || {
        let (counts, other) = in_use();
        let accounted = counts.held_bytes + counts.connections * PER_CONNECTION + other;
        Some(resident_bytes()? as isize - accounted as isize)
    };
    thread::spawn(move || {
        let mut least = slack().unwrap_or(0);
        loop {
            thread::sleep(INTERVAL);
            // The reading fails while the process is out of descriptors.
            let Some(now) = slack() else { continue };
            if now.saturating_sub(least) > MUCH {
                trim();
                least = slack().unwrap_or(now);
            }
            least = least.min(now);
        }
    });
}

fn resident_bytes() -> Option<usize> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kib: usize = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kib << 10)
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[expect(unsafe_code, reason = "Rust has no other way to ask glibc for this")]
fn trim() {
    // SAFETY: this is glibc's signature. The call takes no pointer, locks the heap, and releases only free pages.
    unsafe extern "C" {
        safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
    }
    malloc_trim(0);
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
fn trim() {}
