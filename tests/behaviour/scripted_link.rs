//! A client of the gateway together with the upstream's end of its link, so that a test plays both.

use crate::{
    client::{Client, Endpoint},
    frames::*,
    scripted_upstream::Upstream,
};
use prost::Message;
use sovereign_envelope::proto::{self, MessageType};

pub const KEEP: [&str; 2] = ["--redeliver", "1h"];

pub struct Link {
    pub client: Client,
    pub relay: Client,
}

impl Link {
    pub async fn log_in(upstream: &mut Upstream, gateway: &Endpoint, user: &str) -> Self {
        let mut link = Self::ask(upstream, gateway, user).await;
        let _: proto::AuthSuccess = link.client.expect(MessageType::AuthSuccess, "in").await;
        link
    }

    /// The upstream grants the login, whatever the gateway makes of that.
    pub async fn ask(upstream: &mut Upstream, gateway: &Endpoint, user: &str) -> Self {
        let mut link = Self::begin_login(upstream, gateway, user).await;
        link.grant_login(user).await;
        link
    }

    pub async fn begin_login(upstream: &mut Upstream, gateway: &Endpoint, user: &str) -> Self {
        let (client, relay) = upstream.link(gateway).await;
        let mut link = Self { client, relay };
        link.client.send(&login("in", user)).await;
        link.relay.masked_frame().await;
        link
    }

    pub async fn grant_login(&mut self, user: &str) {
        let (user_id, session_token) = (user.into(), "secret-token".into());
        let success = proto::AuthSuccess { user_id, session_token, ..Default::default() };
        self.send_down(&envelope(MessageType::AuthSuccess, "in", &success.encode_to_vec())).await;
    }

    pub async fn send_down(&mut self, envelope: &[u8]) {
        let mut header = header(FIN | BINARY, envelope.len() as u64);
        header[1] &= 0x7f;
        self.relay.write(&[&header[..header.len() - 4], envelope].concat()).await;
    }

    pub async fn push(&mut self, id: &str, bytes: usize) {
        let (message_id, encrypted_payload) = (id.into(), vec![0; bytes].into());
        let push = proto::MessageReceive { message_id, encrypted_payload, ..Default::default() };
        self.send_down(&envelope(MessageType::MessageReceive, "", &push.encode_to_vec())).await;
    }

    pub async fn reads(&mut self, ids: &[&str]) {
        for id in ids {
            let push: proto::MessageReceive =
                self.client.expect(MessageType::MessageReceive, "").await;
            assert_eq!(push.message_id, *id);
        }
    }

    /// Returns when the ack has passed the gateway.
    pub async fn acknowledge(&mut self, id: &str) {
        let ack = proto::MessageAck { message_id: id.into() }.encode_to_vec();
        self.client.send(&envelope(MessageType::MessageAck, "", &ack)).await;
        while self.relay.masked_frame().await.0 != BINARY {}
    }

    /// Returns the ids of all pushes before one that is made now.
    pub async fn backlog(&mut self) -> Vec<String> {
        let (last, mut ids) = (format!("last {}", fastrand::u64(..)), Vec::new());
        self.push(&last, 0).await;
        loop {
            let push: proto::MessageReceive =
                self.client.expect(MessageType::MessageReceive, "").await;
            assert!(push.encrypted_payload.iter().all(|byte| *byte == 0), "it has been altered");
            if push.message_id == last {
                self.acknowledge(&last).await;
                return ids;
            }
            ids.push(push.message_id);
        }
    }

    pub async fn has_no_more(&mut self) {
        self.push("last", 0).await;
        self.reads(&["last"]).await;
    }
}

/// Answers the gateway's pings. Returns when it closes the socket.
pub async fn until_closed(relay: &mut Client) {
    loop {
        match relay.masked_frame().await {
            (PING, payload) => {
                relay.write(&[&[FIN | PONG, payload.len() as u8], &*payload].concat()).await;
            }
            (CLOSE, _) => return relay.write(&[FIN | CLOSE, 0]).await,
            _ => {}
        }
    }
}
