//! The histogram of the handler's time, counted straight into its buckets.

use metrics::HistogramFn;
use std::{
    fmt,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

pub const NAME: &str = "sovereign_handler_seconds";
const BOUNDS: [f64; 8] = [0.000_01, 0.000_1, 0.001, 0.01, 0.1, 1.0, 10.0, f64::INFINITY];

#[derive(Default)]
pub struct HandlerSeconds {
    buckets: [AtomicU64; BOUNDS.len()],
    nanoseconds: AtomicU64,
}

impl HistogramFn for HandlerSeconds {
    fn record(&self, seconds: f64) {
        self.record_many(seconds, 1);
    }

    fn record_many(&self, seconds: f64, count: usize) {
        let bucket = BOUNDS.iter().take_while(|&&bound| bound < seconds).count();
        self.buckets[bucket].fetch_add(count as u64, Relaxed);
        self.nanoseconds.fetch_add((seconds * 1e9 * count as f64) as u64, Relaxed);
    }
}

impl fmt::Display for HandlerSeconds {
    /// Prometheus's text format.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "# HELP {NAME} Time in on_message\n# TYPE {NAME} histogram")?;
        let mut count = 0;
        for (bound, bucket) in BOUNDS.iter().zip(&self.buckets) {
            count += bucket.load(Relaxed);
            let bound = if bound.is_finite() { bound.to_string() } else { "+Inf".into() };
            writeln!(f, "{NAME}_bucket{{le=\"{bound}\"}} {count}")?;
        }
        let sum = self.nanoseconds.load(Relaxed) as f64 / 1e9;
        writeln!(f, "{NAME}_sum {sum}\n{NAME}_count {count}")
    }
}
