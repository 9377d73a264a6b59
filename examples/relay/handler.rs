//! The relay's logic: logins, groups and backlogs.

use super::store::Store;
use sovereign_envelope::{
    ClientMessage, Connection, Error, ErrorCode, Handler, Recipient, SendError, ServerMessage,
    UserId, proto,
};
use std::{sync::Arc, time::SystemTime};

const LOGIN_ATTEMPTS: u8 = 3;

pub struct Relay(pub Store);

#[derive(Default)]
pub struct Visitor {
    failed_logins: u8,
}

impl Handler for Relay {
    type State = Visitor;

    async fn on_message(
        &self,
        conn: &mut Connection<Visitor>,
        message: ClientMessage,
    ) -> Result<(), Error> {
        let Some(me) = conn.session().map(|session| session.user.clone()) else {
            return self.log_in(conn, message).await;
        };
        let (members, news): (_, ServerMessage) = match message {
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
            ClientMessage::MessageAck(ack) => {
                self.0.inboxes().acknowledge(&me, &ack.message_id);
                return Ok(());
            }
            _ => return Err(unsupported()),
        };

        // The reply is the larger envelope, so if it fits, the pushes do. A sender that has gone needs none.
        match conn.reply(news.clone()) {
            Ok(()) | Err(SendError::Offline | SendError::Full) => {}
            Err(unsendable) => return Err(unsendable.into()),
        }
        if let ServerMessage::MessageReceive(message) = &news {
            let message = Arc::new(message.clone());
            for member in members.iter().filter(|&member| *member != me) {
                self.0.inboxes().add(member, message.clone());
            }
        }
        fan_out(conn, &members, news).await
    }
}

/// Pushes to every device of the members but the one that asked. What is stored stays until its ack.
async fn fan_out(
    conn: &mut Connection<Visitor>,
    members: &[UserId],
    news: ServerMessage,
) -> Result<(), Error> {
    let (hub, sender) = (conn.hub(), conn.id());
    let devices = members.iter().map(|member| Recipient::UserExcept(member.clone(), sender));
    for (member, delivery) in members.iter().zip(hub.send_many(devices, news).await?) {
        if delivery.full > 0 {
            // A device has missed it. At its next login it gets the backlog.
            for id in hub.connections_of(member).into_iter().filter(|id| *id != sender) {
                hub.close_connection(id, ErrorCode::SERVICE_UNAVAILABLE).await;
            }
        } else if !delivery.is_queued() {
            tracing::debug!(?member, "not reached; a real relay wakes the phone here");
        }
    }
    Ok(())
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
        let (user, name) = (session.user.clone(), session.user.to_string());
        conn.authenticate(session).await?;
        conn.reply(proto::AuthSuccess {
            session_token: token,
            user_id: name.clone(),
            username: name.clone(),
            display_name: name,
        })?;
        // After the login, so that each message is in the backlog, or is pushed live, or both.
        conn.send_stream(self.0.inboxes().backlog(user))?;
        Ok(())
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
