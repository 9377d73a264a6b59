//! A handler that acts on a number in each message, and checks what reaches it.
//!
//! libFuzzer aborts on any panic, so these assertions count although the actor would catch them.

use crate::{BURST, PACE, RATE};
use sovereign_envelope::{
    ClientMessage, Connection, DisconnectReason, Error, ErrorCode, Handler, RawMessage, Session,
    catalog::ENTRIES, proto,
};
use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};
use tokio::time::{Instant, sleep};

pub const USER: &str = "user";
pub const SESSION: &str = "session";

#[derive(Clone)]
pub struct Relay(pub Arc<Witness>);

pub struct Witness {
    opened: Instant,
    /// How many posts have reached the handler.
    posts: AtomicU32,
    logged_in: AtomicBool,
    halted: AtomicBool,
    pace_is_waived: AtomicBool,
    may_have_left: AtomicBool,
    ending: OnceLock<DisconnectReason>,
}

impl Witness {
    pub fn is_logged_in(&self) -> bool {
        self.logged_in.load(Relaxed)
    }

    /// Something fatal has happened.
    pub fn halt(&self) {
        self.halted.store(true, Relaxed);
    }

    /// The client has done something that can end the connection from its side.
    pub fn may_leave(&self) {
        self.may_have_left.store(true, Relaxed);
    }

    /// A shutdown's error comes after all accepted work, unless the client has ended the connection first.
    pub fn saw_fatal_error(&self) {
        if !(self.pace_is_waived.load(Relaxed) && self.may_have_left.load(Relaxed)) {
            self.halt();
        }
    }

    /// A shutdown or maintenance has begun, and what waits for a token goes on at once.
    pub fn waive_pace(&self) {
        self.pace_is_waived.store(true, Relaxed);
    }

    pub fn check_ending(&self, reason: DisconnectReason) {
        assert_eq!(self.ending.get(), Some(&reason));
    }
}

impl Handler for Relay {
    type State = ();

    async fn on_message(
        &self,
        conn: &mut Connection<()>,
        message: ClientMessage,
    ) -> Result<(), Error> {
        use ClientMessage::{AuthRegisterRequest, AuthRegisterResponse, AuthRequest, AuthResponse};
        assert!(!self.0.halted.load(Relaxed), "a message after a fatal error");
        assert!(self.0.ending.get().is_none(), "a message after the disconnect hook");
        let is_auth = matches!(
            message,
            AuthRequest(_) | AuthResponse(_) | AuthRegisterRequest(_) | AuthRegisterResponse(_)
        );
        assert!(is_auth || self.0.is_logged_in(), "a message before the login");
        let outcome = match message {
            AuthRequest(login) => self.log_in(conn, login.username.parse().unwrap_or(0)).await,
            ClientMessage::MessageSend(post) => {
                let waived =
                    if self.0.pace_is_waived.load(Relaxed) { PACE } else { Duration::ZERO };
                let allowed = BURST + ((self.0.opened.elapsed() + waived) * RATE).as_secs() as u32;
                assert!(self.0.posts.fetch_add(1, Relaxed) < allowed, "more than the rate");
                act(conn, post.conversation_id.parse().unwrap_or(0)).await
            }
            _ => Ok(()),
        };
        if outcome.as_ref().is_err_and(|error| error.close_code().is_some()) {
            self.0.halt();
        }
        outcome
    }

    async fn on_disconnect(&self, _: &mut Connection<()>, reason: DisconnectReason) {
        self.0.ending.set(reason).expect("one disconnect");
    }
}

impl Relay {
    pub fn new() -> Self {
        let (posts, logged_in, halted, pace_is_waived, may_have_left, ending) = Default::default();
        Self(Arc::new(Witness {
            opened: Instant::now(),
            posts,
            logged_in,
            halted,
            pace_is_waived,
            may_have_left,
            ending,
        }))
    }

    async fn log_in(&self, conn: &mut Connection<()>, how: u32) -> Result<(), Error> {
        let mut session = Session::new(USER, SESSION);
        match how % 8 {
            1 => return Err(ErrorCode::INVALID_CREDENTIAL.into()),
            2 => return Err(Error::new(ErrorCode::CHALLENGE_FAILED).give_up_login()),
            3 => sleep(Duration::from_millis(100) * how).await,
            // Off the steps' grid of time, so that the real clock's drift changes no order.
            4 => session = session.expiring_at(SystemTime::now() + Duration::from_millis(20_250)),
            _ => {}
        }
        conn.authenticate(session).await?;
        self.0.logged_in.store(true, Relaxed);
        Ok(conn.reply(proto::AuthSuccess::default())?)
    }
}

async fn act(conn: &mut Connection<()>, number: u32) -> Result<(), Error> {
    let amount = number / 8;
    match number % 8 {
        1 => return Err(ENTRIES[amount as usize].into()),
        2 => sleep(Duration::from_millis(500) * amount).await,
        3 => {
            for _ in 0..amount {
                conn.hub().send_waiting(conn.id(), RawMessage::new(21, vec![0; 200])).await?;
            }
        }
        4 => {
            let (responder, echo) = (conn.responder(), conn.raw_message());
            tokio::spawn(async move {
                sleep(Duration::from_millis(100) * amount).await;
                match amount % 2 {
                    0 => responder.reply(echo),
                    _ => responder.fail(ENTRIES[amount as usize]),
                }
            });
            return Ok(());
        }
        5 => return Ok(conn.reply(RawMessage::new(21, vec![0; amount as usize * 10]))?),
        _ => {}
    }
    Ok(conn.reply(conn.raw_message())?)
}
