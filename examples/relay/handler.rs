//! The relay's logic: logins and groups.

use super::store::Store;
use sovereign_envelope::{
    CheckedMessage, ClientMessage, Connection, Error, ErrorCode, Handler, Remote, ServerMessage,
    UserId, proto,
};
use std::time::SystemTime;

const LOGIN_ATTEMPTS: u8 = 3;

pub struct Relay(pub Store);

#[derive(Default)]
pub struct Visitor {
    failed_logins: u8,
}

impl Handler for Relay {
    type State = Visitor;

    /// This relay keeps no ciphertext, so that can stay in the buffer that it was read into.
    async fn on_checked_message(
        &self,
        conn: &mut Connection<Visitor>,
        message: CheckedMessage,
    ) -> Result<(), Error> {
        self.on_message(conn, message.decode()).await
    }

    async fn on_message(
        &self,
        conn: &mut Connection<Visitor>,
        message: ClientMessage,
    ) -> Result<(), Error> {
        let Some(me) = conn.session().map(|session| session.user.clone()) else {
            return self.log_in(conn, message).await;
        };
        let (others, news): (_, ServerMessage) = match message {
            ClientMessage::MessageSend(send) => {
                let members = self.0.members(&send.conversation_id, &me)?;
                let message = proto::MessageReceive {
                    message_id: self.0.next_id("m"),
                    conversation_id: send.conversation_id,
                    sender_id: me.to_string(),
                    encrypted_payload: send.encrypted_payload,
                    server_timestamp: SystemTime::UNIX_EPOCH
                        .elapsed()
                        .map_err(Error::internal)?
                        .as_micros() as i64,
                    message_type: send.message_type,
                };
                (members, message.into())
            }
            ClientMessage::GroupCreate(proto::GroupCreate { title, member_ids }) => {
                let (conversation_id, members) = self.0.create_group(&me, member_ids)?;
                let described =
                    members.iter().map(|member| describe(member, *member == me)).collect();
                (members, proto::GroupCreated { conversation_id, title, members: described }.into())
            }
            ClientMessage::GroupInvite(proto::GroupInvite { conversation_id, user_id }) => {
                let members = self.0.invite(&conversation_id, &me, (&user_id).into())?;
                (
                    members,
                    proto::GroupMemberAdded { conversation_id, user_id, added_by: me.to_string() }
                        .into(),
                )
            }
            ClientMessage::GroupLeave(proto::GroupLeave { conversation_id }) => {
                let (members, user_id) = (self.0.leave(&conversation_id, &me)?, me.to_string());
                (
                    members,
                    proto::GroupMemberRemoved {
                        conversation_id,
                        removed_by: user_id.clone(),
                        user_id,
                    }
                    .into(),
                )
            }
            // Nothing is stored, so there is nothing to mark as delivered.
            ClientMessage::MessageAck(_) => return Ok(()),
            _ => return Err(unsupported()),
        };

        // The reply is the larger envelope, so if it fits, the pushes do.
        conn.reply(news.clone())?;
        let deliveries =
            conn.hub().send_many(others.iter().filter(|&member| *member != me), news).await?;
        // A real relay stores the message here, until each member's MESSAGE_ACK.
        let missed = deliveries.iter().filter(|delivery| {
            !delivery.is_queued() || delivery.full > 0 || delivery.remote == Remote::Full
        });
        tracing::debug!(missed = missed.count(), "fanned out");
        Ok(())
    }
}

impl Relay {
    async fn log_in(
        &self,
        conn: &mut Connection<Visitor>,
        message: ClientMessage,
    ) -> Result<(), Error> {
        let ClientMessage::AuthRequest(proto::AuthRequest { username: token }) = message else {
            return Err(unsupported());
        };
        let session = self.0.session_of(&token).map_err(|refusal| {
            conn.state_mut().failed_logins += 1;
            if conn.state().failed_logins < LOGIN_ATTEMPTS {
                refusal
            } else {
                refusal.give_up_login()
            }
        })?;
        let name = session.user.to_string();
        conn.authenticate(session).await?;
        Ok(conn.reply(proto::AuthSuccess {
            session_token: token,
            user_id: name.clone(),
            username: name.clone(),
            display_name: name,
        })?)
    }
}

fn unsupported() -> Error {
    Error::new(ErrorCode::UNKNOWN_MESSAGE_TYPE)
        .with_message("This relay does not serve this message here")
}

fn describe(member: &UserId, is_admin: bool) -> proto::GroupMember {
    let (name, role) = (member.to_string(), if is_admin { "admin" } else { "member" });
    proto::GroupMember {
        user_id: name.clone(),
        username: name.clone(),
        display_name: name,
        role: role.into(),
    }
}
