//! The client that connects again by itself.

use crate::{
    harness::{Front, MS, Relay, SECOND, code, command, eventually, log_in},
    script::notice,
};
use sovereign_envelope::{
    Config,
    catalog::Retry,
    client::{ClientError, ClientOptions, Event, ReconnectingClient},
    proto::MessageSend,
};
use tokio::{net::TcpListener, time::Instant};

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
