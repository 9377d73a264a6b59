//! The client's login, as the wire shows it.
//!
//! A relay may send a user's backlog before the answer that names that user. So **a push is kept for
//! a user only while no login is in question.** One that comes during a login is held until the answer.
//! If it stays unclear whose it is, it goes to this client alone, to whom the relay has sent it.

use super::{End, Link, OWN_ID, down::Success};
use crate::{
    Session, UserId,
    hub::shared::Kind,
    programs::gateway::{
        delivery::{Flow, Push},
        user_sockets::LoginUnderWay,
    },
    runtime::{telemetry::loggable, time::RunningTime},
    wire::{message::Request, proto::MessageType},
};
use std::{mem, time::Duration};

/// A push waits this long for the login's answer before the relay is asked whether one is coming.
const HOLD_TIME: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) enum LoginExchange {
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
    /// It was sent while an earlier one had no answer.
    follows_another: bool,
    stage: Stage,
    under_way: Option<LoginUnderWay>,
}

/// A relay need not answer in a way that can be told from its other output, or at all.
#[derive(PartialEq, Eq)]
enum Stage {
    Waiting,
    /// Somebody is logged in, a push is held, or an error has come that may be the answer.
    Doubting {
        ask_at: RunningTime,
    },
    /// A `PING` has gone up. An answer to that comes after any to the login.
    Probing {
        id: Box<str>,
        release_at: RunningTime,
    },
    /// Nothing is held any longer from a client that is there. For one that has gone, the answer is the only hope.
    Overdue {
        id: Box<str>,
    },
}

impl Link {
    pub(super) fn ask_for_login(&mut self, id: Box<str>) {
        match &mut self.login {
            LoginExchange::Asked(asked) => {
                (asked.id, asked.follows_another) = (id, true);
                // An answer to the probe would say nothing of this message.
                asked.stage = Stage::Doubting { ask_at: RunningTime(0) };
                self.look_again();
            }
            login => {
                let under_way = self.shared.user_sockets.as_ref().map(|it| it.begin_login());
                *login = LoginExchange::Asked(Box::new(Asked {
                    id,
                    follows_another: false,
                    stage: Stage::Waiting,
                    under_way,
                }));
            }
        }
        // Its user's live pushes would be held, so the question is not left open until one comes.
        if self.user.is_some() {
            self.doubt_login(HOLD_TIME);
        }
    }

    pub(super) fn keep_or_hold(&mut self, push: Push) -> Result<(), End> {
        let (LoginExchange::Asked(asked), Some(feed)) = (&self.login, &mut self.feed) else {
            return self.keep(push);
        };
        let unheld = match asked.stage {
            Stage::Overdue { .. } if self.client.is_open() => Err(push),
            _ => feed.hold(push),
        };
        match unheld {
            Ok(()) => self.doubt_login(HOLD_TIME),
            Err(push) => {
                self.release_held();
                self.pass_unkept(&push);
            }
        }
        Ok(())
    }

    pub(super) fn check_for_login_answer(&mut self, envelope: &Request) -> Result<(), End> {
        use MessageType::{AuthChallenge, AuthError, AuthRegisterChallenge};
        let LoginExchange::Asked(asked) = &self.login else { return Ok(()) };
        let (id, of_type) = (envelope.id(), MessageType::try_from(envelope.type_number));
        let is_answer = match (&asked.stage, of_type) {
            (Stage::Probing { id: probe, .. } | Stage::Overdue { id: probe }, _)
                if **probe == *id =>
            {
                true
            }
            (_, Ok(AuthChallenge | AuthRegisterChallenge | AuthError)) => {
                asked.may_be_answered_by(id)
            }
            // It may as well answer an ack, which has no id either.
            (_, Ok(MessageType::Error)) if id.is_empty() => {
                self.doubt_login(Duration::ZERO);
                self.outbox.login_is_answered();
                false
            }
            _ => !id.is_empty() && *id == *asked.id,
        };
        if !is_answer {
            return Ok(());
        }
        // Nobody new has logged in, so what has come is for whoever was logged in before.
        self.login = LoginExchange::Unfinished;
        self.outbox.login_is_answered();
        self.keep_held()
    }

    /// Takes the next step for a login whose answer is late, and says when the one after is due.
    pub(super) fn check_login(&mut self, now: RunningTime) -> Option<RunningTime> {
        // A first login's pushes are nobody's live ones, so they can wait for as long as the relay may take.
        let patience = if self.user.is_some() { HOLD_TIME } else { self.shared.upstream.timeout };
        let LoginExchange::Asked(asked) = &mut self.login else { return None };
        match &mut asked.stage {
            Stage::Waiting | Stage::Overdue { .. } => None,
            Stage::Doubting { ask_at: at } | Stage::Probing { release_at: at, .. } if now < *at => {
                Some(*at)
            }
            Stage::Doubting { .. } => {
                let id: Box<str> = format!("{OWN_ID}{}-{}", self.client.id(), now.0).into();
                asked.stage = Stage::Probing { id: id.clone(), release_at: now + patience };
                self.send_heartbeat(&id);
                Some(now + patience)
            }
            Stage::Probing { id, .. } => {
                asked.stage = Stage::Overdue { id: mem::take(id) };
                if self.client.is_open() {
                    self.release_held();
                }
                self.outbox.login_is_answered();
                None
            }
        }
    }

    /// No session id crosses the wire and the token must not be kept, so each connection is a session.
    pub(super) async fn log_in(&mut self, success: Success) -> Result<(), End> {
        let Success { user, name, envelope: success } = success;
        let session = self.client.id().to_string();
        let is_anonymous = user.is_empty();
        let user = UserId::from(if is_anonymous { &session } else { &user });
        if !is_anonymous {
            self.shared.people.seen(&user, &name, self.client.address());
            self.shared.apply_ban_on_name(&user, &name);
        }
        let earlier = self.user.replace(user.clone()).filter(|earlier| *earlier != user);
        if earlier.is_some() {
            // They may be either user's.
            self.release_held();
        }
        // A refusal closes the client, whose handler then ends this link.
        self.client.log_in(Session::new(&user, session), success.id()).await;
        self.client.forward(success.envelope(), Kind::Reply);
        if let Some(skipped) = self.shared.logins.spend() {
            let (user, name, kept) = (
                loggable(user.as_str()),
                loggable(&name),
                self.shared.kept.as_ref().map_or(0, |it| it.totals_of(&user).0),
            );
            let what = match kept {
                _ if !self.client.is_logged_in() => "refused a login",
                0 => "logged in",
                _ => "logged in; redelivering what is kept",
            };
            tracing::info!(connection = %self.client.id(), user = &*user, name = &*name, kept, skipped, "{what}");
        }

        let asked = match mem::replace(&mut self.login, LoginExchange::Done) {
            LoginExchange::Asked(asked) => Some(asked),
            _ => None,
        };
        if let Some(sockets) = &self.shared.user_sockets {
            if let Some(earlier) = &earlier {
                sockets.forget(earlier, &self.client);
            }
            sockets.logged_in(
                &user,
                &self.client,
                asked.as_ref().and_then(|it| it.under_way.as_ref()),
            );
        }
        if let Some(feed) = &mut self.feed {
            feed.log_in(&user);
        }
        match asked {
            // A later auth message is still in question.
            Some(asked) if !asked.may_be_answered_by(success.id()) => {
                self.login = LoginExchange::Asked(asked);
                self.doubt_login(Duration::ZERO);
                Ok(())
            }
            _ => {
                self.outbox.login_is_answered();
                self.keep_held()
            }
        }
    }

    /// Gives the client what is held, without keeping it for anybody.
    pub(super) fn release_held(&mut self) {
        for push in self.take_held() {
            self.pass_unkept(&push);
        }
    }

    fn doubt_login(&mut self, wait: Duration) {
        let ask_at = self.now() + wait;
        if let LoginExchange::Asked(asked) = &mut self.login
            && asked.stage == Stage::Waiting
        {
            asked.stage = Stage::Doubting { ask_at };
            self.look_again();
        }
    }

    fn keep_held(&mut self) -> Result<(), End> {
        let mut outcome = Ok(());
        for push in self.take_held() {
            outcome = outcome.and(self.keep(push));
        }
        outcome
    }

    fn keep(&mut self, push: Push) -> Result<(), End> {
        match (&mut self.feed, &self.user) {
            (Some(feed), Some(user)) => match feed.push(user, push) {
                Flow::Go => Ok(()),
                Flow::Stop => Err(End::AtBound),
            },
            _ => {
                self.pass_unkept(&push);
                Ok(())
            }
        }
    }

    fn pass_unkept(&self, push: &Push) {
        self.shared.metrics.unkept.increment(1);
        self.client.forward(&push.envelope, Kind::Push);
    }

    fn take_held(&mut self) -> Vec<Push> {
        self.feed.as_mut().map(|feed| feed.take_held()).unwrap_or_default()
    }
}

impl Asked {
    /// A relay need not repeat the id, but if it does it tells this message's answer from an earlier one's.
    fn may_be_answered_by(&self, id: &str) -> bool {
        !self.follows_another || id.is_empty() || *id == *self.id
    }
}
