//! The client's login, as the wire shows it.

use super::Link;
use crate::{
    Session, UserId,
    hub::shared::Kind,
    programs::gateway::{kept::Push, user_sockets::LoginUnderWay},
    wire::{message::Request, proto::MessageType},
};
use std::mem;

#[derive(Default)]
pub(super) enum Login {
    #[default]
    NotBegun,
    Asked(Box<Asked>),
    /// The upstream has answered with a challenge or an error.
    Unfinished,
    Done,
}

/// An auth message that the upstream has yet to answer.
pub(super) struct Asked {
    pub id: Box<str>,
    under_way: Option<LoginUnderWay>,
}

impl Link {
    pub(super) fn ask_for_login(&mut self, id: Box<str>) {
        match &mut self.login {
            Login::Asked(asked) => asked.id = id,
            login => {
                let under_way =
                    self.shared.user_sockets.as_ref().map(|sockets| sockets.begin_login());
                *login = Login::Asked(Box::new(Asked { id, under_way }));
            }
        }
    }

    /// A relay may send the backlog first. Whose it is, only the login's answer says.
    pub(super) fn keep_or_hold(&self, push: Push) {
        match (&self.login, &self.inbox) {
            (Login::Asked(_), Some(inbox)) => inbox.hold(push),
            _ => self.keep(push),
        }
    }

    fn take_held(&self) -> Vec<Push> {
        self.inbox.as_ref().map(|inbox| inbox.take_held()).unwrap_or_default()
    }

    pub(super) fn check_for_login_answer(&mut self, envelope: &Request) {
        if matches!(&self.login, Login::Asked(asked) if answers_login(envelope, &asked.id)) {
            self.give_up_login();
        }
    }

    /// What came early stays with whoever was logged in before, if anybody was.
    pub(super) fn give_up_login(&mut self) {
        if matches!(self.login, Login::Asked(_)) {
            self.login = Login::Unfinished;
            for push in self.take_held() {
                self.keep(push);
            }
        }
        self.outbox.login_is_answered();
    }

    /// No session id crosses the wire and the token must not be kept, so each connection is a session.
    pub(super) async fn log_in(&mut self, user: String, success: Request) {
        let session = self.client.shared.id().to_string();
        let user = UserId::from(if user.is_empty() { &session } else { &user });
        // A refusal has closed the client, whose handler then ends this link.
        _ = self.client.authenticate(Session::new(&user, session), success.id()).await;
        self.forward(success.envelope(), Kind::Reply);

        let under_way = match mem::replace(&mut self.login, Login::Done) {
            Login::Asked(asked) => asked.under_way,
            _ => None,
        };
        let other_user = self.user.replace(user.clone()).filter(|earlier| *earlier != user);
        if let Some(sockets) = &self.shared.user_sockets {
            if let Some(earlier) = &other_user {
                sockets.forget(earlier, &self.client.shared);
            }
            sockets.logged_in(&user, &self.client.shared, under_way.as_ref());
        }
        if let Some(inbox) = &self.inbox {
            inbox.log_in(user, self.client.shared.clone());
        }
        for push in self.take_held() {
            match other_user {
                // It may be either user's, so only this client, who is both, may have it.
                Some(_) => self.forward(&push.envelope, Kind::Push),
                None => self.keep(push),
            }
        }
        self.outbox.login_is_answered();
    }
}

/// A push may come first. It has no id, but a request may have none either.
fn answers_login(envelope: &Request, request_id: &str) -> bool {
    use MessageType::{AuthChallenge, AuthError, AuthRegisterChallenge};
    match MessageType::try_from(envelope.type_number) {
        Ok(AuthChallenge | AuthRegisterChallenge | AuthError) => true,
        Ok(MessageType::Error) => envelope.id() == request_id,
        _ => !request_id.is_empty() && envelope.id() == request_id,
    }
}
