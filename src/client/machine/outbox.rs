//! The application's calls, from when they are made until each has its outcome.
//!
//! **Calls leave in the order in which they were made, and each ends exactly once. Only one that was
//! refused with 3004 leaves again.**

use crate::{
    client::{
        ClientError,
        turns::{ABUSE_WINDOW, MAX_AT_RISK, MAX_ATTEMPTS},
    },
    runtime::time::Time,
    wire::message::RawMessage,
};
use std::collections::{BTreeMap, VecDeque};

/// Numbers the calls in their order.
pub(in crate::client) type Ticket = u64;

/// A reply, or `None` for a message that has been sent and gets none.
pub(in crate::client) type Outcome = Result<Option<RawMessage>, ClientError>;

/// What ends a call that does not fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::client) enum Awaits {
    Reply,
    /// The answer to a `PING` behind it.
    Pong,
    Nothing,
}

#[derive(Debug)]
pub(super) struct Call {
    pub message: RawMessage,
    pub awaits: Awaits,
    attempts: u32,
    /// When it was made or last sent, or the connection was lost.
    since: Time,
}

#[derive(Debug, Default)]
pub(super) struct Outbox {
    waiting: BTreeMap<Ticket, Call>,
    in_flight: BTreeMap<Ticket, Call>,
    ended: Vec<(Ticket, Outcome)>,
    /// When each refusal stops counting towards a ban.
    refusals: VecDeque<Time>,
}

impl Outbox {
    pub(super) fn len(&self) -> usize {
        self.waiting.len() + self.in_flight.len()
    }

    pub(super) fn awaits_an_answer(&self) -> bool {
        !self.in_flight.is_empty()
    }

    pub(super) fn add(&mut self, ticket: Ticket, message: RawMessage, awaits: Awaits, now: Time) {
        self.waiting.insert(ticket, Call { message, awaits, attempts: 0, since: now });
    }

    /// One that is in flight keeps its place, so that nothing overtakes it, and is not sent again.
    pub(super) fn cancel(&mut self, ticket: Ticket) {
        self.waiting.remove(&ticket);
        if let Some(call) = self.in_flight.get_mut(&ticket) {
            call.attempts = MAX_ATTEMPTS;
        }
    }

    /// The next call, if it may go while at most `window` are in flight. Its attempts are numbered from 1.
    pub(super) fn send_next(
        &mut self,
        window: usize,
        now: Time,
    ) -> Option<(Ticket, u32, RawMessage, Awaits)> {
        while self.refusals.pop_front_if(|until| *until <= now).is_some() {}
        if self.in_flight.len() >= window.min(MAX_AT_RISK.saturating_sub(self.refusals.len())) {
            return None;
        }
        let (ticket, mut call) = self.waiting.pop_first()?;
        (call.attempts, call.since) = (call.attempts + 1, now);
        let next = (ticket, call.attempts, call.message.clone(), call.awaits);
        match call.awaits {
            Awaits::Nothing => self.end(ticket, Ok(None)),
            Awaits::Reply | Awaits::Pong => _ = self.in_flight.insert(ticket, call),
        }
        Some(next)
    }

    /// Whether this is the attempt that awaits an answer. A cancelled call takes that of any.
    pub(super) fn is_in_flight(&self, ticket: Ticket, attempt: u32) -> bool {
        self.in_flight
            .get(&ticket)
            .is_some_and(|call| [attempt, MAX_ATTEMPTS].contains(&call.attempts))
    }

    pub(super) fn refused(&mut self, now: Time) {
        if self.refusals.len() == MAX_AT_RISK {
            self.refusals.pop_front();
        }
        self.refusals.push_back(now + ABUSE_WINDOW);
    }

    /// Puts a call that the server has not handled back at the front. Returns false if it has had its attempts.
    pub(super) fn try_again(&mut self, ticket: Ticket) -> bool {
        let mut again =
            self.in_flight.extract_if(ticket..=ticket, |_, call| call.attempts < MAX_ATTEMPTS);
        again.next().map(|(ticket, call)| self.waiting.insert(ticket, call)).is_some()
    }

    pub(super) fn end(&mut self, ticket: Ticket, outcome: Outcome) {
        self.in_flight.remove(&ticket);
        self.ended.push((ticket, outcome));
    }

    /// Ends those in flight that were sent at `time` or before.
    pub(super) fn fail_sent(&mut self, time: Time, failure: impl Fn() -> ClientError) {
        let failed = self.in_flight.extract_if(.., |_, call| call.since <= time);
        self.ended.extend(failed.map(|(ticket, _)| (ticket, Err(failure()))));
    }

    /// Ends those that have waited since `time` or before.
    pub(super) fn fail_waiting(&mut self, time: Time, failure: impl Fn() -> ClientError) {
        while let Some(oldest) = self.waiting.first_entry().filter(|it| it.get().since <= time) {
            self.ended.push((oldest.remove_entry().0, Err(failure())));
        }
    }

    pub(super) fn restart_waiting(&mut self, now: Time) {
        self.waiting.values_mut().for_each(|call| call.since = now);
    }

    /// Since when the oldest has been in flight, and since when the oldest has waited.
    pub(super) fn oldest(&self) -> [Option<Time>; 2] {
        [&self.in_flight, &self.waiting].map(|calls| calls.values().next().map(|call| call.since))
    }

    pub(super) fn next_refusal_lapses(&self) -> Option<Time> {
        self.refusals.front().copied()
    }

    pub(super) fn take_ended(&mut self) -> Vec<(Ticket, Outcome)> {
        std::mem::take(&mut self.ended)
    }
}
