//! Errors and closes on demand, so that a client's author can see how each is handled.

use crate::{
    CloseCode, Connection, DisconnectReason, Error, ErrorCode,
    catalog::{ENTRIES, Entry},
    wire::message::Closing,
};
use std::time::Duration;

pub(super) const ERROR: &str = "error:";
pub(super) const CLOSE: &str = "close:";
/// No catalog has it.
const UNKNOWN_CODE: ErrorCode = ErrorCode::new(9999);
/// What a WebSocket library reports when the connection ends without a Close frame.
const CUT: u16 = 1006;

/// Carries out a text of the form `error:<code>` or `close:<code>`. Returns whether it has closed the connection.
pub(super) fn rehearse(conn: &Connection<()>, text: &str) -> Result<bool, Error> {
    if let Some(code) = text.strip_prefix(ERROR) {
        return Err(error(code));
    }
    let Some(number) = text.strip_prefix(CLOSE) else { return Ok(false) };
    match number.parse().map(|number| (number, CloseCode::new(number))) {
        Ok((CUT, _)) => {
            _ = conn.forwarder().shared.close(Closing::silent(DisconnectReason::ConnectionLost))
        }
        Ok((_, Some(code))) => {
            let cause = ENTRIES.iter().find(|entry| entry.close_code == Some(code));
            conn.forwarder().close(code, cause.map(|entry| (*entry).into()));
        }
        _ => {
            return Err(malformed(
                "After close: comes 1000 to 1003, 1006 to 1014, or 3000 to 4999",
            ));
        }
    }
    Ok(true)
}

fn error(code: &str) -> Error {
    match Entry::find(code).or_else(|| ErrorCode::new(code.parse().ok()?).entry()) {
        Some(entry) if entry.code == ErrorCode::RATE_LIMITED => {
            Error::from(*entry).with_retry_after(Duration::from_secs(1))
        }
        Some(entry) => (*entry).into(),
        None if code == "unknown" => {
            Error::new(UNKNOWN_CODE).with_message("An error that no catalog has")
        }
        None => malformed("The code after error: is not in the catalog"),
    }
}

fn malformed(why: &'static str) -> Error {
    Error::new(ErrorCode::MALFORMED_MESSAGE).with_message(why)
}
