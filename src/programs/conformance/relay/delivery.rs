//! A message's way from one user to another.

use super::target::{Target, answer, ping};
use crate::{
    programs::conformance::{
        peer::{Came, PATIENCE, Peer, QUIET},
        rule::{Miss, Trial, not_tried},
    },
    proto::{self, MessageType},
};
use bytes::Bytes;
use tokio::time::sleep;

/// Two users who are logged in, and a group that the first has made.
struct Pair {
    first: Peer,
    second: Peer,
    group: String,
    /// No other message has it.
    payload: Bytes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Second {
    IsMember,
    IsOutside,
}

impl Pair {
    async fn new(target: &Target, second_is: Second) -> Trial<Self> {
        let (second, second_id) = target.log_in(1, |_| ()).await?;
        let (mut first, first_id) = target.log_in(0, |_| ()).await?;
        if first_id == second_id {
            return not_tried("both tokens are one user's");
        }
        target.announce_writing();
        let member_ids = if second_is == Second::IsMember { vec![second_id] } else { Vec::new() };
        first
            .send("create", proto::GroupCreate { title: "conformance check".into(), member_ids })
            .await;
        let came = answer(&mut first).await;
        let Some(proto::GroupCreated { conversation_id: group, .. }) = came.payload() else {
            first.demand(!came.is_error(9003), "GROUP_CREATED", &came)?;
            return not_tried(format!("it needs a group, and GROUP_CREATE has got {came}"));
        };
        Ok(Self { first, second, group, payload: format!("check {}", fastrand::u64(..)).into() })
    }

    fn post(&self) -> proto::MessageSend {
        proto::MessageSend {
            conversation_id: self.group.clone(),
            encrypted_payload: self.payload.clone(),
            message_type: "text".into(),
        }
    }

    fn is_post(&self) -> impl Fn(&Came) -> bool + use<> {
        let payload = self.payload.clone();
        move |came| {
            came.payload().is_some_and(|it: proto::MessageReceive| it.encrypted_payload == payload)
        }
    }

    /// The first user posts. Returns what the second is pushed.
    async fn deliver(&mut self) -> Trial<Came> {
        self.first.send("post", self.post()).await;
        let came = self.second.wait_for(PATIENCE, self.is_post()).await;
        if !self.is_post()(&came) {
            // Either user may have been asked to reconnect.
            let told = self.first.wait_for(QUIET, |came| came.is_error(9003)).await;
            self.first.demand(!told.is_error(9003), "no error for the post", told)?;
        }
        Ok(came)
    }

    /// The same, for a rule that is about what follows.
    async fn delivered(&mut self) -> Trial<Came> {
        let came = self.deliver().await?;
        match self.second.demand(self.is_post()(&came), "the other user's post", &came) {
            Err(Miss::Failed(_)) => not_tried("it needs a post that is delivered"),
            trial => trial.map(|()| came),
        }
    }

    async fn acknowledge(&mut self, came: &Came) {
        if let Some(proto::MessageReceive { message_id, .. }) = came.payload() {
            self.second.send("", proto::MessageAck { message_id }).await;
            ping(&mut self.second).await;
        }
    }

    /// Cuts the second user's connection. Returns the post if it comes after their next login within `time`.
    async fn after_a_cut(self, target: &Target, time: std::time::Duration) -> Trial<(Self, Came)> {
        let (is_post, Self { first, second, group, payload }) = (self.is_post(), self);
        drop(second);
        sleep(QUIET).await;
        let mut early = None;
        let (mut second, _) = target
            .log_in(1, |came| early = early.take().or(is_post(came).then(|| came.clone())))
            .await?;
        let came = match early {
            Some(came) => came,
            None => second.wait_for(time, is_post).await,
        };
        Ok((Self { first, second, group, payload }, came))
    }

    /// It leaves nothing waiting for the second user.
    async fn end(mut self, pushed: &Came, trial: Trial) -> Trial {
        self.acknowledge(pushed).await;
        tokio::join!(self.first.close(1000), self.second.close(1000));
        trial
    }
}

pub(super) async fn confirmation(target: &Target) -> Trial {
    let mut pair = Pair::new(target, Second::IsMember).await?;
    pair.first.send("post", pair.post()).await;
    let came = answer(&mut pair.first).await;
    let trial = pair.first.demand(
        came.is(MessageType::MessageReceive) && came.id() == "post",
        "MESSAGE_RECEIVE with request_id \"post\"",
        came,
    );
    let pushed = pair.second.wait_for(QUIET, pair.is_post()).await;
    pair.end(&pushed, trial).await
}

pub(super) async fn delivery(target: &Target) -> Trial {
    let mut pair = Pair::new(target, Second::IsMember).await?;
    let came = pair.deliver().await?;
    let trial = pair.second.demand(
        pair.is_post()(&came) && came.id().is_empty(),
        "the other user's post, with an empty request_id",
        &came,
    );
    pair.end(&came, trial).await
}

pub(super) async fn redelivery(target: &Target) -> Trial {
    let mut pair = Pair::new(target, Second::IsMember).await?;
    pair.delivered().await?;
    let (pair, came) = pair.after_a_cut(target, PATIENCE).await?;
    let trial = pair.second.demand(
        pair.is_post()(&came),
        "the post that this user's last connection did not acknowledge",
        &came,
    );
    pair.end(&came, trial).await
}

pub(super) async fn ack(target: &Target) -> Trial {
    let mut pair = Pair::new(target, Second::IsMember).await?;
    let came = pair.delivered().await?;
    pair.acknowledge(&came).await;
    let (pair, came) = pair.after_a_cut(target, QUIET).await?;
    let trial = pair.second.demand(
        !pair.is_post()(&came),
        "not the post that this user has acknowledged",
        &came,
    );
    pair.end(&came, trial).await
}

pub(super) async fn non_member(target: &Target) -> Trial {
    let mut pair = Pair::new(target, Second::IsOutside).await?;
    pair.second.send("outside", pair.post()).await;
    let came = answer(&mut pair.second).await;
    let trial = pair.second.demand(came.is_error(2002), "error 2002", came);
    pair.end(&Came::Nothing, trial).await
}
