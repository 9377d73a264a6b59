//! The latest login, which a `Forwarder` may have made without the handler's `Connection`.

use crate::{hub::shared::Login, runtime::time::CalendarTime, wire::ids::Session};
use std::sync::Arc;

#[derive(Debug, Default)]
pub(crate) struct CurrentLogin(Option<Box<Login>>);

impl CurrentLogin {
    #[inline]
    pub(crate) fn session(&self) -> Option<&Arc<Session>> {
        Some(&self.0.as_ref()?.session)
    }

    /// When the connection is to be closed for it.
    #[inline]
    pub(crate) fn expiry(&self) -> Option<CalendarTime> {
        self.0.as_ref()?.expiry
    }

    pub(crate) fn logged_in(&mut self, login: Box<Login>) {
        self.0 = Some(login);
    }

    pub(crate) fn expired(&mut self) {
        if let Some(login) = &mut self.0 {
            login.expiry = None;
        }
    }
}
