//! Counts what a client does wrong, and says when it has become abuse.

use super::window::Window;
use crate::config::Config;
use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub(super) enum Offence {
    InvalidEnvelope,
    RateLimited,
    /// A control frame or an empty frame.
    FillerFrame,
    DiscardedByte,
}

/// Allocates at the first offence, so that a polite connection does not pay for it.
#[derive(Debug, Default)]
pub(super) struct Offences(Option<Box<[Count; 4]>>);

#[derive(Debug, Default)]
struct Count {
    window: Window,
    /// How many were left out of the window since the server fell behind.
    forgiven: usize,
}

impl Offences {
    /// Adds `amount` offences of one kind. Returns true if that kind has reached its limit.
    ///
    /// While the server reads with a `lag`, what that time would have allowed is not counted.
    pub(super) fn add(
        &mut self,
        offence: Offence,
        amount: usize,
        now: Duration,
        lag: Duration,
        config: &Config,
    ) -> bool {
        let count = &mut self.0.get_or_insert_default()[offence as usize];
        let limit = offence.limit(config);
        // In whole seconds, so that the small delays of every day leave the limits exact.
        let windows = lag.as_secs() as f64 / config.abuse_window.as_secs_f64();
        if lag.as_secs() == 0 {
            count.forgiven = 0;
        } else if count.forgiven.saturating_add(amount) <= (limit as f64 * windows) as usize {
            count.forgiven = count.forgiven.saturating_add(amount);
            return false;
        }
        count.window.add(amount, now, config.abuse_window) >= limit
    }
}

impl Offence {
    /// The count within the window that is abuse.
    fn limit(self, config: &Config) -> usize {
        match self {
            Self::InvalidEnvelope => config.abuse_invalid_envelopes,
            Self::RateLimited => config.abuse_rate_limited,
            Self::FillerFrame => config.abuse_filler_frames.saturating_add(1),
            Self::DiscardedByte => config.abuse_discarded_bytes,
        }
    }
}
