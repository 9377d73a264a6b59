//! The echo server's handler, which echoes or relays.

use super::{
    login::{self, LoginMode},
    rehearsal::{CLOSE, ERROR, rehearse},
};
use crate::{
    CheckedMessage, ClientMessage, Connection, Error, Handler, Recipient, Session, UserId,
    programs::exchange::{Effect, Exchange},
    wire::proto::MessageType,
};
use futures::stream;
use parking_lot::Mutex;
use std::time::UNIX_EPOCH;

/// More than an envelope's own fields take, beside its request id.
const ENVELOPE_BYTES: usize = 16;

pub struct Echo {
    pub login: LoginMode,
    /// `None` if it echoes.
    pub(super) relay: Option<Mutex<Exchange>>,
}

impl Handler for Echo {
    type State = ();

    /// A relay must know whom to push to, so without a login each connection is a user.
    async fn on_connect(&self, conn: &mut Connection<()>) -> Result<(), Error> {
        if let (Some(exchange), LoginMode::None) = (&self.relay, self.login) {
            let id = conn.id().to_string();
            Box::pin(conn.authenticate(Session::new(&id, &id))).await?;
            exchange.lock().log_in(&id.into());
        }
        Ok(())
    }

    async fn on_checked_message(
        &self,
        conn: &mut Connection<()>,
        message: CheckedMessage,
    ) -> Result<(), Error> {
        if message.type_number() == i32::from(MessageType::MessageSend) {
            let may_rehearse = message.conversation_id_bytes().is_some_and(|id| {
                id.starts_with(ERROR.as_bytes()) || id.starts_with(CLOSE.as_bytes())
            });
            if may_rehearse && rehearse(conn, message.conversation_id().unwrap_or_default())? {
                return Ok(());
            } else if self.relay.is_none() {
                return Ok(conn.reply(message)?);
            }
        }
        // Boxed, so that the usual message does not pay for the size of a login's future.
        Box::pin(self.on_message(conn, message.decode())).await
    }

    async fn on_message(
        &self,
        conn: &mut Connection<()>,
        message: ClientMessage,
    ) -> Result<(), Error> {
        if self.login == LoginMode::None && self.relay.is_none() {
            return Ok(conn.reply(conn.raw_message())?);
        }
        match message {
            ClientMessage::AuthRequest(request) if rehearse(conn, &request.username)? => {
                return Ok(());
            }
            ClientMessage::AuthRegisterRequest(request) if rehearse(conn, &request.username)? => {
                return Ok(());
            }
            ClientMessage::AuthRequest(request) => login::log_in(conn, &request.username).await?,
            ClientMessage::AuthRegisterRequest(request) => {
                login::register(conn, &request.username).await?
            }
            // No challenge was sent, but every login is granted.
            ClientMessage::AuthResponse(_) => login::log_in(conn, "").await?,
            ClientMessage::AuthRegisterResponse(_) => login::register(conn, "").await?,
            message => {
                return match &self.relay {
                    Some(exchange) => relay(exchange, conn, message).await,
                    None => Ok(conn.reply(conn.raw_message())?),
                };
            }
        }
        if let Some(exchange) = &self.relay {
            let backlog = exchange.lock().log_in(&user_of(conn));
            conn.send_stream(stream::iter(backlog.into_iter().map(Ok)))?;
        }
        Ok(())
    }
}

async fn relay(
    exchange: &Mutex<Exchange>,
    conn: &mut Connection<()>,
    message: ClientMessage,
) -> Result<(), Error> {
    let room = conn
        .hub()
        .current_config()
        .max_envelope_bytes()
        .saturating_sub(conn.request_id().len() + ENVELOPE_BYTES);
    let now = UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as i64);
    let Effect { reply, push } =
        exchange.lock().handle(&user_of(conn), message, now, |bytes| bytes <= room)?;
    // A sender that has gone needs no reply, but the others still get their push.
    let replied = reply.map_or(Ok(()), |reply| conn.reply(reply));
    if let Some((users, push)) = push {
        let sender = conn.id();
        conn.hub()
            .send_many(users.into_iter().map(|user| Recipient::UserExcept(user, sender)), push)
            .await?;
    }
    Ok(replied?)
}

fn user_of(conn: &Connection<()>) -> UserId {
    conn.session().expect("a relay's connections are logged in").user.clone()
}
