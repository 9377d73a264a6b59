//! Clients that keep to the rules, and the admin who revokes their sessions.

use crate::{
    SECOND,
    frames::{binary, sized},
    server::REVOKE,
    weather::{Weather, fatal_code},
};
use prost::Message;
use sovereign_envelope::{
    CloseCode, ErrorCode, RawMessage,
    client::{Client, ClientError, ClientOptions},
    proto::{AuthRequest, AuthSuccess, MessageSend},
};
use std::{sync::Arc, time::Duration};
use tokio::{
    io::AsyncWriteExt,
    time::{sleep, timeout},
};

/// How a client's messages reach the server: so many together, after such a silence.
#[derive(Clone, Copy)]
pub struct Uplink {
    messages: usize,
    silence: Duration,
    label: &'static str,
}

pub const STEADY: Uplink = Uplink {
    messages: 3,
    silence: Duration::from_secs(2),
    label: "polite: replies, each once and in order",
};
/// Ten a second, over a network that holds them back for 8 s.
pub const STALLING: Uplink = Uplink {
    messages: 80,
    silence: Duration::from_secs(8),
    label: "polite, stalling: replies, each once and in order",
};

pub async fn chat(weather: Arc<Weather>, uplink: Uplink) {
    while let Some((client, session)) = log_in(&weather).await {
        weather.sessions.lock().push_back(session.clone());
        let failure = until_failure(&weather, &client, uplink).await;
        let ClientError::Closed(closed) = &failure else {
            panic!("a polite client failed: {failure}")
        };
        match (failure.code(), closed.code()) {
            (Some(ErrorCode::SERVICE_UNAVAILABLE), Some(CloseCode::UNAVAILABLE))
                if weather.is_stopping() =>
            {
                return weather.count("polite: saw 9003 and 4006");
            }
            (Some(ErrorCode::SESSION_REVOKED), Some(CloseCode::SESSION_ENDED))
                if weather.revoked.lock().remove(&session) =>
            {
                weather.count("polite: revoked, and saw 1005 and 4004");
            }
            _ => panic!("a polite client was harmed: {failure}"),
        }
    }
}

/// Every request must get its own echo, once and in order, until the connection ends.
async fn until_failure(weather: &Weather, client: &Client, uplink: Uplink) -> ClientError {
    let mut round = 0;
    loop {
        round += 1;
        let requests = (0..uplink.messages).map(|part| post(format!("{round}-{part}")));
        for request in requests.clone() {
            // If the connection has ended, the next receive says how.
            _ = client.send(request).await;
        }
        for request in requests {
            match timeout(60 * SECOND, client.receive::<MessageSend>()).await.expect("a reply") {
                Ok(reply) => assert_eq!(reply, request),
                Err(failure) => return failure,
            }
            weather.count(uplink.label);
        }
        if let Ok(unasked) = timeout(uplink.silence, client.receive::<RawMessage>()).await {
            return unasked.expect_err("nothing comes unasked");
        }
    }
}

/// Asks for 300 kB at a time, and reads 60 kB a second. It is a raw client, to hold its reads back.
pub async fn read_slowly(weather: Arc<Weather>) {
    let Some(client) = weather.log_in().await else { return };
    let (mut reader, mut writer) = client.split();
    for round in 0.. {
        let requests: Vec<_> =
            (0..10).map(|part| sized(&format!("{round}-{part}"), 30_000)).collect();
        let wire: Vec<_> = requests.iter().flat_map(|request| binary(request)).collect();
        let read_replies = async {
            for request in &requests {
                sleep(SECOND / 2).await;
                let reply = reader.envelope().await;
                if fatal_code(&reply) == Some(9003) && weather.is_stopping() {
                    return false;
                }
                assert!(
                    reply.encode_to_vec() == *request,
                    "a slow reader got type {}",
                    reply.r#type
                );
                weather.count("polite, reading slowly: replies, each once and in order");
            }
            true
        };
        if let (_, false) = tokio::join!(writer.write_all(&wire), read_replies) {
            reader.closed(4006).await;
            return weather.count("polite: saw 9003 and 4006");
        }
    }
}

/// It ends before the shutdown, so every revoked session must see its revocation.
pub async fn revoke_sessions(weather: Arc<Weather>, time: Duration) {
    let start = std::time::Instant::now();
    let (admin, _) = log_in(&weather).await.unwrap();
    while start.elapsed() < time {
        sleep(SECOND / 25).await;
        let Some(session) = weather.sessions.lock().pop_front() else { continue };
        weather.revoked.lock().insert(session.clone());
        admin.request::<MessageSend>(post(format!("{REVOKE}{session}"))).await.unwrap();
    }
}

/// A new user's connection and name. Only the shutdown may refuse it.
async fn log_in(weather: &Weather) -> Option<(Client, String)> {
    let (name, url) = (weather.new_name(), format!("ws://{}/ws", weather.endpoint.address));
    let attempt = async {
        let client = ClientOptions::new().heartbeat(None).connect(&url).await?;
        client.request::<AuthSuccess>(AuthRequest { username: name.clone() }).await?;
        Ok::<_, ClientError>(client)
    };
    match attempt.await {
        Ok(client) => Some((client, name)),
        Err(_) if weather.is_stopping() => None,
        Err(failure) => panic!("a login failed: {failure}"),
    }
}

fn post(conversation_id: String) -> MessageSend {
    MessageSend { conversation_id, encrypted_payload: "hi".into(), ..Default::default() }
}
