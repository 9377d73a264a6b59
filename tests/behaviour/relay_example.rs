//! `examples/relay`, end to end.

#[path = "../../examples/relay/admin.rs"]
mod admin;
#[path = "../../examples/relay/handler.rs"]
mod handler;
#[path = "../../examples/relay/store.rs"]
mod store;

use crate::{
    client::{Client, Endpoint},
    frames::*,
    harness::unlimited,
};
use handler::Relay;
use prost::Message;
use sovereign_envelope::{
    Server,
    proto::{self, MessageType::*},
};
use store::Store;

const ADMIN: [(&str, &str); 1] = [("Authorization", "Bearer ada-token")];

/// `ada` is the admin, and each user's token is `NAME-token`.
async fn start() -> Endpoint {
    let store = Store::default();
    let names = ["ada", "bob", "eve"]
        .map(String::from)
        .into_iter()
        .chain((0..256).map(|number| format!("u{number}")));
    names.for_each(|name| store.issue_token(&name, &format!("{name}-token"), name == "ada"));
    let server =
        Server::new(unlimited().login_required(true).build().unwrap(), Relay(store.clone()));
    let tcp = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = Endpoint { address: tcp.local_addr().unwrap(), tls: None };
    tokio::spawn(async move { server.serve_app(tcp, admin::routes(&server, store)).await });
    endpoint
}

async fn user(server: &Endpoint, name: &str) -> Client {
    server.connect().await.logged_in(&format!("{name}-token")).await
}

fn create(members: impl IntoIterator<Item: ToString>) -> Vec<u8> {
    let member_ids = members.into_iter().map(|member| member.to_string()).collect();
    envelope(
        GroupCreate,
        "r",
        &proto::GroupCreate { title: "Tea".into(), member_ids }.encode_to_vec(),
    )
}

fn invite(group: &str, user: &str) -> Vec<u8> {
    envelope(
        GroupInvite,
        "r",
        &proto::GroupInvite { conversation_id: group.into(), user_id: user.into() }.encode_to_vec(),
    )
}

#[tokio::test]
async fn a_group_chats_and_each_mistake_gets_its_code() {
    let server = start().await;
    let (mut ada, mut bob, mut eve) =
        (user(&server, "ada").await, user(&server, "bob").await, user(&server, "eve").await);
    ada.send(&create(["bob"])).await;
    let group = ada.expect::<proto::GroupCreated>(GroupCreated, "r").await.conversation_id;
    assert_eq!(bob.expect::<proto::GroupCreated>(GroupCreated, "").await.members.len(), 2);

    bob.send(&post("r", &group)).await;
    let sent: proto::MessageReceive = bob.expect(MessageReceive, "r").await;
    assert_eq!(ada.expect::<proto::MessageReceive>(MessageReceive, "").await, sent);
    assert_eq!((&*sent.sender_id, &*sent.encrypted_payload), ("bob", &b"hi"[..]));

    for (who, request, code) in [
        (2, post("r", &group), 2002),
        (1, invite(&group, "eve"), 2001),
        (0, post("r", "nowhere"), 4001),
        (0, invite(&group, "bob"), 4002),
        (0, invite(&group, "nobody"), 8001),
        (0, create((0..256).map(|number| format!("u{number}"))), 4005),
        (0, post_with("r", &group, vec![0; 65_510]), 3003),
        (0, envelope(MlsCommit, "r", b""), 3002),
    ] {
        let client = &mut [&mut ada, &mut bob, &mut eve][who];
        client.send(&request).await;
        client.error(code, "r").await;
    }

    ada.send(&invite(&group, "eve")).await;
    for (client, id) in [(&mut ada, "r"), (&mut bob, ""), (&mut eve, "")] {
        assert_eq!(
            client.expect::<proto::GroupMemberAdded>(GroupMemberAdded, id).await.user_id,
            "eve"
        );
    }
    ada.send(&envelope(
        GroupLeave,
        "r",
        &proto::GroupLeave { conversation_id: group.clone() }.encode_to_vec(),
    ))
    .await;
    for (client, id) in [(&mut ada, "r"), (&mut bob, ""), (&mut eve, "")] {
        assert_eq!(
            client.expect::<proto::GroupMemberRemoved>(GroupMemberRemoved, id).await.user_id,
            "ada"
        );
    }
    bob.send(&invite(&group, "u1")).await;
    bob.expect::<proto::GroupMemberAdded>(GroupMemberAdded, "r").await;
    ada.alive().await;
}

#[tokio::test]
async fn the_third_wrong_token_ends_the_login() {
    let mut client = start().await.connect().await;
    for _ in 0..3 {
        client.send(&login("r", "guess")).await;
        client.auth_error(1001, "r").await;
    }
    client.closed(4002).await;
}

#[tokio::test]
async fn only_an_admin_revokes_and_disables() {
    let server = start().await;
    let (mut bob, mut eve) = (user(&server, "bob").await, user(&server, "eve").await);
    let revoke = "POST /admin/sessions/bob-1/revoke";
    assert_eq!(server.http(revoke, &[]).await.refusal(), (401, 1001));
    assert_eq!(
        server.http(revoke, &[("Authorization", "Bearer eve-token")]).await.refusal(),
        (403, 2003)
    );
    assert_eq!(
        server.http("POST /admin/users/nobody/disable", &ADMIN).await.refusal(),
        (404, 8001)
    );
    bob.alive().await;

    assert_eq!(server.http(revoke, &ADMIN).await.status, 204);
    bob.fatal(1005, "", 4004).await;
    assert_eq!(server.http("POST /admin/users/eve/disable", &ADMIN).await.status, 204);
    eve.fatal(2004, "", 4005).await;
    for (token, code, close) in [("bob-token", 1005, 4004), ("eve-token", 2004, 4005)] {
        let mut client = server.connect().await;
        client.send(&login("r", token)).await;
        client.auth_error(code, "r").await;
        client.closed(close).await;
    }
    assert_eq!(server.http("POST /admin/users/eve/enable", &ADMIN).await.status, 204);
    user(&server, "eve").await.alive().await;
}
