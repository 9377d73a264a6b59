//! The server at a glance.

use super::{Admin, Records, date};
use crate::{
    ErrorCode,
    programs::process::problems::{Problem, Severity},
};
use serde_json::{Value, json};
use std::collections::BTreeMap;

impl<R: Records> Admin<R> {
    pub(super) fn status(&self) -> Value {
        let (hub, config, counts) = (&self.hub, self.hub.current_config(), self.hub.counts());
        let gauge = |name| self.metrics.values(name).next().map(|(_, value)| value);
        let names = self.metrics.values("sovereign_errors_total").filter_map(|(code, _)| {
            let name = ErrorCode::new(code.parse().ok()?).entry()?.name;
            Some((code, name))
        });
        let [heaviest, most_refused] = self.worst();
        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "problems": self.problems.list().iter().map(describe).collect::<Value>(),
            "bans_for_good": R::BANS_FOR_GOOD,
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
            "history": self.history.samples(),
        })
    }
}

fn describe(Problem { kind, cause, since, .. }: &Problem) -> Value {
    let severity = match kind.severity() {
        Severity::Failure => "failure",
        Severity::Warning => "warning",
    };
    json!({ "kind": kind.name(), "severity": severity, "cause": cause, "since": date(*since), "advice": kind.advice() })
}
