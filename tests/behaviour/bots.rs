//! The client that connects again by itself.

use crate::{
    frames::envelope,
    harness::{Front, MS, Relay, SECOND, code, command, eventually, log_in},
    script::notice,
};
use futures::{SinkExt, StreamExt, future::join_all};
use prost::Message;
use sovereign_envelope::{
    Config, ServerMessage,
    catalog::Retry,
    client::{ClientError, ClientOptions, Event, ReconnectingClient},
    proto::{self, MessageSend, MessageType},
};
use tokio::{
    net::{TcpListener, TcpStream},
    time::{Instant, timeout},
};
use tokio_tungstenite::{WebSocketStream, tungstenite::protocol::CloseFrame};

fn bot(url: String, username: &'static str) -> ReconnectingClient {
    ClientOptions::new()
        .keep_connected(url, move |client| async move { log_in(&client, username).await })
}

#[tokio::test]
async fn it_outlives_a_restart_tells_of_the_gap_and_resends_nothing() {
    let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap().into_std().unwrap();
    let start = || {
        let relay = Relay::new(Config::builder().shutdown_timeout(100 * MS));
        let (server, tcp) =
            (relay.server.clone(), TcpListener::from_std(tcp.try_clone().unwrap()).unwrap());
        tokio::spawn(async move { server.serve(tcp).await });
        relay
    };
    let (old, bot) = (start(), bot(format!("ws://{}/ws", tcp.local_addr().unwrap()), "ada/s"));
    let stop = async {
        eventually("it is being handled", || old.posts().len() == 1).await;
        old.hub().send("ada", notice("before")).await.unwrap();
        old.server.shutdown().await;
    };
    let (cut_short, ()) = tokio::join!(bot.request::<MessageSend>(command("sleep:9000")), stop);
    assert!(cut_short.is_err());
    let (new, stopped) = (start(), Instant::now());
    assert!(
        matches!(bot.next_event().await, Ok(Event::Push(push)) if push == notice("before").into())
    );
    let Ok(Event::Gap(closed)) = bot.next_event().await else { panic!("no gap") };
    bot.request::<MessageSend>(command("c")).await.unwrap();
    assert!(stopped.elapsed() + SECOND > closed.retry_after().unwrap());
    assert_eq!(new.posts().len(), 1);
}

#[tokio::test]
async fn it_stops_when_only_its_user_can_help() {
    for expected in [4003, 4004, 4005] {
        let relay = Relay::new(Config::builder().max_connections_per_user(1));
        let url = relay.listen(Front::StandAlone).await.url();
        assert_eq!(code(bot(url.clone(), "error:1001").next_event().await), Some(1001));
        let bot = bot(url, "ada/s");
        bot.request::<MessageSend>(command("c")).await.unwrap();
        match expected {
            4003 => _ = relay.pipe().logged_in("ada/newer").await,
            4004 => relay.hub().revoke_session("s").await.unwrap(),
            _ => relay.hub().disable_account("ada").await.unwrap(),
        }
        for failure in
            [bot.next_event().await.unwrap_err(), bot.send(command("c")).await.unwrap_err()]
        {
            assert!(
                matches!(failure, ClientError::Closed(closed) if closed.code().unwrap().get() == expected)
            );
        }
    }
    assert_eq!(bot("no URL".into(), "").next_event().await.unwrap_err().retry(), Retry::Never);
}

fn push(number: usize) -> Vec<u8> {
    let push = proto::MessageReceive { message_id: number.to_string(), ..Default::default() };
    envelope(MessageType::MessageReceive, "", &push.encode_to_vec())
}

/// A relay that a test plays by hand.
struct ByHand(TcpListener);

struct Socket(WebSocketStream<TcpStream>);

impl ByHand {
    async fn new() -> (Self, String) {
        let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("ws://{}/ws", tcp.local_addr().unwrap());
        (Self(tcp), url)
    }

    async fn accept(&self) -> Socket {
        let (socket, _) =
            timeout(20 * SECOND, self.0.accept()).await.expect("it connects").unwrap();
        Socket(tokio_tungstenite::accept_async(socket).await.unwrap())
    }
}

impl Socket {
    async fn read(&mut self) -> proto::Envelope {
        let frame = timeout(20 * SECOND, self.0.next()).await.expect("it sends").unwrap().unwrap();
        proto::Envelope::decode(frame.into_data()).unwrap()
    }

    /// Answers the next request with this, behind so many pushes.
    async fn answer(&mut self, pushes: usize, reply: MessageType) {
        let id = self.read().await.request_id;
        self.push(0..pushes).await;
        self.0.send(envelope(reply, &id, b"").into()).await.unwrap();
    }

    async fn push(&mut self, numbers: impl IntoIterator<Item = usize>) {
        for number in numbers {
            self.0.send(push(number).into()).await.unwrap();
        }
    }

    async fn close(&mut self, code: u16) {
        self.0.close(Some(CloseFrame { code: code.into(), reason: "".into() })).await.unwrap();
    }
}

async fn gets_pushes(bot: &ReconnectingClient, numbers: impl IntoIterator<Item = usize>) {
    for number in numbers {
        let event = bot.next_event().await;
        assert!(
            matches!(&event, Ok(Event::Push(ServerMessage::MessageReceive(it))) if it.message_id == number.to_string()),
            "{event:?}"
        );
    }
}

#[tokio::test]
async fn it_reconnects_while_a_backlog_waits_and_its_acks_do_not() {
    for code in [4006, 1000, 1014] {
        let (relay, url) = ByHand::new().await;
        let (bot, mut socket) = (bot(url, "ada"), relay.accept().await);
        socket.answer(0, MessageType::AuthSuccess).await;
        socket.push(0..1500).await;
        socket.close(code).await;
        for number in 0..1500 {
            gets_pushes(&bot, [number]).await;
            bot.send(proto::MessageAck { message_id: number.to_string() }).await.unwrap();
        }
        assert!(matches!(bot.next_event().await, Ok(Event::Gap(_))));
        let mut socket = relay.accept().await;
        socket.answer(0, MessageType::AuthSuccess).await;
        assert_eq!(socket.read().await.r#type(), MessageType::MessageAck);
    }
}

#[tokio::test]
async fn pushes_during_a_login_are_given_out_whether_or_not_it_ends() {
    let (relay, url) = ByHand::new().await;
    let bot = ClientOptions::new().keep_connected(url, async |client| {
        client.request::<proto::AuthChallenge>(proto::AuthRequest::default()).await?;
        client.request::<proto::AuthSuccess>(proto::AuthResponse::default()).await
    });
    let mut socket = relay.accept().await;
    socket.answer(3, MessageType::AuthChallenge).await;
    socket.close(4006).await;
    gets_pushes(&bot, 0..3).await;
    assert!(matches!(bot.next_event().await, Ok(Event::Gap(_))));

    let mut socket = relay.accept().await;
    socket.answer(0, MessageType::AuthChallenge).await;
    socket.answer(1500, MessageType::AuthSuccess).await;
    bot.send(command("c")).await.unwrap();
    gets_pushes(&bot, 0..1500).await;
}

#[tokio::test]
async fn a_login_can_still_receive_what_it_has_asked_for() {
    let (relay, url) = ByHand::new().await;
    let bot = ClientOptions::new().keep_connected(url, async |client| {
        client.send(proto::AuthRequest::default()).await?;
        client.receive::<proto::AuthSuccess>().await
    });
    let mut socket = relay.accept().await;
    socket.answer(0, MessageType::AuthSuccess).await;
    bot.send(command("c")).await.unwrap();
    socket.push([7]).await;
    gets_pushes(&bot, [7]).await;
}

#[tokio::test]
async fn calls_keep_their_order_through_a_gap_and_a_rate_limit() {
    for (options, count) in [
        (ClientOptions::new(), 8),
        (ClientOptions::new().resend_after_3004(true), 40),
        (ClientOptions::new().reliable(true), 40),
    ] {
        let (relay, (ByHand(tcp), url)) = (Relay::new(Config::builder()), ByHand::new().await);
        let bot = options.keep_connected(url, async |client| log_in(&client, "ada/s").await);
        let names: Vec<_> = (0..count).map(|number| format!("c{number}")).collect();
        let calls = join_all(names.iter().map(|name| bot.request::<MessageSend>(command(name))));
        drop(tcp.accept().await);
        let outcomes = tokio::select! {
            outcomes = calls => outcomes,
            () = relay.server.serve(tcp) => unreachable!(),
        };
        assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
        let served: Vec<_> = outcomes.into_iter().map(|it| it.unwrap().conversation_id).collect();
        assert_eq!((relay.posts().len(), &served), (count, &names));
        assert_eq!(relay.posts(), names);
    }
}

#[tokio::test]
async fn a_server_that_cannot_be_reached_is_told_of() {
    let url = "ws://127.0.0.1:1/ws";
    let bot = ClientOptions::new().timeout(100 * MS).keep_connected(url, async |_| Ok(()));
    assert!(matches!(bot.next_event().await, Ok(Event::ConnectFailed(ClientError::Connect(_)))));
    assert!(matches!(bot.send(command("c")).await, Err(ClientError::Connect(_))));
}

#[tokio::test]
async fn a_reliable_client_acknowledges_what_is_handled_and_says_what_was_not_sent() {
    let (relay, url) = ByHand::new().await;
    let bot = ClientOptions::new().reliable(true).keep_connected(url, async |_| Ok(()));
    let mut socket = relay.accept().await;
    assert!(matches!(bot.next_event().await, Ok(Event::Connected)));
    socket.push([1, 1, 2]).await;
    gets_pushes(&bot, [1, 2]).await;
    assert_eq!(proto::MessageAck::decode(socket.read().await.payload).unwrap().message_id, "1");

    let relay = async {
        while socket.read().await.r#type() != MessageType::MlsCommit {}
        socket.answer(0, MessageType::Pong).await;
        assert_eq!(socket.read().await.r#type(), MessageType::MessageSend);
        socket.close(4005).await;
    };
    let (commit, first, second, ()) = tokio::join!(biased; bot.send(proto::MlsCommit::default()), bot.send(command("1")), bot.send(command("2")), relay);
    assert!(matches!(
        (commit, first, second),
        (Ok(()), Err(ClientError::Closed(_)), Err(ClientError::NotSent(_)))
    ));
}

#[tokio::test]
async fn dropping_it_sends_its_last_acks_and_a_close_frame() {
    let (relay, url) = ByHand::new().await;
    let bot = ClientOptions::new().keep_connected(url, async |_| Ok(()));
    let mut socket = relay.accept().await;
    bot.send(command("c")).await.unwrap();
    bot.send(proto::MessageAck::default()).await.unwrap();
    drop(bot);
    for expected in [MessageType::MessageSend, MessageType::MessageAck] {
        assert_eq!(socket.read().await.r#type(), expected);
    }
    assert!(socket.0.next().await.unwrap().unwrap().is_close());
}
