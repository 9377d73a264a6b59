//! Tells a client that is slow from one that has stopped, for when memory runs short.

use std::time::Duration;

/// Fewer bytes than this are no progress, or a trickle could hold memory for ever.
const PROGRESS_BYTES: usize = 4 * 1024;
/// TCP shows a slow reader's progress only every second or two.
const LEAST_PATIENCE: Duration = Duration::from_secs(2);
const MOST_PATIENCE: Duration = Duration::from_secs(5);

/// It exists only while the connection waits for its client.
#[derive(Debug, Default)]
pub(super) struct Stall(Option<Box<Wait>>);

#[derive(Debug)]
struct Wait {
    since: Duration,
    last_progress: Duration,
    bytes_since_progress: usize,
}

impl Stall {
    /// Counts bytes that have moved in the direction that the connection waits for.
    pub(super) fn add_progress(&mut self, bytes: usize) {
        if let Some(wait) = &mut self.0 {
            wait.bytes_since_progress += bytes;
        }
    }

    pub(super) fn end(&mut self) {
        self.0 = None;
    }

    /// Notes that the connection waits for its client, and returns when that becomes a stall.
    /// The longer a client has kept making progress, the more patience it has earned.
    pub(super) fn wait(&mut self, now: Duration) -> Duration {
        let new = || Box::new(Wait { since: now, last_progress: now, bytes_since_progress: 0 });
        let wait = self.0.get_or_insert_with(new);
        if wait.bytes_since_progress >= PROGRESS_BYTES {
            wait.last_progress = now;
            wait.bytes_since_progress = 0;
        }
        let earned = 2 * wait.last_progress.saturating_sub(wait.since);
        wait.last_progress + earned.clamp(LEAST_PATIENCE, MOST_PATIENCE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn progress_earns_patience_and_a_trickle_does_not() {
        for (bytes, stalled_at) in [(1, 2), (PROGRESS_BYTES, 9 + 5)] {
            let mut stall = Stall::default();
            let last = (0..10).fold(Duration::ZERO, |_, second| {
                stall.add_progress(bytes);
                stall.wait(Duration::from_secs(second))
            });
            assert_eq!(last.as_secs(), stalled_at);
        }
    }
}
