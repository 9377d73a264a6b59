//! Counts what a client does wrong, and says when it has become abuse.

use super::{lateness::LongRun, window::Window};
use crate::{config::Config, runtime::time::Time};
use std::ops::RangeInclusive;

/// So many tiny fragments weigh as much as one control frame, which may need an answer.
const TINY_FRAGMENTS_PER_FILLER: usize = 50;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Offence {
    InvalidEnvelope,
    /// A 3004 that the rate's own long-run account does not cover.
    RateLimited,
    FillerFrame,
    TinyFragment,
    DiscardedByte,
}

/// Allocates at the first offence, so that a polite connection does not pay for it.
#[derive(Debug, Default)]
pub(super) struct Offences(Option<Box<[(Window, LongRun); 5]>>);

impl Offences {
    /// Adds `amount` offences that were committed in `period`. Returns true if their kind has reached its limit.
    pub(super) fn add(
        &mut self,
        offence: Offence,
        amount: usize,
        period: RangeInclusive<Time>,
        opened: Time,
        config: &Config,
    ) -> bool {
        let new = || Box::new([(); _].map(|()| (Window::default(), LongRun(opened))));
        let (window, long_run) = &mut self.0.get_or_insert_with(new)[offence as usize];
        let (limit, (earliest, now)) = (offence.limit(config), period.into_inner());
        let cost = config.abuse_window.mul_f64(amount.min(limit) as f64 / limit as f64);
        *long_run = long_run.plus(cost, earliest, config.idle_timeout);
        // What can have been sent before the window began does not count towards it.
        if offence != Offence::RateLimited && long_run.0 + config.abuse_window < now {
            return false;
        }
        window.add(amount, now, config.abuse_window) >= limit
    }
}

impl Offence {
    /// The count within the window that is abuse.
    fn limit(self, config: &Config) -> usize {
        match self {
            Self::InvalidEnvelope => config.abuse_invalid_envelopes,
            Self::RateLimited => config.abuse_rate_limited,
            Self::FillerFrame => config.abuse_filler_frames.saturating_add(1),
            Self::TinyFragment => {
                config.abuse_filler_frames.saturating_mul(TINY_FRAGMENTS_PER_FILLER)
            }
            Self::DiscardedByte => config.abuse_discarded_bytes,
        }
    }
}
