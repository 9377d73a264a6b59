//! Clients that keep to the rules, and the admin who revokes their sessions.

use crate::{
    SECOND,
    client::Client,
    frames::{binary, post},
    server::REVOKE,
    weather::{Weather, fatal_code},
};
use prost::Message;
use std::sync::Arc;
use tokio::io::AsyncBufReadExt;
use tokio::time::{sleep, timeout};

const IN_FLIGHT: usize = 3;

pub async fn chat(weather: Arc<Weather>, slot: usize) {
    while let Some((mut client, session)) = weather.log_in().await {
        weather.sessions.lock().push_back(session.clone());
        let code = until_fatal(&weather, &mut client, slot).await;
        let was_revoked = weather.revoked.lock().remove(&session);
        if code == 9003 && weather.is_stopping() {
            client.closed(4006).await;
            return weather.count("polite: saw 9003 and 4006");
        }
        assert!(code == 1005 && was_revoked, "a polite client got {code}");
        client.closed(4004).await;
        weather.count("polite: revoked, and saw 1005 and 4004");
    }
}

/// Every request must get its own echo, once and in order, until a fatal error comes.
async fn until_fatal(weather: &Weather, client: &mut Client, slot: usize) -> i32 {
    for round in 0.. {
        let requests: Vec<_> =
            (0..IN_FLIGHT).map(|part| post(&format!("{slot}-{round}-{part}"), "chat")).collect();
        client
            .write(&requests.iter().flat_map(|request| binary(request)).collect::<Vec<_>>())
            .await;
        for request in requests {
            let reply = client.envelope().await;
            if let Some(code) = fatal_code(&reply) {
                return code;
            }
            assert_eq!(reply.encode_to_vec(), request);
            weather.count("polite: replies, each once and in order");
        }
        if timeout(2 * SECOND, client.stream.fill_buf()).await.is_ok() {
            break;
        }
    }
    fatal_code(&client.envelope().await).expect("only a fatal error comes unasked")
}

pub async fn revoke_sessions(weather: Arc<Weather>) {
    let (mut admin, _) = weather.log_in().await.unwrap();
    loop {
        sleep(SECOND / 25).await;
        let Some(session) = weather.sessions.lock().pop_front().filter(|_| !weather.is_stopping())
        else {
            return;
        };
        weather.revoked.lock().insert(session.clone());
        admin.send(&post("revoke", &format!("{REVOKE}{session}"))).await;
        let reply = admin.envelope().await;
        assert!(reply.r#type == 20 || weather.is_stopping(), "{reply:?}");
    }
}
