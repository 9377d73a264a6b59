//! The last ten minutes, for the page's charts.

use crate::{Hub, programs::process::metrics::Metrics};
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::{Value, json};
use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};
use tokio::time::{MissedTickBehavior, interval};

const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
/// Ten minutes, and the sample that the first rates are counted from.
const SAMPLES: usize = 301;

#[derive(Default)]
pub(super) struct History(Mutex<VecDeque<Sample>>);

/// Messages and errors are totals since the start.
#[derive(Serialize)]
struct Sample {
    uptime_ms: u64,
    connections: usize,
    held_bytes: usize,
    messages: BTreeMap<String, f64>,
    errors: BTreeMap<String, f64>,
}

impl History {
    pub(super) fn samples(&self) -> Value {
        json!(*self.0.lock())
    }

    pub(super) fn start(hub: Hub, metrics: Metrics) -> Arc<Self> {
        let history = Arc::<Self>::default();
        let (samples, mut ticks) = (history.clone(), interval(SAMPLE_INTERVAL));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        tokio::spawn(async move {
            loop {
                ticks.tick().await;
                let (counts, mut samples) = (hub.counts(), samples.0.lock());
                if samples.len() == SAMPLES {
                    samples.pop_front();
                }
                let errors =
                    metrics.values("sovereign_errors_total").filter(|(_, count)| *count > 0.0);
                samples.push_back(Sample {
                    uptime_ms: hub.context().clock.now().0 / 1_000_000,
                    connections: counts.connections,
                    held_bytes: counts.held_bytes,
                    messages: metrics.values("sovereign_messages_total").collect(),
                    errors: errors.collect(),
                });
            }
        });
        history
    }
}
