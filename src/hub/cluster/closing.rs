//! Closes a connection on another node.

use super::{
    Cluster,
    broker::{Broker, PATIENCE, Topic},
    incoming::answer,
    outgoing::ask,
    push::{NOBODY, QUEUED},
};
use crate::{
    hub::registry::Remote,
    wire::{
        error::{CloseCode, Error},
        ids::ConnectionId,
        proto,
    },
};
use futures::StreamExt;
use prost::Message;
use std::sync::Arc;
use tokio::time::timeout;

#[derive(prost::Message)]
struct Close {
    #[prost(uint64, tag = "1")]
    serial: u64,
    #[prost(message, required, tag = "2")]
    error: proto::Error,
    #[prost(uint32, tag = "3")]
    close_code: u32,
}

impl Cluster {
    pub(crate) async fn close(&self, id: ConnectionId, error: Error) -> Remote {
        let broker = &self.broker;
        if !broker.is_up() {
            return Remote::Unreachable;
        }
        let close_code = error.close_code().map_or(0, CloseCode::get).into();
        let close = Close { serial: id.serial, error: error.to_wire(), close_code };
        let answer = ask(broker, Topic::Close(id.node), close.encode_to_vec().into());
        match timeout(PATIENCE, answer).await {
            Ok(Ok(QUEUED)) => Remote::Queued,
            Ok(Ok(_)) => Remote::Nobody,
            Ok(Err(_)) | Err(_) => Remote::Unreachable,
        }
    }
}

pub(super) async fn serve(broker: Arc<Broker>) {
    let mut requests = broker.subscribe(Topic::Close(broker.node)).await;
    while let Some(request) = requests.next().await {
        let Ok(close) = Close::decode(request.payload) else { continue };
        let close_code = u16::try_from(close.close_code).ok().and_then(CloseCode::new);
        let error = Error::from_wire(close.error)
            .close_with(close_code.unwrap_or(CloseCode::CLOSED_BY_RELAY));
        let was_open =
            broker.registry.close(ConnectionId { node: broker.node, serial: close.serial }, error);
        answer(&broker, request.reply, if was_open { QUEUED } else { NOBODY }).await;
    }
}
