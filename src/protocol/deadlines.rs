//! The deadlines for the login, the session and idleness.

use crate::{config::Config, error::DisconnectReason};
use std::time::Duration;

#[derive(Debug)]
pub(super) struct Deadlines {
    login: Login,
    last_message: Duration,
    /// Since when the server has left the client's messages in the socket.
    suspended_since: Option<Duration>,
}

#[derive(Clone, Copy, Debug)]
enum Login {
    NotStarted { deadline: Duration },
    Started { deadline: Duration },
    Done { session_ends: Option<Duration> },
}

impl Deadlines {
    pub(super) fn new(config: &Config, now: Duration) -> Self {
        let login = if config.login_required {
            Login::NotStarted { deadline: now + config.login_start_timeout }
        } else {
            Login::Done { session_ends: None }
        };
        Self { login, last_message: now, suspended_since: None }
    }

    pub(super) fn message_received(&mut self, now: Duration) {
        self.last_message = now;
    }

    pub(super) fn auth_message_received(&mut self, config: &Config, now: Duration) {
        if let Login::NotStarted { .. } = self.login {
            self.login = Login::Started { deadline: now + config.login_finish_timeout };
        }
    }

    pub(super) fn logged_in(&mut self, session_ends: Option<Duration>) {
        self.login = Login::Done { session_ends };
    }

    pub(super) fn awaits_login(&self) -> bool {
        !matches!(self.login, Login::Done { .. })
    }

    pub(super) fn is_suspended(&self) -> bool {
        self.suspended_since.is_some()
    }

    /// Stops the idle deadline. The login's goes on, or a client could put it off by not reading.
    pub(super) fn suspend(&mut self, now: Duration) {
        self.suspended_since.get_or_insert(now);
    }

    /// Returns how long the suspension lasted.
    pub(super) fn resume(&mut self, now: Duration) -> Duration {
        let Some(since) = self.suspended_since.take() else { return Duration::ZERO };
        let length = now.saturating_sub(since);
        self.last_message = now.min(self.last_message + length);
        length
    }

    /// Moves the deadlines by time in which the server stood still. A session ends by the calendar.
    pub(super) fn postpone(&mut self, pause: Duration, now: Duration) {
        if !self.is_suspended() {
            self.last_message = now.min(self.last_message + pause);
        }
        if let Login::NotStarted { deadline } | Login::Started { deadline } = &mut self.login {
            *deadline += pause;
        }
    }

    /// The first deadline, and why the connection ends when it passes.
    pub(super) fn first(&self, config: &Config) -> Option<(Duration, DisconnectReason)> {
        let login = match self.login {
            Login::NotStarted { deadline } | Login::Started { deadline } => {
                Some((deadline, DisconnectReason::LoginTimeout))
            }
            Login::Done { session_ends: Some(at) } => Some((at, DisconnectReason::SessionExpired)),
            Login::Done { session_ends: None } => None,
        };
        let idle_at = self.last_message + config.idle_timeout;
        match login {
            _ if self.is_suspended() => login,
            Some((at, _)) if at <= idle_at => login,
            _ => Some((idle_at, DisconnectReason::Idle)),
        }
    }
}
