//! Looks a name up, once for all who ask at a time.

use std::{
    io,
    net::{SocketAddr, ToSocketAddrs},
    thread,
    time::{Duration, Instant},
};
use tokio::sync::watch;

/// How long an answer is used without asking again.
const FRESH: Duration = Duration::from_secs(5);
/// How long a fresh answer is waited for when there is an older one.
const PATIENCE: Duration = Duration::from_millis(500);

type LookUp = fn(&str, u16) -> io::Result<Vec<SocketAddr>>;

#[derive(Debug)]
pub(super) struct Resolver {
    host: String,
    port: u16,
    look_up: LookUp,
    state: watch::Sender<State>,
}

#[derive(Debug, Default)]
struct State {
    is_asking: bool,
    /// The last that were found, and when.
    addresses: Vec<SocketAddr>,
    found_at: Option<Instant>,
    failure: String,
}

impl Resolver {
    pub(super) fn new(host: String, port: u16) -> Self {
        let look_up: LookUp = |host, port| Ok((host, port).to_socket_addrs()?.collect());
        Self { host, port, look_up, state: watch::Sender::default() }
    }

    /// While look-ups fail or hang, the last addresses that were found stay in use.
    pub(super) async fn addresses(&self) -> io::Result<Vec<SocketAddr>> {
        if let Ok(address) = self.host.parse() {
            return Ok(vec![SocketAddr::new(address, self.port)]);
        }
        let mut state = self.state.subscribe();
        let has_some = !state.borrow().addresses.is_empty();
        self.ask_if_stale()?;
        let answered = async { _ = state.wait_for(|state| !state.is_asking).await };
        _ = tokio::time::timeout(if has_some { PATIENCE } else { Duration::MAX }, answered).await;
        let state = self.state.borrow();
        match &state.addresses[..] {
            [] => Err(io::Error::other(state.failure.clone())),
            addresses => Ok(addresses.to_vec()),
        }
    }

    /// The thread is not one of tokio's, whose runtime would wait for a hung look-up at the exit.
    fn ask_if_stale(&self) -> io::Result<()> {
        let starts = self.state.send_if_modified(|state| {
            let starts = !state.is_asking && state.found_at.is_none_or(|at| at.elapsed() >= FRESH);
            state.is_asking |= starts;
            starts
        });
        if !starts {
            return Ok(());
        }
        let (host, port, look_up, state) =
            (self.host.clone(), self.port, self.look_up, self.state.clone());
        let asking = thread::Builder::new().name("resolver".into()).spawn(move || {
            let outcome = look_up(&host, port);
            state.send_modify(|state| {
                state.is_asking = false;
                match outcome {
                    Ok(addresses) => {
                        (state.addresses, state.found_at) = (addresses, Some(Instant::now()))
                    }
                    Err(failure) => state.failure = failure.to_string(),
                }
            });
        });
        asking.map(drop).inspect_err(|_| self.state.send_modify(|state| state.is_asking = false))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    #[test]
    fn all_share_one_look_up_and_a_hung_one_does_not_hold_the_runtime() {
        static ASKED: AtomicUsize = AtomicUsize::new(0);
        let hang: LookUp = |_, _| {
            ASKED.fetch_add(1, SeqCst);
            loop {
                thread::park();
            }
        };
        let resolver = Resolver { look_up: hang, ..Resolver::new("relay.invalid".into(), 80) };
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(async {
            for _ in 0..10 {
                assert!(tokio::time::timeout(FRESH, resolver.addresses()).await.is_err());
            }
        });
        while ASKED.load(SeqCst) == 0 {
            thread::yield_now();
        }
        assert_eq!(ASKED.load(SeqCst), 1);
    }
}
