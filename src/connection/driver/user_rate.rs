//! The bucket that a user's connections share.

use super::Driver;
use crate::{
    error::{Error, ErrorCode},
    message::Request,
    queue::Caller,
};
use std::time::Duration;

impl Driver {
    /// Returns the request if it may go on now. Otherwise it is held for its token, or refused.
    ///
    /// This happens at the request's turn, because the one before it may be the login.
    pub(super) fn charge_user(&mut self, admitted: Duration, request: Request) -> Option<Request> {
        let config = &self.context.config;
        let (Some(rate), Some(user)) = (config.user_rate, &self.user) else { return Some(request) };
        if config.own_rate(request.type_number, request.envelope().len()).is_some() {
            return Some(request);
        }
        let now = self.timer.now;
        let earliest = admitted.saturating_sub(self.protocol.lag(now));
        let latest = now.max(admitted + config.pace.unwrap_or_default());
        let token = self.context.user_buckets.lock().take(user, rate, earliest..=latest);
        match token {
            Ok(due) if due <= now => return Some(request),
            Ok(due) => self.read_ahead.hold(due, request),
            Err(next_token) => {
                // It has cost its connection a token, and the next try needs one too.
                let wait = (next_token - now).max(config.rate.interval);
                let error = Error::new(ErrorCode::RATE_LIMITED).with_retry_after(wait);
                _ = self.queue.fail(error, request.reject_to(), Caller::Actor);
            }
        }
        None
    }
}
