//! The programs' `--admin` address. `tests/clients/admin.test.mjs` has its page.

use crate::{
    client::{Answer, Endpoint},
    gateway::start,
    harness::{Process, echo_command, start_binary},
    scripted_upstream::Upstream,
};
use serde_json::{Value, json};

pub const ADMIN: [&str; 2] = ["--admin", "127.0.0.1:0"];
pub const HERE: &str = "Host: localhost:9\r\n";

pub async fn admin_of(process: &Process) -> Endpoint {
    let address = process.logged("admin page at http://").await;
    Endpoint { address: address.trim_end_matches('/').parse().unwrap(), tls: None }
}

pub async fn call(admin: &Endpoint, line: &str, headers: &str, body: &str) -> Answer {
    let mut client = admin.dial().await.unwrap();
    client
        .write(
            format!("{line} HTTP/1.1\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len())
                .as_bytes(),
        )
        .await;
    client.answer().await
}

pub async fn get(admin: &Endpoint, path: &str) -> Value {
    serde_json::from_slice(call(admin, &format!("GET {path}"), HERE, "").await.body.as_ref())
        .unwrap()
}

pub async fn post(admin: &Endpoint, action: &str, body: Value) -> Answer {
    call(admin, &format!("POST /api/{action}"), HERE, &body.to_string()).await
}

#[tokio::test]
async fn an_operator_sees_who_misbehaves_and_can_act() {
    let (process, server) =
        start_binary(echo_command(&[&ADMIN[..], &["--login", "any", "--metrics", "off"]].concat()));
    let (admin, name) = (admin_of(&process).await, "eve\nINFO forged");
    let (mut ada, mut eve) = (
        server.connect().await.logged_in("ada").await,
        server.connect().await.logged_in(name).await,
    );
    eve.send(b"\xff").await;
    eve.error(3005, "").await;
    // The echo server makes a user's id from a hash of the name.
    let user = get(&admin, "/api/status").await["most_refused"][0]["user"].clone();
    assert_eq!(call(&admin, "GET /metrics", HERE, "").await.status, 200);
    assert_eq!(server.http("GET /metrics", &[]).await.status, 404);

    assert_eq!(post(&admin, "ban", json!({ "user": user, "duration": "1h" })).await.status, 200);
    eve.fatal(3004, "", 4007).await;
    assert!(get(&admin, "/api/status").await["bans"][0]["seconds_left"].as_u64() > Some(3500));
    post(&admin, "unban", json!({ "user": user })).await;
    post(&admin, "unban", json!({ "user": name })).await;
    let mut eve = server.connect().await.logged_in(name).await;

    let id = get(&admin, "/api/connections").await[0]["id"].clone();
    post(&admin, "close", json!({ "id": id })).await;
    ada.fatal(9003, "", 4006).await;
    post(&admin, "start-maintenance", json!({ "duration": "5m" })).await;
    assert!(eve.fatal(9003, "", 4006).await.retry_after_ms > 290_000);
    assert_eq!(get(&admin, "/api/status").await["ready"], false);
    post(&admin, "end-maintenance", json!({})).await;
    server.connect().await.alive().await;
    process.logged("admin: ended maintenance").await;
    assert_eq!(process.log().matches("admin: ").count(), 6);
    assert!(!process.log().contains("\nINFO forged"));

    for (action, body, status) in [
        ("ban", json!({ "user": "a" }), 400),
        ("ban", json!({ "user": "a", "duration": "9years" }), 400),
        ("ban", json!({ "address": "127.0.0.1", "duration": "1m" }), 400),
        ("unban", json!({ "usr": "a" }), 400),
        ("close", json!({ "id": "0-1" }), 404),
        ("nothing", json!({}), 404),
    ] {
        assert_eq!(post(&admin, action, body).await.refusal(), (status, 3001));
    }
}

#[tokio::test]
async fn another_site_can_neither_read_nor_act() {
    let (process, server) = start_binary(echo_command(&ADMIN));
    let admin = admin_of(&process).await;
    for headers in [
        "Host: rebound.example:9\r\n",
        "Host: localhost.rebound.example\r\nOrigin: http://localhost.rebound.example\r\n",
        "Host: localhost:9\r\nOrigin: http://localhost:10\r\n",
        "Host: localhost:9\r\nOrigin: null\r\n",
        "Host: localhost:9\r\nSec-Fetch-Site: same-site\r\n",
    ] {
        for line in ["GET /api/status", "GET /metrics", "POST /api/start-maintenance"] {
            assert_eq!(call(&admin, line, headers, "").await.refusal(), (403, 2003), "{headers}");
        }
    }
    server.connect().await.alive().await;
}

#[tokio::test]
async fn a_token_is_needed_beyond_loopback_and_then_for_all_data() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let with_token = [&ADMIN[..], &["--admin-token-file", file.path().to_str().unwrap()]].concat();
    for (flags, cause) in
        [(&["--admin", "0.0.0.0:0"][..], "--admin-token-file"), (&with_token, "16 or more")]
    {
        let output = echo_command(flags).args(["--listen", "127.0.0.1:0"]).output().unwrap();
        assert!(
            !output.status.success() && String::from_utf8(output.stderr).unwrap().contains(cause)
        );
    }
    std::fs::write(&file, "secret-of-some-length\r\n").unwrap();
    let upstream = Upstream::start(401).await;
    let (process, _) =
        start(&upstream.endpoint, &[&with_token[..], &["--redeliver", "1h"]].concat());
    let admin = admin_of(&process).await;
    for token in ["", "Authorization: Bearer secret-of-some-lengt\r\n"] {
        assert_eq!(
            call(&admin, "GET /api/status", &format!("{HERE}{token}"), "").await.refusal(),
            (401, 1001)
        );
    }
    let answer = call(
        &admin,
        "GET /api/status",
        "Host: pi\r\nAuthorization: Bearer secret-of-some-length\r\n",
        "",
    )
    .await;
    let status: Value = serde_json::from_slice(answer.body.as_ref()).unwrap();
    assert!(status["upstream_up"].is_boolean() && status["kept_messages"] == 0.0);
    assert!(!process.log().contains("secret"));
}

#[tokio::test]
async fn each_route_takes_head_and_names_its_methods() {
    let (process, server) = start_binary(echo_command(&ADMIN));
    let admin = admin_of(&process).await;
    for path in ["/", "/metrics", "/api/status", "/api/connections", "/api/users"] {
        let mut client = admin.dial().await.unwrap();
        client
            .write(format!("HEAD {path} HTTP/1.1\r\n{HERE}Connection: close\r\n\r\n").as_bytes())
            .await;
        let answer = String::from_utf8(client.rest().await).unwrap();
        assert!(
            answer.starts_with("HTTP/1.1 200") && answer.ends_with("\r\n\r\n"),
            "{path}: {answer}"
        );
        let answer = call(&admin, &format!("DELETE {path}"), HERE, "").await;
        assert_eq!((answer.status, &*answer.headers["allow"]), (405, "GET, HEAD"), "{path}");
    }
    let answer = call(&admin, "GET /api/ban", HERE, "").await;
    assert_eq!((answer.status, &*answer.headers["allow"]), (405, "POST"));
    assert_eq!(server.http("POST /readyz", &[]).await.status, 405);
    assert!(
        call(&admin, "GET /api/status", "Host: example.org\r\n", "")
            .await
            .body
            .contains("--admin-token-file")
    );
}
