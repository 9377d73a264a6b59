#![doc = include_str!("../README.md")]

// Each module imports only from those above it.
pub mod proto;

mod error;

mod ids;

mod message;

mod config;

mod telemetry;

mod clock;

mod memory;

mod buckets;

mod protocol;

mod transport;

mod context;

mod queue;

mod sanctions;

mod registry;

#[cfg_attr(not(feature = "nats"), path = "no_cluster.rs")]
mod cluster;

mod hub;

mod connection;

#[cfg(feature = "tls")]
mod tls;

#[cfg(feature = "client")]
pub mod client;

mod server;

pub use bytes::Bytes;
pub use prost;

pub use config::{Config, ConfigBuilder, ConfigError, Rate};
pub use connection::{Admission, Connection, Forwarder, Handler, Responder};
#[cfg(feature = "ums")]
pub use error::UmsError;
pub use error::{CloseCode, DisconnectReason, Error, ErrorCode, catalog};
#[cfg(feature = "nats")]
pub use hub::JoinError;
pub use hub::{BanTarget, Hub, SanctionError};
pub use ids::{ConnectionId, Session, SessionId, UserId};
pub use message::{CheckedMessage, ClientMessage, RawMessage, SendError, ServerMessage};
pub use registry::{Counts, Delivery, Presence, Recipient, Remote};
pub use server::{Listener, Server, UpgradeService, tune_socket};
#[cfg(feature = "client")]
pub use tls::TlsRoots;
#[cfg(feature = "tls")]
pub use tls::{Tls, TlsError};

/// The inner layers, for this project's fuzz targets and benches. They change without notice.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::{
        message::{Closing, Peek, ReplyTo, Request, encode, encode_error},
        protocol::{Incoming, PEEK_BYTES, Protocol, Verdict},
        transport::{Arrival, Event, Fault, Limits, Transport},
    };
}

#[cfg(all(doctest, feature = "axum", feature = "tls"))]
#[doc = include_str!("../docs/embedding.md")]
struct EmbeddingGuide;

#[cfg(all(doctest, feature = "nats"))]
#[doc = include_str!("../docs/cluster.md")]
struct ClusterGuide;
