//! The deadlines for the login and for idleness.

use crate::{config::Config, runtime::time::ServedTime, wire::error::DisconnectReason};

#[derive(Debug)]
pub(super) struct Deadlines {
    pub login: LoginPhase,
    /// `None` while the server leaves the client's messages in the socket. The login's deadline goes
    /// on then, or a client could put it off by not reading.
    pub silent_since: Option<ServedTime>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LoginPhase {
    NotStarted { deadline: ServedTime },
    Started { deadline: ServedTime },
    Done,
}

impl Deadlines {
    pub(super) fn new(config: &Config, now: ServedTime) -> Self {
        let deadline = now + config.login_start_timeout;
        let login = if config.login_required {
            LoginPhase::NotStarted { deadline }
        } else {
            LoginPhase::Done
        };
        Self { login, silent_since: Some(now) }
    }

    pub(super) fn auth_message_received(&mut self, config: &Config, now: ServedTime) {
        if let LoginPhase::NotStarted { .. } = self.login {
            self.login = LoginPhase::Started { deadline: now + config.login_finish_timeout };
        }
    }

    /// The first deadline, and why the connection ends when it passes.
    pub(super) fn first(&self, config: &Config) -> Option<(ServedTime, DisconnectReason)> {
        let idle_at = self.silent_since.map(|since| since + config.idle_timeout);
        match self.login {
            LoginPhase::NotStarted { deadline } | LoginPhase::Started { deadline }
                if idle_at.is_none_or(|idle_at| deadline <= idle_at) =>
            {
                Some((deadline, DisconnectReason::LoginTimeout))
            }
            _ => Some((idle_at?, DisconnectReason::Idle)),
        }
    }
}
