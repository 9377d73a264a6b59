//! The echo handler.

use super::login::{self, LoginMode};
use crate::{
    CheckedMessage, ClientMessage, Connection, Error, ErrorCode, Handler, catalog::Entry,
    wire::proto::MessageType,
};
use std::time::Duration;

const REHEARSAL: &str = "error:";

pub struct Echo(pub LoginMode);

impl Handler for Echo {
    type State = ();

    async fn on_checked_message(
        &self,
        conn: &mut Connection<()>,
        message: CheckedMessage,
    ) -> Result<(), Error> {
        if message.type_number() != i32::from(MessageType::MessageSend) {
            // Boxed, so that the usual message does not pay for the size of a login's future.
            return Box::pin(self.on_message(conn, message.decode())).await;
        }
        if message.conversation_starts_with(REHEARSAL) {
            rehearse_error(message.conversation_id().unwrap_or_default())?;
        }
        Ok(conn.reply(message)?)
    }

    async fn on_message(
        &self,
        conn: &mut Connection<()>,
        message: ClientMessage,
    ) -> Result<(), Error> {
        match (self.0, message) {
            (LoginMode::Any, ClientMessage::AuthRequest(request)) => {
                rehearse_error(&request.username)?;
                login::log_in(conn, &request.username).await
            }
            (LoginMode::Any, ClientMessage::AuthRegisterRequest(request)) => {
                rehearse_error(&request.username)?;
                login::register(conn, &request.username).await
            }
            // No challenge was sent, but every login is granted.
            (LoginMode::Any, ClientMessage::AuthResponse(_)) => login::log_in(conn, "").await,
            (LoginMode::Any, ClientMessage::AuthRegisterResponse(_)) => {
                login::register(conn, "").await
            }
            _ => Ok(conn.reply(conn.raw_message())?),
        }
    }
}

/// Fails with the error that a text of the form `error:<code>` asks for.
fn rehearse_error(text: &str) -> Result<(), Error> {
    let Some(code) = text.strip_prefix(REHEARSAL) else { return Ok(()) };
    Err(match Entry::find(code).or_else(|| ErrorCode::new(code.parse().ok()?).entry()) {
        Some(entry) if entry.code == ErrorCode::RATE_LIMITED => {
            Error::from(*entry).with_retry_after(Duration::from_secs(1))
        }
        Some(entry) => (*entry).into(),
        None => Error::new(ErrorCode::MALFORMED_MESSAGE)
            .with_message("The code after error: is not in the catalog"),
    })
}
