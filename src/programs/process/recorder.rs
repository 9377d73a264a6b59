//! Holds the programs' few series, and writes them in Prometheus's text format.
//!
//! The usual exporter makes the build longer, and its histogram keeps every sample for a while.

use super::histogram::{self, HandlerSeconds};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, SharedString, Unit};
use parking_lot::Mutex;
use std::{
    collections::BTreeMap,
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

#[derive(Default)]
pub struct Recorder {
    families: Mutex<BTreeMap<String, Family>>,
    handler_seconds: Arc<HandlerSeconds>,
}

struct Family {
    kind: Kind,
    help: SharedString,
    /// By their labels, as they are written. A gauge holds the bits of an `f64`.
    series: BTreeMap<String, Arc<AtomicU64>>,
}

#[derive(Clone, Copy)]
enum Kind {
    Counter,
    Gauge,
}

impl Recorder {
    fn with_family<T>(&self, name: &str, kind: Kind, change: impl FnOnce(&mut Family) -> T) -> T {
        let empty = Family { kind, help: "".into(), series: BTreeMap::new() };
        change(self.families.lock().entry(name.into()).or_insert(empty))
    }

    /// No label's value comes from a client, so none needs escaping.
    fn series(&self, key: &Key, kind: Kind) -> Arc<AtomicU64> {
        let labels: Vec<_> =
            key.labels().map(|label| format!("{}=\"{}\"", label.key(), label.value())).collect();
        let labels =
            if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        self.with_family(key.name(), kind, |family| {
            family.series.entry(labels).or_default().clone()
        })
    }

    /// The values of a family with at most one label, by that label's value.
    pub fn values(&self, name: &str) -> Vec<(String, f64)> {
        let families = self.families.lock();
        let Some(Family { kind, series, .. }) = families.get(name) else { return Vec::new() };
        let values = series.iter().map(|(labels, value)| {
            let label = labels.split('"').nth(1).unwrap_or_default().to_owned();
            match (kind, value.load(Relaxed)) {
                (Kind::Counter, count) => (label, count as f64),
                (Kind::Gauge, bits) => (label, f64::from_bits(bits)),
            }
        });
        values.collect()
    }
}

impl metrics::Recorder for Recorder {
    fn describe_counter(&self, name: KeyName, _: Option<Unit>, help: SharedString) {
        self.with_family(name.as_str(), Kind::Counter, |family| family.help = help);
    }

    fn describe_gauge(&self, name: KeyName, _: Option<Unit>, help: SharedString) {
        self.with_family(name.as_str(), Kind::Gauge, |family| family.help = help);
    }

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.series(key, Kind::Counter))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(self.series(key, Kind::Gauge))
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        match key.name() {
            histogram::NAME => Histogram::from_arc(self.handler_seconds.clone()),
            _ => Histogram::noop(),
        }
    }
}

impl fmt::Display for Recorder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, Family { kind, help, series }) in &*self.families.lock() {
            let of_type = match kind {
                _ if series.is_empty() => continue,
                Kind::Counter => "counter",
                Kind::Gauge => "gauge",
            };
            writeln!(f, "# HELP {name} {help}\n# TYPE {name} {of_type}")?;
            for (labels, value) in series {
                match (kind, value.load(Relaxed)) {
                    (Kind::Counter, count) => writeln!(f, "{name}{labels} {count}")?,
                    (Kind::Gauge, bits) => writeln!(f, "{name}{labels} {}", f64::from_bits(bits))?,
                }
            }
            writeln!(f)?;
        }
        self.handler_seconds.fmt(f)
    }
}
