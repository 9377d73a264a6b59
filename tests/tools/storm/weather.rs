//! What the storm's clients share.

use crate::{
    client::{Client, Endpoint, close_code, upgrade_request},
    frames::{self, BINARY, CLOSE},
};
use parking_lot::Mutex;
use prost::Message;
use sovereign_envelope::proto::{self, Envelope, MessageType};
use std::{
    collections::{BTreeMap, HashSet, VecDeque},
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};
use tokio::io::AsyncBufReadExt;

pub struct Weather {
    pub endpoint: Endpoint,
    /// The polite clients' sessions, oldest first.
    pub sessions: Mutex<VecDeque<String>>,
    pub revoked: Mutex<HashSet<String>>,
    tally: Mutex<BTreeMap<&'static str, usize>>,
    names: AtomicUsize,
    stopping: AtomicBool,
}

impl Weather {
    pub fn new(endpoint: Endpoint) -> Self {
        let (sessions, revoked, tally, names, stopping) = Default::default();
        Self { endpoint, sessions, revoked, tally, names, stopping }
    }

    pub fn stop(&self) {
        self.stopping.store(true, Relaxed);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    pub fn count(&self, what: &'static str) {
        *self.tally.lock().entry(what).or_default() += 1;
    }

    pub fn report(&self) {
        self.tally.lock().iter().for_each(|(what, count)| println!("{count:>9}  {what}"));
        assert!(self.revoked.lock().is_empty(), "a revoked session stayed open");
    }

    /// A new user's connection and name. Only the shutdown may refuse it.
    pub async fn log_in(&self) -> Option<(Client, String)> {
        let name = format!("user-{}", self.names.fetch_add(1, Relaxed));
        let attempt = async {
            let mut client = self.endpoint.dial().await.ok()?;
            client.try_write(upgrade_request("GET /ws", &[]).as_bytes()).await.ok()?;
            client.stream.fill_buf().await.ok()?.first()?;
            (client.answer().await.status == 101).then_some(())?;
            client.try_write(&frames::binary(&frames::login("login", &name))).await.ok()?;
            (client.envelope().await.r#type() == MessageType::AuthSuccess).then_some(client)
        };
        let client = attempt.await;
        assert!(client.is_some() || self.is_stopping(), "a login failed");
        Some((client?, name))
    }

    /// Reads on to the Close frame. True if it and the fatal error are these, false at the shutdown.
    pub async fn ends_with(&self, client: &mut Client, error: Option<i32>, close: u16) -> bool {
        let mut fatal = None;
        loop {
            match client.frame().await {
                (CLOSE, payload) => {
                    let ending = (fatal, close_code(&payload).unwrap());
                    let is_shutdown = self.is_stopping() && ending == (Some(9003), 4006);
                    assert!(is_shutdown || ending == (error, close), "{ending:?}, not {close}");
                    return !is_shutdown;
                }
                (BINARY, payload) => fatal = fatal_code(&Envelope::decode(&*payload).unwrap()),
                _ => {}
            }
        }
    }
}

pub fn fatal_code(envelope: &Envelope) -> Option<i32> {
    let is_error = envelope.r#type() == MessageType::Error;
    let error = is_error.then(|| proto::Error::decode(envelope.payload.clone()).unwrap())?;
    error.fatal.then_some(error.code)
}
