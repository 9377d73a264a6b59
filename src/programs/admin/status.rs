//! What an operator can see.

use super::{Admin, malformed};
use crate::{
    ConnectionInfo, Error, ErrorCode, Hub, Sanctioned, programs::process::metrics::Metrics,
};
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::{Value, json};
use std::{
    cmp::Reverse,
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};
use tokio::time::{MissedTickBehavior, interval};

const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
/// Ten minutes, and the sample that the first rates are counted from.
const SAMPLES: usize = 301;
const WORST: usize = 10;
const PAGE: usize = 1000;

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

impl Admin {
    pub(super) fn status(&self) -> Value {
        let (hub, config, counts) = (&self.hub, self.hub.current_config(), self.hub.counts());
        let gauge = |name| self.metrics.values(name).next().map(|(_, value)| value);
        let names = self.metrics.values("sovereign_errors_total").filter_map(|(code, _)| {
            let name = ErrorCode::new(code.parse().ok()?).entry()?.name;
            Some((code, name))
        });
        let [heaviest, most_refused] = self.worst();
        json!({
            "ready": hub.is_ready(),
            "maintenance": hub.registry().maintenance().map(|left| json!({ "seconds_left": left.map(|left| left.as_secs()) })),
            "connections": counts.connections,
            "max_connections": config.max_connections(),
            "users": counts.users,
            "held_bytes": counts.held_bytes,
            "memory_budget": config.memory_budget(),
            "upstream_up": gauge("sovereign_upstream_up").map(|up| up > 0.0),
            "kept_messages": gauge("sovereign_kept_messages"),
            "kept_bytes": gauge("sovereign_kept_bytes"),
            "heaviest": heaviest,
            "most_refused": most_refused,
            "bans": self.bans(),
            "limits": config.describe().into_iter().collect::<BTreeMap<_, _>>(),
            "error_names": names.collect::<BTreeMap<_, _>>(),
            "history": &*self.history.0.lock(),
        })
    }

    pub(super) fn connections(&self, query: Option<&str>) -> Result<Value, Error> {
        let after = query.map(|query| query.strip_prefix("after=").and_then(|id| id.parse().ok()));
        let after =
            after.map(|id| id.ok_or(malformed("The only parameter is after=ID"))).transpose()?;
        Ok(self.hub.connections(after, PAGE).iter().map(describe).collect())
    }

    /// Those that hold most, and those that have got most errors.
    fn worst(&self) -> [Value; 2] {
        let measures: [fn(&ConnectionInfo) -> usize; 2] =
            [|it| it.held_bytes, |it| it.errors as usize];
        let (mut worst, mut after) = ([Vec::new(), Vec::new()], None);
        while let page @ [.., last] = &self.hub.connections(after, PAGE)[..] {
            after = Some(last.id);
            for (list, measure) in worst.iter_mut().zip(measures) {
                list.extend(page.iter().filter(|it| measure(it) > 0).cloned());
                list.sort_by_key(|it| Reverse(measure(it)));
                list.truncate(WORST);
            }
        }
        worst.map(|list| list.iter().map(describe).collect())
    }

    fn bans(&self) -> Vec<Value> {
        let bans = self.hub.sanctions(None, PAGE).into_iter().filter_map(|sanction| {
            let seconds_left = sanction.time_left.as_secs();
            match sanction.target {
                Sanctioned::BannedUser(user) => {
                    Some(json!({ "user": user.as_str(), "seconds_left": seconds_left }))
                }
                Sanctioned::BannedAddress(address) => {
                    Some(json!({ "address": address, "seconds_left": seconds_left }))
                }
                // The programs make no others.
                Sanctioned::RevokedSession(_) | Sanctioned::DisabledAccount(_) => None,
            }
        });
        bans.collect()
    }
}

fn describe(connection: &ConnectionInfo) -> Value {
    json!({
        "id": connection.id.to_string(),
        "user": connection.user.as_ref().map(|user| user.as_str()),
        "address": connection.address,
        "age_seconds": connection.age.as_secs(),
        "held_bytes": connection.held_bytes,
        "errors": connection.errors,
    })
}
