//! `examples/relay`, end to end.

#[path = "../../examples/relay/admin.rs"]
mod admin;
#[path = "../../examples/relay/handler.rs"]
mod handler;
#[path = "../../examples/relay/inbox.rs"]
mod inbox;
#[path = "../../examples/relay/store.rs"]
mod store;

use crate::{
    client::Endpoint,
    harness::{code, command, ending, log_in, unlimited},
};
use handler::Relay;
use sovereign_envelope::{CloseCode, RawMessage, Server, client::Client, proto};
use store::Store;

pub const ADMIN: [(&str, &str); 1] = [("Authorization", "Bearer ada-token")];

/// `ada` is the admin, and each user's token is `NAME-token`.
pub async fn start() -> Endpoint {
    let store = Store::default();
    let names = ["ada", "bob", "eve"]
        .map(String::from)
        .into_iter()
        .chain((0..256).map(|number| format!("u{number}")));
    for name in names {
        store.issue_token(&name, &format!("{name}-token"), name == "ada");
    }
    let server =
        Server::new(unlimited().login_required(true).build().unwrap(), Relay(store.clone()));
    let tcp = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = Endpoint { address: tcp.local_addr().unwrap(), tls: None };
    tokio::spawn(async move { server.serve_beside(tcp, admin::routes(&server, store)).await });
    endpoint
}

pub async fn user(server: &Endpoint, name: &str) -> Client {
    let client = server.client().await;
    log_in(&client, &format!("{name}-token")).await.unwrap();
    client
}

pub fn create(members: impl IntoIterator<Item: ToString>) -> proto::GroupCreate {
    let member_ids = members.into_iter().map(|member| member.to_string()).collect();
    proto::GroupCreate { title: "Tea".into(), member_ids }
}

fn invite(group: &str, user: &str) -> proto::GroupInvite {
    proto::GroupInvite { conversation_id: group.into(), user_id: user.into() }
}

#[tokio::test]
async fn a_group_chats_and_each_mistake_gets_its_code() {
    let server = start().await;
    let (ada, bob, eve) =
        (user(&server, "ada").await, user(&server, "bob").await, user(&server, "eve").await);
    let group = ada.request::<proto::GroupCreated>(create(["bob"])).await.unwrap().conversation_id;
    assert_eq!(bob.receive::<proto::GroupCreated>().await.unwrap().members.len(), 2);

    let sent: proto::MessageReceive = bob.request(command(&group)).await.unwrap();
    assert_eq!(ada.receive::<proto::MessageReceive>().await.unwrap(), sent);
    assert_eq!((&*sent.sender_id, &*sent.encrypted_payload), ("bob", &b"hi"[..]));

    let grows_too_large =
        proto::MessageSend { encrypted_payload: vec![0; 65_510].into(), ..command(&group) };
    for (client, request, expected) in [
        (&eve, RawMessage::from(command(&group)), 2002),
        (&bob, invite(&group, "eve").into(), 2001),
        (&ada, command("nowhere").into(), 4001),
        (&ada, invite(&group, "bob").into(), 4002),
        (&ada, invite(&group, "nobody").into(), 8001),
        (&ada, create((0..256).map(|number| format!("u{number}"))).into(), 4005),
        (&ada, grows_too_large.into(), 3003),
        (&ada, proto::MlsCommit::default().into(), 3002),
    ] {
        assert_eq!(code(client.request::<RawMessage>(request).await), Some(expected));
    }

    let added: proto::GroupMemberAdded = ada.request(invite(&group, "eve")).await.unwrap();
    let removed: proto::GroupMemberRemoved =
        ada.request(proto::GroupLeave { conversation_id: group.clone() }).await.unwrap();
    assert_eq!((&*added.user_id, &*removed.user_id), ("eve", "ada"));
    for member in [&bob, &eve] {
        assert_eq!(member.receive::<proto::GroupMemberAdded>().await.unwrap(), added);
        assert_eq!(member.receive::<proto::GroupMemberRemoved>().await.unwrap(), removed);
    }
    bob.request::<proto::GroupMemberAdded>(invite(&group, "u1")).await.unwrap();
    ada.request::<proto::Pong>(proto::Ping::default()).await.unwrap();
    ada.close().await;
    assert_eq!(ada.receive::<RawMessage>().await.ok(), None, "one who has left hears no more");
}

#[tokio::test]
async fn the_third_wrong_token_ends_the_login() {
    let client = start().await.client().await;
    for _ in 0..3 {
        assert_eq!(code(log_in(&client, "guess").await), Some(1001));
    }
    assert_eq!(client.closed().await.code(), Some(CloseCode::LOGIN_FAILED));
}

#[tokio::test]
async fn only_an_admin_revokes_and_disables() {
    let server = start().await;
    let (bob, eve) = (user(&server, "bob").await, user(&server, "eve").await);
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
    bob.request::<proto::Pong>(proto::Ping::default()).await.unwrap();

    assert_eq!(server.http(revoke, &ADMIN).await.status, 204);
    assert_eq!(server.http("POST /admin/users/eve/disable", &ADMIN).await.status, 204);
    for (open, token, error, close) in
        [(bob, "bob-token", 1005, 4004), (eve, "eve-token", 2004, 4005)]
    {
        let newer = server.client().await;
        assert_eq!(code(log_in(&newer, token).await), Some(error));
        assert_eq!(ending(&open).await, (Some(error), Some(close)));
        assert_eq!(ending(&newer).await, (Some(error), Some(close)));
    }
    assert_eq!(server.http("POST /admin/users/eve/enable", &ADMIN).await.status, 204);
    user(&server, "eve").await;
}

#[tokio::test]
async fn a_message_reaches_the_senders_other_device_and_waits_for_its_ack() {
    let server = start().await;
    let ada = user(&server, "ada").await;
    let group = ada.request::<proto::GroupCreated>(create(["bob"])).await.unwrap().conversation_id;
    let (tablet, mut sent) = (user(&server, "ada").await, Vec::new());
    for _ in 0..3 {
        sent.push(ada.request::<proto::MessageReceive>(command(&group)).await.unwrap());
        assert_eq!(tablet.receive::<proto::MessageReceive>().await.ok().as_ref(), sent.last());
    }
    for unacknowledged in [&sent[..], &sent[1..]] {
        let bob = user(&server, "bob").await;
        for message in unacknowledged {
            assert_eq!(bob.receive::<proto::MessageReceive>().await.unwrap(), *message);
        }
        bob.send(proto::MessageAck { message_id: sent[0].message_id.clone() }).await.unwrap();
        assert!(bob.request::<RawMessage>(command("nowhere")).await.is_err());
    }
}
