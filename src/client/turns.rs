//! When a request may be sent.
//!
//! **The requests in flight and those refused of late are together fewer than the refusals that bring a ban.**

use parking_lot::Mutex;
use std::{collections::VecDeque, time::Duration};
use tokio::{
    sync::Notify,
    time::{Instant, timeout},
};

/// A server bans at 300 refusals within 10 s, unless it is set otherwise.
pub(super) const MAX_AT_RISK: usize = 250;
pub(super) const ABUSE_WINDOW: Duration = Duration::from_secs(10);
/// A request that is refused so often is refused for its own sake.
pub(super) const MAX_ATTEMPTS: u32 = 100;
/// For a client that resends. A server that paces by 10 s refuses none of so many.
const MAX_IN_FLIGHT: usize = 100;
/// The shortest pause after a refusal. Then one more request may be in flight with each step.
const STEP: Duration = Duration::from_millis(100);
/// A longer wait may be for one kind of request only, so the others do not share it.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Turns {
    /// Whether it slows down after a refusal, so that few more follow.
    slows_down: bool,
    line: tokio::sync::Mutex<()>,
    state: Mutex<State>,
    freed: Notify,
}

#[derive(Default)]
struct State {
    in_flight: usize,
    served: u64,
    /// When each refusal stops counting.
    refusals: VecDeque<Instant>,
    paused_until: Option<Instant>,
}

/// One request in flight. Unless it is [`served`](Self::served), it counts as refused.
pub(super) struct Turn<'a> {
    turns: &'a Turns,
    was_served: bool,
}

impl Turns {
    pub(super) fn new(slows_down: bool) -> Self {
        Self { slows_down, ..Self::default() }
    }

    /// First come, first served.
    pub(super) async fn take(&self) -> Turn<'_> {
        let _first = self.line.lock().await;
        while !self.try_take() {
            _ = timeout(STEP, self.freed.notified()).await;
        }
        Turn { turns: self, was_served: false }
    }

    /// How many requests have been served.
    pub(super) fn progress(&self) -> u64 {
        self.state.lock().served
    }

    fn try_take(&self) -> bool {
        let (mut state, now) = (self.state.lock(), Instant::now());
        while state.refusals.pop_front_if(|until| *until <= now).is_some() {}
        let window = match state.paused_until {
            _ if !self.slows_down => MAX_AT_RISK,
            Some(until) if now < until => 0,
            Some(until) => MAX_IN_FLIGHT.min(1 + (now - until).div_duration_f64(STEP) as usize),
            None => MAX_IN_FLIGHT,
        };
        let may_go =
            state.in_flight < window && state.in_flight + state.refusals.len() < MAX_AT_RISK;
        state.in_flight += usize::from(may_go);
        may_go
    }
}

impl Turn<'_> {
    pub(super) fn served(mut self) {
        self.was_served = true;
    }

    pub(super) fn refused(self, wait: Duration) {
        let mut state = self.turns.state.lock();
        state.paused_until =
            state.paused_until.max(Some(Instant::now() + wait.clamp(STEP, LONGEST_PAUSE)));
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut state = self.turns.state.lock();
        state.in_flight -= 1;
        if self.was_served {
            state.served += 1;
        } else {
            state.refusals.push_back(Instant::now() + ABUSE_WINDOW);
        }
        self.turns.freed.notify_one();
    }
}
