//! Runs seeds on simulated time, and reports the broken promises.

use crate::{heap::outside, seed::Seed};
use parking_lot::Mutex;
use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    env,
    fmt::Display,
    thread,
    time::Duration,
};
use tokio::time::Instant;

pub const MS: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);
/// The peers and the network move in steps of this length.
pub const TICK: Duration = Duration::from_millis(20);

/// What a run saw.
#[derive(Debug, Default, PartialEq)]
struct Report {
    /// Each line with whom it is about, or with nobody if it concerns all.
    trace: Vec<(Option<usize>, String)>,
    faults: Vec<Fault>,
}

#[derive(Debug, PartialEq)]
struct Fault {
    kind: &'static str,
    about: Option<usize>,
    detail: String,
}

thread_local! {
    static START: Cell<Option<Instant>> = const { Cell::new(None) };
    static REPORT: RefCell<Report> = RefCell::default();
}

/// The simulated time since the run began.
pub fn now() -> Duration {
    START.get().expect("a run has begun").elapsed()
}

pub fn trace(at: Duration, about: Option<usize>, what: impl Display) {
    outside(|| {
        let who = about.map_or(String::new(), |peer| format!("#{peer} "));
        let line = format!("{:8.3}  {who}{what}", at.as_secs_f64());
        REPORT.with_borrow_mut(|report| report.trace.push((about, line)));
    });
}

/// Records a broken promise, once for each kind.
pub fn fault(kind: &'static str, about: Option<usize>, detail: impl Display) {
    outside(|| {
        REPORT.with_borrow_mut(|report| {
            if report.faults.iter().all(|fault| fault.kind != kind) {
                report.faults.push(Fault { kind, about, detail: detail.to_string() });
            }
        })
    });
}

/// The tests take turns, because they share the allocator.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

/// What a simulation is about.
pub trait Simulation: Send + Sized + 'static {
    fn random(seed: Seed) -> Self;

    /// The seeds that run by default.
    fn usual_seeds() -> Vec<u64>;

    /// Scenes that mean the same whatever is added to the random ones: past failures, and rare meetings.
    fn written() -> Vec<(String, Self)>;

    async fn run(self);
}

/// Each run has a new thread, which has no spare buffers yet.
fn run(name: &str, scene: impl Simulation) -> Report {
    let simulate = move || {
        fastrand::seed(0);
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
            START.set(Some(Instant::now()));
            scene.run().await;
        });
        REPORT.take()
    };
    thread::spawn(simulate).join().unwrap_or_else(|_| panic!("{name} panicked"))
}

/// Those of `SEEDS`, which is one seed or a range such as `0..20000`, or of `SCENE`, or else the usual ones.
fn scenes<S: Simulation>() -> impl Iterator<Item = (String, S)> {
    let number = |text: &str| text.parse::<u64>().expect("SEEDS is N or FROM..TO");
    let (seeds, mut written) = match (env::var("SEEDS"), env::var("SCENE")) {
        (Ok(text), _) => match text.split_once("..") {
            Some((from, to)) => ((number(from)..number(to)).collect(), Vec::new()),
            None => (vec![number(&text)], Vec::new()),
        },
        (_, Ok(_)) => (Vec::new(), S::written()),
        _ => (S::usual_seeds(), S::written()),
    };
    written.retain(|(name, _)| name.contains(&env::var("SCENE").unwrap_or_default()));
    let random = seeds.into_iter().map(|seed| (format!("SEEDS={seed}"), S::random(Seed(seed))));
    written.into_iter().map(|(name, scene)| (format!("SCENE='{name}'"), scene)).chain(random)
}

pub fn check<S: Simulation>() {
    let _turn = ONE_AT_A_TIME.lock();
    let mut failed = BTreeMap::<_, Vec<_>>::new();
    let mut first = None;
    for (name, scene) in scenes::<S>() {
        let report = run(&name, scene);
        for fault in &report.faults {
            failed.entry(fault.kind).or_default().push(name.clone());
        }
        if first.is_none() && !report.faults.is_empty() {
            first = Some((name, report));
        }
    }
    let Some((name, Report { trace, faults })) = first else { return };
    let is_relevant =
        |about: Option<usize>| about.is_none() || faults.iter().any(|fault| fault.about == about);
    for (_, line) in trace.iter().filter(|(about, _)| is_relevant(*about)) {
        eprintln!("{line}");
    }
    for Fault { kind, about, detail } in &faults {
        eprintln!("{name}: {kind}: peer {about:?}: {detail}");
    }
    for (kind, seeds) in &failed {
        eprintln!("{:6} × {kind}, as in {:?}", seeds.len(), &seeds[..seeds.len().min(6)]);
    }
    panic!("promises are broken; the trace above is that of {name}");
}

pub fn check_repeatable<S: Simulation>() {
    let _turn = ONE_AT_A_TIME.lock();
    for seed in 0..4 {
        let [first, second] = [(); 2].map(|()| run("a seed", S::random(Seed(seed))).trace);
        let difference = first.iter().zip(&second).find(|(one, other)| one != other);
        assert_eq!((difference, first.len()), (None, second.len()), "seed {seed}");
    }
}
