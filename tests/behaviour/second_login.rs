//! A connection that logs in as another user gets nothing more of what was meant for the first.

use crate::{
    client::Client,
    frames::{login, post},
    harness::{MS, SECOND},
    script::numbered,
};
use futures::{StreamExt, stream};
use sovereign_envelope::{
    ClientMessage, Config, Connection, Error, ErrorCode, Handler, Server, Session,
    proto::{self, MessageType},
};
use tokio::time::{sleep, timeout};

/// A message's conversation names the way in which its user is sent something later.
struct Later;

impl Handler for Later {
    type State = ();

    async fn on_message(
        &self,
        conn: &mut Connection<()>,
        message: ClientMessage,
    ) -> Result<(), Error> {
        let way = match message {
            ClientMessage::MessageSend(post) => post.conversation_id,
            ClientMessage::AuthRequest(proto::AuthRequest { username }) => {
                let responder = conn.responder();
                conn.authenticate(Session::new(username, "s")).await?;
                return Ok(responder.reply(proto::AuthSuccess::default())?);
            }
            _ => unreachable!("no test sends it"),
        };
        let (hub, user) = (conn.hub().clone(), conn.session().unwrap().user.clone());
        let rows = stream::iter(0..200).map(|number| Ok(numbered(number)));
        let late = async |outcome| {
            sleep(SECOND).await;
            outcome
        };
        match &*way {
            "stream" => _ = conn.send_stream(rows)?,
            "failing stream" => {
                _ = conn.send_stream(stream::once(late(Err(ErrorCode::GROUP_FULL.into()))))?
            }
            "spawn" => conn.spawn(late(Ok(numbered(0))))?,
            "fatal spawn" => conn.spawn(late(Err(ErrorCode::SESSION_REVOKED.into())))?,
            _ => {
                for number in 0..1000 {
                    let (hub, user) = (hub.clone(), user.clone());
                    tokio::spawn(async move { hub.send_waiting(user, numbered(number)).await });
                }
            }
        }
        Ok(())
    }
}

/// What comes before the second login's answer, and what comes after it: the code of each error, or 0.
async fn around_login(way: &str, second_user: &str) -> (usize, Vec<i32>) {
    let (server, (ours, theirs)) = (Server::new(Config::default(), Later), tokio::io::duplex(4096));
    tokio::spawn(async move { server.serve_upgraded(theirs, None, ()).await });
    let mut client = Client::new(ours).logged_in("ada").await;
    client.send(&post("r", way)).await;
    sleep(MS).await;
    client.send(&login("again", second_user)).await;
    sleep(MS).await;
    let (mut before, mut after) = (0, Vec::new());
    while client.envelope().await.r#type() != MessageType::AuthSuccess {
        before += 1;
    }
    while let Ok((_, error)) = timeout(20 * SECOND, client.outcome()).await {
        after.push(error.map_or(0, |error| error.code));
    }
    client.alive().await;
    (before, after)
}

#[tokio::test(start_paused = true)]
async fn nothing_that_was_meant_for_the_first_user_follows_the_second_ones_login() {
    for way in ["stream", "failing stream", "send_waiting"] {
        assert_eq!(around_login(way, "bob").await.1, [0; 0], "{way}");
    }
    for way in ["spawn", "fatal spawn"] {
        assert_eq!(around_login(way, "bob").await.1, [9001], "{way}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_login_of_the_same_user_ends_nothing() {
    for (way, count) in [("stream", 200), ("send_waiting", 1000), ("spawn", 1)] {
        let (before, after) = around_login(way, "ada").await;
        assert_eq!((before + after.len(), after.iter().sum()), (count, 0), "{way}");
    }
}
