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
pub(super) struct Offences(Option<Box<[Window; 4]>>);

impl Offences {
    /// Adds `amount` offences of one kind. Returns true if that kind has reached its limit.
    pub(super) fn add(
        &mut self,
        offence: Offence,
        amount: usize,
        now: Duration,
        config: &Config,
    ) -> bool {
        let window = &mut self.0.get_or_insert_default()[offence as usize];
        window.add(amount, now, config.abuse_window) >= offence.limit(config)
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
