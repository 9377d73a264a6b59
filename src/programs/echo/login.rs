//! A login to rehearse, which grants everything. A token names its user, so nothing is stored.

use crate::{Connection, Error, Session, wire::proto};
use std::hash::{DefaultHasher, Hash, Hasher};

const TOKEN_PREFIX: &str = "echo-token-";
/// A longer name is not repeated, so that the reply always fits an envelope of a usual size.
const MAX_NAME_BYTES: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LoginMode {
    /// Require none, and echo the auth messages like any other
    None,
    /// Require one, and grant every one
    Any,
}

struct Account {
    user_id: String,
    token: String,
}

/// `username` is a name, a token from an earlier login, or empty.
pub async fn log_in(conn: &mut Connection<()>, username: &str) -> Result<(), Error> {
    let Account { user_id, token } = authenticate(conn, username).await?;
    let is_name = (1..=MAX_NAME_BYTES).contains(&username.len()) && username != token;
    let name = if is_name { username.to_owned() } else { user_id.clone() };
    let success = proto::AuthSuccess {
        session_token: token,
        user_id,
        username: name.clone(),
        display_name: name,
    };
    Ok(conn.reply(success)?)
}

pub async fn register(conn: &mut Connection<()>, username: &str) -> Result<(), Error> {
    let Account { user_id, token } = authenticate(conn, username).await?;
    Ok(conn.reply(proto::AuthRegisterSuccess { user_id, session_token: token })?)
}

async fn authenticate(conn: &mut Connection<()>, username: &str) -> Result<Account, Error> {
    // A hash, because ids are logged and a username may be another server's token.
    let number = match number_in_token(username) {
        Some(number) => number,
        None if username.is_empty() => hash(conn.id()),
        None => hash(username),
    };
    let user_id = format!("user-{number:016x}");
    conn.authenticate(Session::new(&user_id, &user_id)).await?;
    Ok(Account { user_id, token: format!("{TOKEN_PREFIX}{number:016x}") })
}

fn number_in_token(text: &str) -> Option<u64> {
    u64::from_str_radix(text.strip_prefix(TOKEN_PREFIX)?, 16).ok()
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
