//! The echo handler.

use sovereign_envelope::{ClientMessage, Connection, Error, ErrorCode, Handler, catalog::Entry};
use std::time::Duration;

pub struct Echo;

impl Handler for Echo {
    type State = ();

    async fn on_message(
        &self,
        conn: &mut Connection<()>,
        message: ClientMessage,
    ) -> Result<(), Error> {
        if let ClientMessage::MessageSend(send) = message
            && let Some(code) = send.conversation_id.strip_prefix("error:")
        {
            return Err(rehearse(code));
        }
        Ok(conn.reply(conn.raw_message())?)
    }
}

fn rehearse(code: &str) -> Error {
    match Entry::find(code).or_else(|| ErrorCode::new(code.parse().ok()?).entry()) {
        Some(entry) if entry.code == ErrorCode::RATE_LIMITED => {
            Error::from(*entry).with_retry_after(Duration::from_secs(1))
        }
        Some(entry) => (*entry).into(),
        None => Error::new(ErrorCode::MALFORMED_MESSAGE)
            .with_message("The code after error: is not in the catalog"),
    }
}
