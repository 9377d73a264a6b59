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
    io,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};
use tokio::{io::AsyncBufReadExt, net::TcpSocket};

const CLIENT_BUFFER_BYTES: u32 = 32 * 1024;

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
        for (what, count) in self.tally.lock().iter() {
            println!("{count:>9}  {what}");
        }
        assert!(self.revoked.lock().is_empty(), "a revoked session stayed open");
    }

    pub fn new_name(&self) -> String {
        format!("user-{}", self.names.fetch_add(1, Relaxed))
    }

    /// A new user's raw connection. Only the shutdown may refuse it.
    pub async fn log_in(&self) -> Option<Client> {
        let attempt = self.try_log_in().await;
        assert!(attempt.is_ok() || self.is_stopping(), "a login failed: {:?}", attempt.err());
        attempt.ok()
    }

    async fn try_log_in(&self) -> io::Result<Client> {
        // Small buffers, or the kernel would hold what the server is meant to.
        let socket = TcpSocket::new_v4()?;
        socket.set_recv_buffer_size(CLIENT_BUFFER_BYTES)?;
        socket.set_send_buffer_size(CLIENT_BUFFER_BYTES)?;
        let mut client = Client::new(socket.connect(self.endpoint.address).await?);
        client.try_write(upgrade_request("GET /ws", &[]).as_bytes()).await?;
        if client.stream.fill_buf().await?.is_empty() || client.answer().await.status != 101 {
            return Err(io::Error::other("no upgrade"));
        }
        client.try_write(&frames::binary(&frames::login("login", &self.new_name()))).await?;
        match client.envelope().await.r#type() {
            MessageType::AuthSuccess => Ok(client),
            _ => Err(io::Error::other("no AUTH_SUCCESS")),
        }
    }

    /// Reads on to the Close frame, which must be `expected` with its fatal error, or the shutdown's.
    /// Returns its code, unless it is the shutdown's.
    pub async fn ending(
        &self,
        client: &mut Client,
        expected: &[(Option<i32>, u16)],
    ) -> Option<u16> {
        let mut fatal = None;
        loop {
            match client.frame().await {
                (CLOSE, payload) => {
                    let ending = (fatal, close_code(&payload).unwrap());
                    if self.is_stopping() && ending == (Some(9003), 4006) {
                        return None;
                    }
                    assert!(expected.contains(&ending), "{ending:?}, not {expected:?}");
                    return Some(ending.1);
                }
                (BINARY, payload) => fatal = fatal_code(&Envelope::decode(&*payload).unwrap()),
                _ => {}
            }
        }
    }
}

pub fn fatal_code(envelope: &Envelope) -> Option<i32> {
    if envelope.r#type() != MessageType::Error {
        return None;
    }
    let error = proto::Error::decode(envelope.payload.clone()).unwrap();
    error.fatal.then_some(error.code)
}
