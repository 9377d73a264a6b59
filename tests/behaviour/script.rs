//! A handler that does what each message tells it to, and records what it saw.

use parking_lot::Mutex;
use sovereign_envelope::{
    Admission, ClientMessage, Connection, DisconnectReason, Error, ErrorCode, Handler, Session,
    proto,
};
use std::time::{Duration, SystemTime};
use tokio::time::sleep;

#[derive(Clone, Debug, PartialEq)]
pub enum Seen {
    Connect,
    Post(String),
    Disconnect(DisconnectReason),
}

#[derive(Default)]
pub struct Script(pub Mutex<Vec<Seen>>);

#[derive(Default)]
pub struct State {
    /// A command for `on_connect`.
    pub greeting: String,
    posts: usize,
}

pub fn notice(text: impl ToString) -> proto::PresenceNotify {
    proto::PresenceNotify { user_id: String::new(), status: text.to_string() }
}

/// A notice of about 1 KB that starts with its number.
pub fn numbered(number: usize) -> proto::PresenceNotify {
    notice(format!("{number:<1000}"))
}

impl Handler for Script {
    type State = State;

    async fn admit(&self, request: &Admission<'_>, state: &mut State) -> Result<(), Error> {
        match request.headers.get("x-script").map(|value| value.to_str().unwrap()) {
            Some("deny") => return Err(ErrorCode::NOT_ADMIN.into()),
            Some("panic") => panic!("secret detail"),
            Some("describe") => {
                state.greeting = format!("say:{} {}", request.address.unwrap(), request.uri)
            }
            _ => {}
        }
        Ok(())
    }

    async fn on_connect(&self, conn: &mut Connection<State>) -> Result<(), Error> {
        self.0.lock().push(Seen::Connect);
        let greeting = conn.state().greeting.clone();
        if greeting.is_empty() { Ok(()) } else { obey(conn, &greeting).await }
    }

    async fn on_message(
        &self,
        conn: &mut Connection<State>,
        message: ClientMessage,
    ) -> Result<(), Error> {
        match message {
            ClientMessage::AuthRequest(request) => log_in(conn, &request.username).await,
            ClientMessage::MessageSend(post) => {
                self.0.lock().push(Seen::Post(post.conversation_id.clone()));
                conn.state_mut().posts += 1;
                obey(conn, &post.conversation_id).await
            }
            _ => Ok(conn.reply(conn.raw_message())?),
        }
    }

    async fn on_disconnect(&self, _: &mut Connection<State>, reason: DisconnectReason) {
        tokio::task::yield_now().await;
        self.0.lock().push(Seen::Disconnect(reason));
    }
}

/// `username` is `USER/SESSION`, perhaps followed by `/OPTION`.
async fn log_in(conn: &mut Connection<State>, username: &str) -> Result<(), Error> {
    let parts: Vec<_> = username.split('/').collect();
    let session = match parts[..] {
        ["give-up"] => return Err(Error::new(ErrorCode::CHALLENGE_FAILED).give_up_login()),
        [command] => return obey(conn, command).await,
        [user, id, "slowly"] => {
            sleep(Duration::from_secs(2)).await;
            Session::new(user, id)
        }
        [user, id, "carelessly"] => {
            _ = conn.authenticate(Session::new(user, id)).await;
            return Ok(conn.reply(proto::AuthSuccess::default())?);
        }
        [user, id, "racing"] => {
            conn.authenticate(Session::new(user, id)).await?;
            conn.hub().send(conn.id(), notice("early")).await?;
            return Ok(conn.reply(proto::AuthSuccess::default())?);
        }
        [user, id, seconds] => Session::new(user, id)
            .expiring_at(SystemTime::now() + Duration::from_secs(seconds.parse().unwrap())),
        _ => Session::new(parts[0], parts[1]),
    };
    conn.authenticate(session).await?;
    Ok(conn.reply(proto::AuthSuccess::default())?)
}

/// Echoes unless the command answers otherwise.
async fn obey(conn: &mut Connection<State>, command: &str) -> Result<(), Error> {
    let (verb, argument) = command.split_once(':').unwrap_or((command, ""));
    let number = argument.parse::<usize>().unwrap_or(0);
    match verb {
        "panic" => panic!("secret detail"),
        "error" => return Err(ErrorCode::new(number as i32).into()),
        "offence" => return Err(Error::new(ErrorCode::RATE_LIMITED).counting_towards_ban()),
        "leak" => {
            return Err(Error::new(ErrorCode::new(number as i32)).with_message("secret detail"));
        }
        "verbose" => {
            return Err(Error::new(ErrorCode::GROUP_FULL)
                .with_message("é".repeat(99_999))
                .with_retry_after(Duration::MAX));
        }
        "say" => return Ok(conn.reply(notice(argument))?),
        "log" => {
            tracing::info!(id = conn.request_id(), of_type = conn.request_type(), "in the handler")
        }
        "count" => return Ok(conn.reply(notice(conn.state().posts))?),
        "id" => return Ok(conn.reply(notice(conn.id()))?),
        "grow" => return Ok(conn.reply(notice("x".repeat(number)))?),
        "sleep" => sleep(Duration::from_millis(number as u64)).await,
        // Moves the simulated clock within one poll, as a handler that blocks its thread does.
        "block" => {
            _ = futures::FutureExt::now_or_never(tokio::time::advance(Duration::from_millis(
                number as u64,
            )))
        }
        "backlog" => {
            for number in 0..number {
                assert!(conn.hub().send_waiting(conn.id(), numbered(number)).await?.is_queued());
            }
        }
        "spawn" => {
            let argument = argument.to_owned();
            return conn.spawn(async move {
                sleep(Duration::from_secs(1)).await;
                match &*argument {
                    "panic" => panic!("secret detail"),
                    "hang" => std::future::pending().await,
                    "fail" => Err(ErrorCode::GROUP_FULL.into()),
                    _ => Ok(notice("x".repeat(number))),
                }
            });
        }
        "slow-spawn" => {
            return conn.spawn(async move {
                sleep(Duration::from_secs(2)).await;
                Ok(notice("x".repeat(number)))
            });
        }
        "respond" => {
            _ = conn.responder().reply(notice("x".repeat(number)));
            return Ok(());
        }
        "later" => {
            let responder = conn.responder();
            tokio::spawn(async move {
                sleep(Duration::from_secs(20)).await;
                if number == 0 {
                    responder.reply(notice("late"))
                } else {
                    responder.fail(ErrorCode::new(number as i32))
                }
            });
            return Ok(());
        }
        _ => {}
    }
    Ok(conn.reply(conn.raw_message())?)
}
