//! The deadlines for the login and for idleness, in the connection's served time.

use crate::{config::Config, runtime::time::Time, wire::error::DisconnectReason};

#[derive(Debug)]
pub(super) struct Deadlines {
    pub login: Login,
    /// `None` while the server leaves the client's messages in the socket. The login's deadline goes
    /// on then, or a client could put it off by not reading.
    pub silent_since: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Login {
    NotStarted { deadline: Time },
    Started { deadline: Time },
    Done,
}

impl Deadlines {
    pub(super) fn new(config: &Config, now: Time) -> Self {
        let deadline = now + config.login_start_timeout;
        let login =
            if config.login_required { Login::NotStarted { deadline } } else { Login::Done };
        Self { login, silent_since: Some(now) }
    }

    pub(super) fn auth_message_received(&mut self, config: &Config, now: Time) {
        if let Login::NotStarted { .. } = self.login {
            self.login = Login::Started { deadline: now + config.login_finish_timeout };
        }
    }

    /// The first deadline, and why the connection ends when it passes.
    pub(super) fn first(&self, config: &Config) -> Option<(Time, DisconnectReason)> {
        let idle_at = self.silent_since.map(|since| since + config.idle_timeout);
        match self.login {
            Login::NotStarted { deadline } | Login::Started { deadline }
                if idle_at.is_none_or(|idle_at| deadline <= idle_at) =>
            {
                Some((deadline, DisconnectReason::LoginTimeout))
            }
            _ => Some((idle_at?, DisconnectReason::Idle)),
        }
    }
}
