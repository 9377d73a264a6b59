//! Finding a person through the gateway's admin API, and banning them.

use crate::{
    admin::{ADMIN, admin_of, get, post},
    client::Endpoint,
    frames::*,
    gateway::start,
    harness::{Process, eventually},
    scripted_link::{KEEP, Link},
    scripted_upstream::Upstream,
};
use prost::Message;
use serde_json::{Value, json};
use sovereign_envelope::proto::{self, MessageType};

const EVE: &str = "5f0c1a52-7b1e-4c56-9d57-0e6a3f1b2c4d";

struct Site {
    upstream: Upstream,
    process: Process,
    gateway: Endpoint,
    admin: Endpoint,
}

impl Site {
    async fn start(flags: &[&str]) -> Self {
        let upstream = Upstream::start(401).await;
        let (process, gateway) = start(&upstream.endpoint, &[&ADMIN, &KEEP, flags].concat());
        Self { admin: admin_of(&process).await, upstream, process, gateway }
    }

    async fn stop(mut self) {
        self.process.signal("TERM");
        eventually("the exit", || self.process.child.try_wait().unwrap().is_some()).await;
    }

    /// The relay grants the login, whatever the gateway makes of that.
    async fn ask(&mut self, id: &str, name: &str) -> Link {
        let mut link = Link::begin_login(&mut self.upstream, &self.gateway, "secret-token").await;
        let success =
            proto::AuthSuccess { user_id: id.into(), username: name.into(), ..Default::default() };
        link.send_down(&envelope(MessageType::AuthSuccess, "in", &success.encode_to_vec())).await;
        link
    }

    async fn log_in(&mut self, id: &str, name: &str) -> Link {
        let mut link = self.ask(id, name).await;
        let _: proto::AuthSuccess = link.client.expect(MessageType::AuthSuccess, "in").await;
        link
    }

    async fn find(&self, text: &str) -> Value {
        get(&self.admin, &format!("/api/users?q={text}")).await
    }

    async fn act(&self, action: &str, body: Value) -> Value {
        let answer = post(&self.admin, action, body).await;
        assert_eq!(answer.status, 200, "{}", answer.body);
        serde_json::from_str(&answer.body).unwrap()
    }
}

fn registration(name: &str) -> Vec<u8> {
    let request = proto::AuthRegisterRequest { username: name.into(), ..Default::default() };
    envelope(MessageType::AuthRegisterRequest, "new", &request.encode_to_vec())
}

#[tokio::test]
async fn a_user_is_found_with_what_is_kept_and_what_went_wrong() {
    let mut site = Site::start(&["--log", "debug"]).await;
    let mut eve = site.log_in(EVE, "Éva B").await;
    eve.push("m1", 300).await;
    eve.reads(&["m1"]).await;
    eve.client.send(b"\xff").await;
    eve.client.error(3005, "").await;
    eve.send_down(&envelope(
        MessageType::Error,
        "r",
        &proto::Error { code: 4001, ..Default::default() }.encode_to_vec(),
    ))
    .await;
    eve.client.error(4001, "r").await;
    for text in ["%C3%A9va+b", "5F0C1A52", "127.0.0.1", ""] {
        assert_eq!(site.find(text).await[0]["user"], EVE, "{text}");
    }
    assert_eq!(site.find("secret").await, json!([]));
    let user = &site.find(EVE).await[0];
    assert_eq!(
        (&user["kept"]["count"], &user["kept"]["oldest"][0]["id"]),
        (&json!(1), &json!("m1"))
    );
    let errors: Vec<_> = user["errors"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| json!([it["code"], it["from"]]))
        .collect();
    assert_eq!(errors, [json!([4001, "relay"]), json!([3005, "gateway"])]);
    assert!(user["connections"][0]["bytes_out"].as_u64() > Some(300));

    site.act("close", json!({ "user": "Éva B" })).await;
    drop(eve);
    site.log_in(EVE, "").await.reads(&["m1"]).await;
    for line in ["logged in", "keeping a message", "redelivering"] {
        site.process.logged(line).await;
    }
    assert_eq!(site.act("discard", json!({ "user": "Éva B" })).await["messages"], 1);
    assert_eq!(site.find(EVE).await[0]["dropped"][0]["why"], "discarded");
    site.log_in(EVE, "").await.has_no_more().await;
    assert!(!site.process.log().contains("secret"));
}

#[tokio::test]
async fn a_backup_has_the_names_the_bans_and_the_messages() {
    let folder = tempfile::tempdir().unwrap();
    let [path, moved] =
        ["state.db", "moved.db"].map(|name| folder.path().join(name).to_str().unwrap().to_owned());
    let mut site = Site::start(&["--state-file", &path]).await;
    let mut eve = site.log_in(EVE, "eve").await;
    eve.push("m1", 10).await;
    eve.reads(&["m1"]).await;
    let answer =
        site.act("ban", json!({ "user": " Eve\n", "duration": "forever", "reason": "spam" })).await;
    assert_eq!(answer["matched"], json!([{ "user": EVE, "name": "eve" }]));
    std::fs::copy(site.act("backup", json!({})).await["path"].as_str().unwrap(), &moved).unwrap();
    drop(eve);
    site.stop().await;

    for path in [path, moved] {
        let mut site = Site::start(&["--state-file", &path]).await;
        let user = &site.find("eve").await[0];
        assert_eq!(
            json!([user["ban"]["until"], user["ban"]["reason"], user["kept"]["oldest"][0]["id"]]),
            json!([null, "spam", "m1"])
        );
        site.ask(EVE, "eve").await.client.auth_error(3004, "in").await;
        site.act("unban", json!({ "user": "eve" })).await;
        site.log_in(EVE, "eve").await.reads(&["m1"]).await;
    }
}

#[tokio::test]
async fn a_ban_that_matches_nobody_says_so_and_waits_for_its_person() {
    let mut site = Site::start(&[]).await;
    let answer = site.act("ban", json!({ "user": "eve", "duration": "7d" })).await;
    assert!(
        answer["matched"] == json!([]) && answer["message"].as_str().unwrap().contains("nobody")
    );
    site.ask(EVE, "eve").await.client.auth_error(3004, "in").await;
    site.act("unban", json!({ "user": EVE })).await;
    let _eve = site.log_in(EVE, "eve").await;

    // Taking another's id or name for one's own turns no ban on them.
    let _others = (site.log_in("2", EVE).await, site.log_in("3", "eve").await);
    assert_eq!(
        post(&site.admin, "ban", json!({ "user": "eve", "duration": "1h" })).await.status,
        400
    );
    assert_eq!(
        site.act("ban", json!({ "user": EVE, "duration": "1h" })).await["matched"][0]["user"],
        EVE
    );
    site.log_in("2", EVE).await;
}

#[tokio::test]
async fn a_registration_gives_its_name_unless_registration_is_closed() {
    let mut site = Site::start(&[]).await;
    let (client, relay) = site.upstream.link(&site.gateway).await;
    let mut link = Link { client, relay };
    link.client.send(&registration("newcomer")).await;
    link.relay.masked_frame().await;
    let success = proto::AuthRegisterSuccess { user_id: EVE.into(), ..Default::default() };
    link.send_down(&envelope(MessageType::AuthRegisterSuccess, "new", &success.encode_to_vec()))
        .await;
    let _: proto::AuthRegisterSuccess =
        link.client.expect(MessageType::AuthRegisterSuccess, "new").await;
    assert_eq!(site.find("newcomer").await[0]["user"], EVE);

    let mut site = Site::start(&["--registration", "closed"]).await;
    let (mut client, mut relay) = site.upstream.link(&site.gateway).await;
    for request in [registration("eve"), envelope(MessageType::AuthRegisterResponse, "new", b"")] {
        client.send(&request).await;
        client.auth_error(1003, "new").await;
    }
    client.send(&login("in", "ada")).await;
    assert_eq!(relay.masked_frame().await.1, login("in", "ada"));
}
