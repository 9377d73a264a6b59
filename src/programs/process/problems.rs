//! What is wrong right now. The API, the page, the metrics and the log all read this one list.
//!
//! **A problem is listed from its first report until it is cleared, and keeps its start meanwhile.**
//! One that is made of events clears itself when none has come for a while.

use crate::runtime::telemetry::{Gauge, Series};
use parking_lot::Mutex;
use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, SystemTime},
};
use tokio::time::Instant;
use tracing::{info, warn};

const LOG_TARGET: &str = "sovereign_envelope::programs::problems";

const MINUTE: Duration = Duration::from_secs(60);
/// A loss is over at once, and must still be seen by somebody who looks now and then.
const HOUR: Duration = Duration::from_secs(3600);

macro_rules! kinds {
    ($($kind:ident = $name:literal, $severity:ident, $advice:literal;)*) => {
        /// The gravest come first.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) enum Kind {
            $($kind,)*
        }

        /// The name, the severity and what to do, for each kind in order.
        const KINDS: &[(&str, Severity, &str)] = &[$(($name, Severity::$severity, $advice),)*];
    };
}

kinds! {
    UpstreamDown = "upstream_down", Failure, "Check that the relay is running and not stuck, and that the upstream setting names it.";
    UpstreamRefuses = "upstream_refuses", Failure, "Check the path in the upstream setting, which is usually /ws, and read the relay's log.";
    CertificateInvalid = "certificate_invalid", Failure, "Renew the certificate, and check this machine's clock. New files are picked up by themselves.";
    UpstreamErrors = "upstream_errors", Failure, "Read the relay's log. Its database may be locked, or its disk full.";
    StateNotSaved = "state_not_saved", Failure, "Make room on the disk, or mend the folder's permissions. Do not restart before that: what is new is in memory only.";
    MessagesDropped = "messages_dropped", Failure, "Search for the user to see what was lost. If the store was full, raise max_kept_bytes; if messages expired, raise redeliver.";
    ConnectionsFull = "connections_full", Failure, "Raise max_connections and reload, or look for an address that holds many.";
    MemoryShort = "memory_short", Warning, "Sort the connections by memory to see who holds it, or raise memory_budget.";
    CertificateEnding = "certificate_ending", Warning, "Renew the certificate, and find out why that has not happened by itself.";
    CertificateNotReloaded = "certificate_not_reloaded", Warning, "Mend the two files. The old certificate is in use, but a restart would fail.";
    ReloadFailed = "reload_failed", Warning, "Mend the file and reload again, or restart if the change takes that. The old settings are in use.";
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Severity {
    /// Clients are refused, or messages are at risk.
    Failure,
    Warning,
}

/// Clones share the list.
#[derive(Clone)]
pub(crate) struct Problems(Arc<Shared>);

struct Shared {
    list: Mutex<BTreeMap<Kind, Problem>>,
    gauges: Vec<Gauge>,
}

#[derive(Clone, Debug)]
pub(crate) struct Problem {
    pub kind: Kind,
    /// A whole sentence. It may name a user, and is escaped in the log.
    pub cause: String,
    pub since: SystemTime,
    events: u64,
    last_report: Instant,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        KINDS[self as usize].0
    }

    pub(crate) fn severity(self) -> Severity {
        KINDS[self as usize].1
    }

    pub(crate) fn advice(self) -> &'static str {
        KINDS[self as usize].2
    }

    /// How long after its last report it clears itself.
    fn lingers(self) -> Option<Duration> {
        match self {
            Self::UpstreamErrors | Self::MemoryShort => Some(MINUTE),
            Self::MessagesDropped => Some(HOUR),
            _ => None,
        }
    }
}

impl Problems {
    pub(crate) fn new() -> Self {
        let gauge = |(name, ..): &(&str, _, _)| {
            Gauge::register(
                "sovereign_problems",
                "1 while there is a problem of this kind",
                &[("kind", name.to_string())],
            )
        };
        Self(Arc::new(Shared { list: Mutex::default(), gauges: KINDS.iter().map(gauge).collect() }))
    }

    /// Reports a condition with its cause, or that it is over.
    pub(crate) fn set(&self, kind: Kind, cause: Option<String>) {
        match cause {
            Some(cause) => self.count(kind, 0, |_| cause),
            None => self.clear_if(|problem| problem.kind == kind),
        }
    }

    /// Reports events. `describe` is given their number since the problem began.
    pub(crate) fn count(&self, kind: Kind, events: u64, describe: impl FnOnce(u64) -> String) {
        let mut list = self.0.list.lock();
        let earlier = list.get(&kind).map(|problem| (problem.since, problem.events));
        let (since, before) = earlier.unwrap_or_else(|| (SystemTime::now(), 0));
        let cause = describe(before + events);
        if earlier.is_none() {
            self.0.gauges[kind as usize].set(1);
            warn!(target: LOG_TARGET, kind = kind.name(), cause, advice = kind.advice(), "there is a problem");
        }
        list.insert(
            kind,
            Problem { kind, cause, since, events: before + events, last_report: Instant::now() },
        );
    }

    /// Clears those whose events have stopped.
    pub(crate) fn expire(&self) {
        self.clear_if(|problem| {
            problem.kind.lingers().is_some_and(|time| problem.last_report.elapsed() >= time)
        });
    }

    pub(crate) fn list(&self) -> Vec<Problem> {
        self.0.list.lock().values().cloned().collect()
    }

    fn clear_if(&self, is_over: impl Fn(&Problem) -> bool) {
        for (kind, _) in self.0.list.lock().extract_if(.., |_, problem| is_over(problem)) {
            self.0.gauges[kind as usize].set(0);
            info!(target: LOG_TARGET, kind = kind.name(), "a problem is over");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_problem_is_listed_from_its_first_report_until_it_is_over() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (problems, mut expected) = (Problems::new(), BTreeMap::new());
        for _ in 0..5000 {
            let kind = rng
                .choice([Kind::UpstreamDown, Kind::UpstreamErrors, Kind::MessagesDropped])
                .unwrap();
            match rng.u8(..4) {
                0 => {
                    problems.set(kind, None);
                    expected.remove(&kind);
                }
                1 => {
                    tokio::time::advance(rng.choice([MINUTE / 3, MINUTE, HOUR]).unwrap()).await;
                    problems.expire();
                    expected.retain(|kind, (_, _, last): &mut (_, _, Instant)| match kind {
                        Kind::UpstreamErrors => last.elapsed() < MINUTE,
                        Kind::MessagesDropped => last.elapsed() < HOUR,
                        _ => true,
                    });
                }
                _ => {
                    problems.count(kind, 2, |events| events.to_string());
                    let since = problems.list().iter().find(|it| it.kind == kind).unwrap().since;
                    let (_, events, last) =
                        expected.entry(kind).or_insert((since, 0, Instant::now()));
                    (*events, *last) = (*events + 2, Instant::now());
                }
            }
            let listed = problems.list().into_iter().map(|it| (it.kind, it.since, it.cause));
            assert!(listed.eq(expected.iter().map(|(kind, (since, events, _))| (
                *kind,
                *since,
                events.to_string()
            ))));
        }
    }
}
