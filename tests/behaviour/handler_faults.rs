//! A handler that fails, hangs or dawdles harms only the request at hand.

use crate::{
    frames::*,
    harness::{Log, MS, Relay, SECOND, assert_took, no_login, unlimited},
    script::{Seen, notice},
};
use sovereign_envelope::{Config, DisconnectReason::*, ErrorCode, proto::MessageType};
use tokio::{
    io::AsyncWriteExt,
    time::{Instant, sleep},
};

#[tokio::test(start_paused = true)]
async fn a_panic_or_an_overdue_call_gives_9001_and_keeps_the_state() {
    let (log, _capturing) = Log::capture();
    let (mut client, start) = (Relay::new(no_login()).pipe(), Instant::now());
    for (command, code) in
        [("panic", 9001), ("sleep:11000", 9001), ("leak:9001", 9001), ("leak:9002", 9002)]
    {
        client.send(&post("r", command)).await;
        assert_eq!(
            client.error(code, "r").await.message,
            ErrorCode::new(code).entry().unwrap().message
        );
    }
    assert_took(start, 10 * SECOND);
    sleep(5 * SECOND).await;
    client.send(&post("r", "count")).await;
    assert_eq!(client.notice("r").await, "5");
    for cause in ["panicked", "did not finish in time", "secret detail", "connection{id="] {
        assert!(log.text().contains(cause), "{cause} is not in {}", log.text());
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_connect_hook_ends_the_connection() {
    let relay = Relay::new(no_login());
    for (greeting, code, close) in
        [("panic", 9001, 1011), ("sleep:11000", 9001, 1011), ("error:2004", 2004, 4005)]
    {
        let mut client = relay.pipe_with(None, greeting, 1024);
        client.send(&post("r", "c")).await;
        client.fatal(code, "", close).await;
    }
    assert_eq!((relay.endings().await.len(), relay.posts().len()), (3, 0));
}

#[tokio::test(start_paused = true)]
async fn pushes_heartbeats_and_revocation_go_on_beside_a_slow_call() {
    let relay = Relay::new(Config::builder());
    let (mut client, start) = (relay.pipe().logged_in("ada/s").await, Instant::now());
    client
        .write(&[binary(&post("slow", "sleep:9000")), binary(&post("never", "c"))].concat())
        .await;
    client.alive().await;
    relay.hub().send("ada", notice("push")).await.unwrap();
    assert_eq!(client.notice("").await, "push");
    relay.hub().revoke_session("s").await.unwrap();
    client.fatal(1005, "", 4004).await;
    assert_took(start, std::time::Duration::ZERO);
    assert_eq!(relay.endings().await, [SessionRevoked]);
    assert_took(start, 9 * SECOND);
    assert_eq!(relay.posts(), ["sleep:9000"]);
}

#[tokio::test(start_paused = true)]
async fn read_ahead_is_bounded() {
    let mut client = Relay::new(unlimited()).pipe();
    client.send(&post("slow", "sleep:9000")).await;
    client.patience = SECOND;
    let (message, mut taken) = (binary(&sized("m", 10_000)), 0);
    while client.try_write(&message).await.is_ok() {
        taken += message.len();
    }
    // The read-ahead, one read, and the pipe itself.
    assert!((256 << 10..(256 + 68 + 64) << 10).contains(&taken), "{taken}");
}

#[tokio::test(start_paused = true)]
async fn a_client_at_the_rate_gets_no_3004_and_keeps_its_order_however_slow_the_handler() {
    let relay = Relay::new(no_login().max_read_ahead_bytes(500).idle_timeout(5 * SECOND));
    let (mut client, mut writer) = relay.pipe_with(None, "", 1 << 20).split();
    let sender = async {
        for number in 0..900 {
            let command = if number % 200 == 0 { "sleep:8000" } else { "c" };
            writer.write_all(&binary(&post(&number.to_string(), command))).await.unwrap();
            sleep(34 * MS).await;
        }
    };
    let receiver = async {
        for number in 0..900 {
            client.echo(&number.to_string()).await;
        }
    };
    tokio::join!(sender, receiver);
}

#[tokio::test(start_paused = true)]
async fn time_in_a_blocking_handler_is_credited_but_no_more() {
    let mut client = Relay::new(no_login()).pipe();
    client.send(&post("slow", "block:2000")).await;
    client.echo("slow").await;
    for (pause, allowed) in [(0, 60..=70), (5, 10..=10)] {
        sleep(pause * SECOND).await;
        client.write(&binary(&post("m", "c")).repeat(100)).await;
        let mut echoed = 0;
        for _ in 0..100 {
            echoed += usize::from(client.envelope().await.r#type() == MessageType::MessageSend);
        }
        assert!(allowed.contains(&echoed), "{echoed}");
    }
}

#[tokio::test(start_paused = true)]
async fn messages_sent_before_the_client_left_are_still_handled() {
    let relay = Relay::new(no_login());
    let mut client = relay.pipe();
    client
        .write(
            &[
                binary(&post("a", "sleep:1000")),
                binary(&post("b", "last")),
                frame(FIN | CLOSE, b""),
            ]
            .concat(),
        )
        .await;
    assert_eq!(client.frame().await, (CLOSE, vec![]));
    drop(client);
    relay.endings().await;
    let posts = ["sleep:1000", "last"].map(|post| Seen::Post(post.into()));
    assert_eq!(
        relay.seen(),
        [&[Seen::Connect], &posts[..], &[Seen::Disconnect(ClientClosed(None))]].concat()
    );
}

#[tokio::test(start_paused = true)]
async fn another_task_can_answer_later() {
    let mut client = Relay::new(no_login()).pipe();
    for (id, command) in [("a", "later"), ("b", "later:4001"), ("c", "later:1005")] {
        client.send(&post(id, command)).await;
        client.alive().await;
        sleep(SECOND).await;
    }
    assert_eq!(client.notice("a").await, "late");
    client.error(4001, "b").await;
    client.fatal(1005, "c", 4004).await;
}

#[tokio::test(start_paused = true)]
async fn the_handlers_lines_and_error_lines_name_their_request() {
    let (log, _capturing) = Log::capture();
    let relay = Relay::new(Config::builder());
    let mut client = relay.pipe().logged_in("ada/s").await;
    let forged = format!("x\n INFO forged{}", "y".repeat(200));
    for (id, command) in
        [("one", "log"), ("two", "panic"), ("three", "later:4001"), (&forged, "error:4001")]
    {
        client.send(&post(id, command)).await;
        client.envelope().await;
    }
    let (text, connection) = (log.text(), relay.hub().connections_of("ada")[0].to_string());
    for (what, id) in
        [("in the handler", "one"), ("panicked", "two"), ("4001", "three"), ("4001", "x")]
    {
        let id = format!("request_id=\"{id}");
        let parts = [what, &id, "type=20", "user=\"ada\"", &connection];
        assert!(
            text.lines().any(|line| parts.iter().all(|part| line.contains(part))),
            "{parts:?} {text}"
        );
    }
    assert!(text.contains("id=\"one\" of_type=20"));
    assert!(text.lines().all(|line| line.starts_with("20") && !line.contains(&"y".repeat(100))));
}

#[tokio::test(start_paused = true)]
async fn a_spawned_request_is_answered_whatever_becomes_of_it() {
    let (log, _capturing) = Log::capture();
    let mut client = Relay::new(no_login()).pipe();
    for (command, code) in [("panic", 9001), ("hang", 9001), ("fail", 4005), ("70000", 3003)] {
        client.send(&post(command, &format!("spawn:{command}"))).await;
        client.send(&post("next", "c")).await;
        client.echo("next").await;
        client.error(code, command).await;
        assert!(log.text().contains(&format!("request_id=\"{command}\"")), "{}", log.text());
    }
    client.send(&post("r", "respond:70000")).await;
    client.error(3003, "r").await;
    client.alive().await;
}

#[tokio::test(start_paused = true)]
async fn spawned_requests_are_bounded_and_their_replies_wait_for_a_slow_reader() {
    let mut client = Relay::new(unlimited()).pipe();
    client.write(&binary(&post("r", "spawn:60000")).repeat(33)).await;
    client.error(3004, "r").await;
    for _ in 0..32 {
        client.notice("r").await;
        sleep(300 * MS).await;
    }
    client.send(&post("again", "spawn:1")).await;
    assert_eq!(client.notice("again").await, "x");
}

#[tokio::test(start_paused = true)]
async fn a_reply_to_a_client_that_has_gone_is_no_error() {
    let ((log, _capturing), relay) = (Log::capture(), Relay::new(no_login()));
    let mut client = relay.pipe();
    client.write(&binary(&post("r", "sleep:100")).repeat(3)).await;
    drop(client);
    tokio::time::sleep(SECOND).await;
    relay.endings().await;
    assert_eq!(relay.posts().len(), 3);
    assert!(!log.text().contains("ERROR"), "{}", log.text());
}

#[tokio::test(start_paused = true)]
async fn a_call_that_blocks_its_thread_gets_a_warning() {
    use futures::FutureExt;
    use sovereign_envelope::{ClientMessage, Connection, Error, Handler, Server};

    struct Blocking;
    impl Handler for Blocking {
        type State = ();

        async fn on_message(
            &self,
            conn: &mut Connection<()>,
            _: ClientMessage,
        ) -> Result<(), Error> {
            tokio::time::advance(2 * SECOND).now_or_never();
            Ok(conn.reply(conn.raw_message())?)
        }
    }
    let (log, _capturing) = Log::capture();
    let client = Server::new(no_login().build().unwrap(), Blocking).client().await.unwrap();
    client.request::<sovereign_envelope::RawMessage>(crate::harness::command("c")).await.unwrap();
    assert!(log.text().contains("blocked its thread for 2.0s"), "{}", log.text());
}
