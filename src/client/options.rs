//! How a client connects and behaves.

use crate::net::tls::TlsRoots;
use std::{fmt, time::Duration};

/// The settings of a [`Client`](super::Client).
#[derive(Clone)]
#[must_use]
pub struct ClientOptions {
    pub(super) headers: Vec<(String, String)>,
    pub(super) roots: Option<TlsRoots>,
    pub(super) timeout: Duration,
    pub(super) heartbeat: Option<Duration>,
    pub(super) max_pushes: usize,
    pub(super) resend_after_3004: bool,
    pub(super) is_reliable: bool,
}

impl ClientOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self {
            headers: Vec::new(),
            roots: None,
            timeout: Duration::from_secs(30),
            heartbeat: Some(Duration::from_secs(30)),
            max_pushes: 1024,
            resend_after_3004: false,
            is_reliable: false,
        }
    }

    /// Adds a header to the handshake, such as `Authorization`.
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Whom a `wss` connection trusts. Default: [`TlsRoots::system`].
    pub fn tls_roots(mut self, roots: TlsRoots) -> Self {
        self.roots = Some(roots);
        self
    }

    /// The time for connecting, for each request, and for the answer to a heartbeat. Default: 30 s.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.timeout = limit;
        self
    }

    /// The time between `PING`s, or `None` for none. Default: 30 s.
    pub fn heartbeat(mut self, interval: impl Into<Option<Duration>>) -> Self {
        self.heartbeat = interval.into();
        self
    }

    /// How many messages may wait for [`receive`](super::Client::receive); at least 1. Default: 1,024.
    pub fn max_pushes(mut self, count: usize) -> Self {
        self.max_pushes = count.clamp(1, tokio::sync::Semaphore::MAX_PERMITS);
        self
    }

    /// Has a request that gets 3004 wait as told and go again, up to 100 times. Its timeout starts anew
    /// while other requests are served, and the client slows down to the server's rate. With
    /// [`keep_connected`](Self::keep_connected), one request is in flight at a time, to keep their order. Default: false.
    pub fn resend_after_3004(mut self, resend: bool) -> Self {
        self.resend_after_3004 = resend;
        self
    }

    /// Has [`keep_connected`](Self::keep_connected) keep all [the promises](crate::guide::clients#the-four-promises).
    /// Default: false.
    ///
    /// Calls then wait in one outbox for as long as it takes to log in, and go again after a 3004. `send`
    /// returns when the relay has the message. A push is acknowledged when the next event is asked for,
    /// and a repeat is dropped.
    pub fn reliable(mut self, is_reliable: bool) -> Self {
        self.is_reliable = is_reliable;
        self
    }
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for ClientOptions {
    /// Leaves out the headers, which may hold tokens.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientOptions").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}
