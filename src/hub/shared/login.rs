//! Who a connection is logged in as.
//!
//! **What was meant for one user is not queued once the connection has logged in as another.**

use crate::{
    runtime::time::CalendarTime,
    wire::ids::{Session, UserId},
};
use std::{fmt::Debug, sync::Arc};

/// Something that lives for as long as the connection takes pushes.
pub(crate) type Attachment = Arc<dyn Debug + Send + Sync>;

/// Counts the changes from one user to another. Work that sends later remembers the one it began in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct UserEpoch(u32);

/// A session that the hub has granted.
#[derive(Debug)]
pub(crate) struct Login {
    pub session: Arc<Session>,
    pub expiry: Option<CalendarTime>,
}

#[derive(Debug, Default)]
pub(super) struct Identity {
    user: Option<UserId>,
    epoch: UserEpoch,
    /// The one that the actor has yet to learn of.
    news: Option<Box<Login>>,
    attachment: Option<Attachment>,
}

impl Identity {
    pub(super) fn user(&self) -> Option<&UserId> {
        self.user.as_ref()
    }

    pub(super) fn epoch(&self) -> UserEpoch {
        self.epoch
    }

    pub(super) fn logged_in(&mut self, login: Login) {
        let earlier = self.user.replace(login.session.user.clone());
        if earlier.is_some_and(|earlier| earlier != login.session.user) {
            self.epoch.0 = self.epoch.0.wrapping_add(1);
        }
        self.news = Some(Box::new(login));
    }

    pub(super) fn take_news(&mut self) -> Option<Box<Login>> {
        self.news.take()
    }

    pub(super) fn attach(&mut self, attachment: Option<Attachment>) {
        self.attachment = attachment;
    }
}
