//! Closes a connection on another node.

use super::{
    Cluster,
    broker::{Broker, Unanswered},
    push::{NOBODY, QUEUED},
};
use crate::{
    error::{CloseCode, Error},
    ids::ConnectionId,
    proto,
    registry::Remote,
};
use async_nats::Request;
use futures_util::StreamExt;
use prost::Message;
use std::sync::Arc;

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
        let request = Request::new().payload(close.encode_to_vec().into());
        match broker.request(subject(broker, id.node), request).await {
            Ok(answer) if answer.payload == QUEUED => Remote::Queued,
            Ok(_) | Err(Unanswered::NobodyListens) => Remote::Nobody,
            Err(Unanswered::Failed) => Remote::Unreachable,
        }
    }
}

pub(super) async fn serve(broker: Arc<Broker>) {
    let mut requests = broker.subscribe(subject(&broker, broker.node)).await;
    while let Some(request) = requests.next().await {
        let Ok(close) = Close::decode(request.payload) else { continue };
        let close_code = u16::try_from(close.close_code).ok().and_then(CloseCode::new);
        let error = Error::from_wire(close.error)
            .close_with(close_code.unwrap_or(CloseCode::CLOSED_BY_RELAY));
        let was_open =
            broker.registry.close(ConnectionId { node: broker.node, serial: close.serial }, error);
        if let Some(inbox) = request.reply {
            broker.publish(inbox, if was_open { QUEUED } else { NOBODY }.into()).await;
        }
    }
}

/// Not the subject of pushes, where a node that does not know it would pass the error on and stay open.
fn subject(broker: &Broker, node: u64) -> String {
    format!("{}.close.{node:016x}", broker.prefix)
}
