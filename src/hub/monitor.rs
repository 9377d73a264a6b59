//! The task that keeps the clock beating and enforces the memory budget.
//!
//! It runs only while the server has a client.

use super::Hub;
use crate::{hub::registry::Registry, runtime::time::BEAT_INTERVAL};
use parking_lot::Mutex;
use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

#[derive(Debug)]
pub(super) struct Monitor {
    registry: Arc<Registry>,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    guards: usize,
    running: bool,
}

/// Keeps the monitor running.
#[derive(Debug)]
pub(crate) struct MonitorGuard(Arc<Monitor>);

/// The task's hold on the monitor, which it also loses if its runtime ends.
struct Running(Option<Arc<Monitor>>);

impl Monitor {
    pub(super) fn new(registry: Arc<Registry>) -> Arc<Self> {
        Arc::new(Self { registry, state: Mutex::default() })
    }

    /// Returns how soon it is due again.
    fn beat(&self) -> Duration {
        self.registry.context.clock.beat();
        self.registry.follow_calendar(SystemTime::now());
        BEAT_INTERVAL.min(self.registry.reclaim_memory())
    }

    fn stop(&self, state: &mut State) {
        state.running = false;
        self.registry.context.clock.stop_beating();
    }
}

impl Hub {
    pub(crate) fn keep_monitoring(&self) -> MonitorGuard {
        let monitor = &self.0.monitor;
        let mut state = monitor.state.lock();
        state.guards += 1;
        if !state.running {
            state.running = true;
            self.context().clock.beat();
            // A runtime that is shutting down drops the task at once, which takes the lock.
            drop(state);
            tokio::spawn(Running(Some(monitor.clone())).run());
        }
        MonitorGuard(monitor.clone())
    }
}

impl Running {
    async fn run(mut self) {
        let mut wait = BEAT_INTERVAL;
        while let Some(monitor) = &self.0 {
            tokio::time::sleep(wait).await;
            wait = monitor.beat();
            let mut state = monitor.state.lock();
            if state.guards == 0 {
                monitor.stop(&mut state);
                drop(state);
                self.0 = None;
            }
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(monitor) = &self.0 {
            monitor.stop(&mut monitor.state.lock());
        }
    }
}

impl Drop for MonitorGuard {
    fn drop(&mut self) {
        self.0.state.lock().guards -= 1;
    }
}

/// Stands in for the task under a simulated clock, where most of the work would be beats that find nothing.
#[cfg(feature = "internals")]
#[derive(Debug)]
pub struct BeatsOnDemand(Arc<Monitor>);

#[cfg(feature = "internals")]
impl BeatsOnDemand {
    /// Call it before the hub has a client.
    pub fn new(hub: &Hub) -> Self {
        hub.0.monitor.state.lock().running = true;
        Self(hub.0.monitor.clone())
    }

    /// Beats now and once more, so that a jump of the clock between the two is a pause.
    pub fn beat_twice(&self) {
        let (monitor, interval) = (self.0.clone(), tokio::time::sleep(self.0.beat()));
        tokio::spawn(async move {
            interval.await;
            monitor.beat();
            monitor.registry.context.clock.stop_beating();
        });
    }
}
