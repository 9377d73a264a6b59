//! A small relay's logic, without sockets: groups, confirmations, and messages that wait for their ack.
//!
//! **A message goes to the others in its conversation and to nobody else, and waits for each until their
//! ack. Every table is bounded, and the oldest or the heaviest gives way.**

use crate::{ClientMessage, Error, ErrorCode, ServerMessage, UserId, proto};
use bytes::Bytes;
use prost::Message;
use std::collections::{BTreeMap, VecDeque};

const MAX_USERS: usize = 1000;
const MAX_GROUPS: usize = 1000;
const MAX_MEMBERS: usize = 256;
const MAX_ID_BYTES: usize = 64;
const MAX_KEY_PACKAGES: usize = 8;
const MAX_KEY_PACKAGE_BYTES: usize = 4096;
/// For all inboxes together.
const MAX_WAITING_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(super) struct Exchange {
    users: BTreeMap<UserId, User>,
    /// The oldest first. A group's first member is its admin.
    groups: VecDeque<(String, Vec<UserId>)>,
    waiting_bytes: usize,
    /// Numbers messages, groups and logins.
    counter: u64,
    last_timestamp: i64,
}

#[derive(Default)]
struct User {
    last_login: u64,
    inbox: VecDeque<proto::MessageReceive>,
    inbox_bytes: usize,
    key_packages: VecDeque<Bytes>,
}

/// What a message brings about.
#[derive(Default)]
pub(super) struct Effect {
    pub reply: Option<ServerMessage>,
    /// For every connection of these users but the sender's own.
    pub push: Option<(Vec<UserId>, ServerMessage)>,
}

impl Exchange {
    /// Returns what the user has not acknowledged.
    pub(super) fn log_in(&mut self, user: &UserId) -> Vec<proto::MessageReceive> {
        self.users.entry(user.clone()).or_default().last_login = self.next_number();
        if self.users.len() > MAX_USERS
            && let Some(oldest) =
                self.users.iter().min_by_key(|(_, it)| it.last_login).map(|(id, _)| id.clone())
        {
            self.waiting_bytes -= self.users.remove(&oldest).map_or(0, |it| it.inbox_bytes);
        }
        self.users[user].inbox.iter().cloned().collect()
    }

    /// `now` is in microseconds since 1970. Nothing happens unless what would be sent `fits` an envelope.
    pub(super) fn handle(
        &mut self,
        from: &UserId,
        message: ClientMessage,
        now: i64,
        fits: impl Fn(usize) -> bool,
    ) -> Result<Effect, Error> {
        let sender_id = from.to_string();
        let (reply, push): (Option<ServerMessage>, Option<(_, ServerMessage)>) = match message {
            ClientMessage::MessageSend(proto::MessageSend {
                conversation_id,
                encrypted_payload,
                message_type,
            }) => {
                let members = self.members(&conversation_id, from)?;
                self.last_timestamp = now.max(self.last_timestamp + 1);
                // A copy, since the payload may be a slice of a larger buffer.
                let (encrypted_payload, server_timestamp) =
                    (Bytes::copy_from_slice(&encrypted_payload), self.last_timestamp);
                let message_id = format!("message-{server_timestamp}");
                let post = proto::MessageReceive {
                    message_id,
                    conversation_id,
                    sender_id,
                    encrypted_payload,
                    server_timestamp,
                    message_type,
                };
                if !fits(post.encoded_len()) {
                    return Err(ErrorCode::MESSAGE_TOO_LARGE.into());
                }
                for member in members.iter().filter(|member| *member != from) {
                    self.keep(member, post.clone());
                }
                (Some(post.clone().into()), Some((members, post.into())))
            }
            ClientMessage::MessageAck(ack) => {
                if let Some(index) = self.users.get(from).and_then(|it| {
                    it.inbox.iter().position(|post| post.message_id == ack.message_id)
                }) {
                    self.remove(from, index);
                }
                (None, None)
            }
            ClientMessage::GroupCreate(proto::GroupCreate { title, member_ids }) => {
                let mut members = vec![from.clone()];
                for id in member_ids.iter().filter(|id| **id != sender_id) {
                    add_member(&mut members, id)?;
                }
                let conversation_id = format!("group-{}", self.next_number());
                if self.groups.len() == MAX_GROUPS {
                    self.groups.pop_front();
                }
                self.groups.push_back((conversation_id.clone(), members.clone()));
                let describe = |id: &UserId| {
                    let role = if id == from { "admin" } else { "member" }.into();
                    proto::GroupMember { user_id: id.to_string(), role, ..Default::default() }
                };
                let group = proto::GroupCreated {
                    conversation_id,
                    title,
                    members: members.iter().map(describe).collect(),
                };
                (Some(group.clone().into()), Some((members, group.into())))
            }
            ClientMessage::GroupInvite(proto::GroupInvite { conversation_id, user_id }) => {
                let members = self.group(&conversation_id, from)?;
                if members[0] != *from {
                    return Err(ErrorCode::NOT_GROUP_ADMIN.into());
                }
                add_member(members, &user_id)?;
                (
                    None,
                    Some((
                        members.clone(),
                        proto::GroupMemberAdded { conversation_id, user_id, added_by: sender_id }
                            .into(),
                    )),
                )
            }
            ClientMessage::GroupLeave(proto::GroupLeave { conversation_id }) => {
                let members = self.group(&conversation_id, from)?;
                members.retain(|member| member != from);
                let news = proto::GroupMemberRemoved {
                    conversation_id,
                    user_id: sender_id.clone(),
                    removed_by: sender_id,
                };
                (None, Some((members.clone(), news.into())))
            }
            ClientMessage::MlsKeyPackageUpload(upload) => {
                if upload.key_package_data.len() > MAX_KEY_PACKAGE_BYTES {
                    return Err(ErrorCode::INVALID_KEY_PACKAGE.into());
                }
                if let Some(User { key_packages, .. }) = self.users.get_mut(from) {
                    key_packages.push_front(Bytes::copy_from_slice(&upload.key_package_data));
                    key_packages.truncate(MAX_KEY_PACKAGES);
                }
                (None, None)
            }
            ClientMessage::MlsKeyPackageFetch(proto::MlsKeyPackageFetch { user_id }) => {
                let package = self
                    .users
                    .get_mut(&UserId::from(&user_id))
                    .and_then(|it| it.key_packages.pop_back());
                let key_package_data = package.ok_or(ErrorCode::NO_KEY_PACKAGE_AVAILABLE)?;
                (Some(proto::MlsKeyPackageResponse { user_id, key_package_data }.into()), None)
            }
            ClientMessage::MlsWelcome(proto::MlsWelcome {
                conversation_id,
                recipient_id,
                welcome_data,
            }) => {
                self.members(&conversation_id, from)?;
                (
                    None,
                    Some((
                        vec![recipient_id.into()],
                        proto::MlsWelcomeReceive { conversation_id, sender_id, welcome_data }
                            .into(),
                    )),
                )
            }
            ClientMessage::MlsCommit(proto::MlsCommit { conversation_id, commit_data }) => {
                let members = self.members(&conversation_id, from)?;
                (
                    None,
                    Some((
                        members,
                        proto::MlsCommitBroadcast { conversation_id, sender_id, commit_data }
                            .into(),
                    )),
                )
            }
            _ => (None, None),
        };
        Ok(Effect { reply, push })
    }

    /// A conversation that is no group is open to everyone.
    fn members(&mut self, conversation: &str, from: &UserId) -> Result<Vec<UserId>, Error> {
        match self.group(conversation, from) {
            Err(error) if error.code() == ErrorCode::GROUP_NOT_FOUND => {
                Ok(self.users.keys().cloned().collect())
            }
            members => members.cloned(),
        }
    }

    fn group(&mut self, conversation: &str, from: &UserId) -> Result<&mut Vec<UserId>, Error> {
        let (_, members) = self
            .groups
            .iter_mut()
            .find(|(id, _)| id == conversation)
            .ok_or(ErrorCode::GROUP_NOT_FOUND)?;
        if members.contains(from) { Ok(members) } else { Err(ErrorCode::NOT_GROUP_MEMBER.into()) }
    }

    /// Nothing is kept for a user who has never logged in.
    fn keep(&mut self, user: &UserId, post: proto::MessageReceive) {
        let Some(user) = self.users.get_mut(user) else { return };
        (user.inbox_bytes, self.waiting_bytes) =
            (user.inbox_bytes + size(&post), self.waiting_bytes + size(&post));
        user.inbox.push_back(post);
        while self.waiting_bytes > MAX_WAITING_BYTES
            && let Some(heaviest) =
                self.users.iter().max_by_key(|(_, it)| it.inbox_bytes).map(|(id, _)| id.clone())
        {
            self.remove(&heaviest, 0);
        }
    }

    fn remove(&mut self, user: &UserId, index: usize) {
        if let Some(user) = self.users.get_mut(user)
            && let Some(post) = user.inbox.remove(index)
        {
            (user.inbox_bytes, self.waiting_bytes) =
                (user.inbox_bytes - size(&post), self.waiting_bytes - size(&post));
        }
    }

    fn next_number(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }
}

fn add_member(members: &mut Vec<UserId>, id: &str) -> Result<(), Error> {
    if id.len() > MAX_ID_BYTES || members.len() == MAX_MEMBERS {
        let limits = format!(
            "A group has at most {MAX_MEMBERS} members, whose ids have at most {MAX_ID_BYTES} bytes"
        );
        return Err(Error::new(ErrorCode::MALFORMED_MESSAGE).with_message(limits));
    } else if members.contains(&id.into()) {
        return Err(ErrorCode::ALREADY_MEMBER.into());
    }
    members.push(id.into());
    Ok(())
}

fn size(post: &proto::MessageReceive) -> usize {
    post.encoded_len() + size_of_val(post)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn post(conversation: &str, bytes: usize) -> ClientMessage {
        ClientMessage::MessageSend(proto::MessageSend {
            conversation_id: conversation.into(),
            encrypted_payload: vec![0; bytes].into(),
            ..Default::default()
        })
    }

    #[test]
    fn a_message_waits_for_the_others_in_its_conversation_until_their_ack() {
        let (mut rng, mut exchange, users) = (
            fastrand::Rng::with_seed(1),
            Exchange::default(),
            ["ada", "bob", "eve"].map(UserId::from),
        );
        let mut expected = users.each_ref().map(|user| exchange.log_in(user));
        let create = ClientMessage::GroupCreate(proto::GroupCreate {
            member_ids: vec!["bob".into()],
            ..Default::default()
        });
        let Some(ServerMessage::GroupCreated(group)) =
            exchange.handle(&users[0], create, 0, |_| true).unwrap().reply
        else {
            panic!()
        };
        for _ in 0..2000 {
            let (from, is_in_group) = (rng.usize(..3), rng.bool());
            if rng.u8(..3) > 0 && !expected[from].is_empty() {
                let message_id = {
                    let index = rng.usize(..expected[from].len());
                    expected[from].remove(index)
                }
                .message_id;
                exchange
                    .handle(
                        &users[from],
                        ClientMessage::MessageAck(proto::MessageAck { message_id }),
                        0,
                        |_| true,
                    )
                    .unwrap();
                continue;
            }
            match exchange.handle(
                &users[from],
                post(if is_in_group { &group.conversation_id } else { "open" }, 1),
                0,
                |_| true,
            ) {
                Ok(Effect { reply: Some(ServerMessage::MessageReceive(sent)), .. })
                    if !(is_in_group && from == 2) =>
                {
                    for to in (0..if is_in_group { 2 } else { 3 }).filter(|to| *to != from) {
                        expected[to].push(sent.clone());
                    }
                }
                outcome => assert_eq!(
                    (outcome.err().map(|it| it.code().get()), is_in_group, from),
                    (Some(2002), true, 2)
                ),
            }
            assert_eq!(users.each_ref().map(|user| exchange.log_in(user)), expected);
        }
    }

    #[test]
    fn it_stays_within_its_bounds() {
        let mut exchange = Exchange::default();
        for number in 0..MAX_USERS + 5 {
            exchange.log_in(&number.to_string().into());
        }
        for _ in 0..2 {
            exchange.handle(&"9".into(), post("open", 60_000), 0, |_| true).unwrap();
        }
        assert!(
            exchange.users.len() == MAX_USERS
                && (MAX_WAITING_BYTES / 2..=MAX_WAITING_BYTES).contains(&exchange.waiting_bytes)
        );
    }
}
