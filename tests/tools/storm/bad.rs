//! Clients that misbehave, each in one way, again and again.

use crate::{
    SECOND,
    client::upgrade_request,
    frames::{self, BINARY, FIN, binary},
    weather::{Weather, fatal_code},
};
use prost::Message;
use sovereign_envelope::proto;
use std::sync::{Arc, LazyLock};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::sleep,
};

static LARGE: LazyLock<Vec<u8>> = LazyLock::new(|| binary(&frames::sized("large", 60_000)));
static OVERSIZED: LazyLock<Vec<u8>> = LazyLock::new(|| binary(&frames::sized("over", 300_000)));

#[derive(Clone, Copy)]
pub enum Vice {
    Garbage,
    Oversize,
    Flood,
    HalfAHandshake,
    Reset,
    NeverRead,
    HalfAMessage,
}

pub async fn misbehave(weather: Arc<Weather>, vice: Vice) {
    while !weather.is_stopping() {
        let seen = match vice {
            Vice::Garbage => garbage(&weather).await,
            Vice::Oversize => oversize(&weather).await,
            Vice::Flood => flood(&weather).await,
            Vice::HalfAHandshake => half_a_handshake(&weather).await,
            Vice::Reset => reset(&weather).await,
            Vice::NeverRead => never_read(&weather).await,
            Vice::HalfAMessage => half_a_message(&weather).await,
        };
        if let Some(what) = seen {
            weather.count(what);
        }
    }
}

/// What the client saw, unless the shutdown came first.
type Seen = Option<&'static str>;

async fn garbage(weather: &Weather) -> Seen {
    let mut client = weather.log_in().await?;
    loop {
        sleep(SECOND / 5).await;
        client.send(b"\xff\xff").await;
        match fatal_code(&client.envelope().await) {
            None => {}
            Some(9003) if weather.is_stopping() => return None,
            Some(3005) => break,
            Some(code) => panic!("garbage got {code}"),
        }
    }
    client.closed(4007).await;
    Some("garbage: saw 3005 and 4007")
}

async fn oversize(weather: &Weather) -> Seen {
    let mut client = weather.log_in().await?;
    for _ in 0..3 {
        sleep(SECOND).await;
        client.write(&OVERSIZED).await;
        let reply = client.envelope().await;
        if fatal_code(&reply).is_some() && weather.is_stopping() {
            return None;
        }
        assert_eq!(
            (proto::Error::decode(reply.payload).unwrap().code, &*reply.request_id),
            (3003, "over")
        );
    }
    client.write(&frames::header(FIN | BINARY, 1 << 40)).await;
    weather.ending(&mut client, &[(Some(3003), 1009)]).await?;
    Some("oversize: saw 3003s and 1009")
}

async fn flood(weather: &Weather) -> Seen {
    let mut client = weather.log_in().await?;
    sleep(2 * SECOND).await;
    client.write(&binary(&frames::post("flood", "chat")).repeat(1000)).await;
    // While memory is short few messages may wait for their tokens, and the rest stay in the socket.
    match weather.ending(&mut client, &[(Some(3004), 4007), (None, 1001)]).await? {
        4007 => Some("flood: saw 3004s and 4007"),
        _ => Some("flood: slowed to the rate, and then saw 1001"),
    }
}

async fn never_read(weather: &Weather) -> Seen {
    let mut client = weather.log_in().await?;
    while client.try_write(&LARGE).await.is_ok() {
        sleep(SECOND / 10).await;
    }
    (!weather.is_stopping()).then_some("never reading: dropped")
}

async fn half_a_handshake(weather: &Weather) -> Seen {
    let mut client = weather.endpoint.dial().await.ok()?;
    client.try_write(&upgrade_request("GET /ws", &[]).as_bytes()[..40]).await.ok()?;
    let end = tokio::time::timeout(30 * SECOND, client.stream.read_u8()).await;
    assert!(end.expect("the server hangs up").is_err());
    (!weather.is_stopping()).then_some("half a handshake: dropped")
}

async fn half_a_message(weather: &Weather) -> Seen {
    let mut client = weather.log_in().await?;
    client.try_write(&LARGE[..59_000]).await.ok()?;
    match weather.ending(&mut client, &[(None, 1001), (None, 1008)]).await? {
        1001 => Some("half a message: saw 1001"),
        _ => Some("half a message: saw 1008"),
    }
}

async fn reset(weather: &Weather) -> Seen {
    let mut socket = TcpStream::connect(weather.endpoint.address).await.ok()?;
    socket.set_zero_linger().unwrap();
    let opening =
        [upgrade_request("GET /ws", &[]).into_bytes(), binary(&frames::heartbeat("unread"))];
    socket.write_all(&opening.concat()).await.ok()?;
    sleep(SECOND).await;
    socket.write_all(&LARGE[..5_000]).await.ok()?;
    Some("reset: sent")
}
