//! The WebSocket error-handling layer for relays of Sovereign, a self-hosted encrypted messenger.
//!
//! Sovereign's clients send protobuf envelopes over a WebSocket to a server, which is called a relay.
//! This crate sits between the socket and the relay's logic. It answers bad, oversized or too-frequent
//! messages with the documented error while the connection lives on, and delivers fatal errors with
//! the right close code. Your [`Handler`] sees only checked, typed messages.
//!
//! ```no_run
//! use sovereign_envelope::{ClientMessage, Config, Connection, Error, ErrorCode, Handler, Server};
//!
//! struct Relay;
//!
//! impl Handler for Relay {
//!     type State = ();
//!
//!     async fn on_message(&self, conn: &mut Connection<()>, message: ClientMessage) -> Result<(), Error> {
//!         match message {
//!             ClientMessage::MessageSend(_) => Ok(conn.reply(conn.raw_message())?),
//!             _ => Err(ErrorCode::UNKNOWN_MESSAGE_TYPE.into()),
//!         }
//!     }
//! }
//!
//! #[tokio::main]
//! async fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     let config = Config::builder().login_required(false).build()?;
//!     let listener = tokio::net::TcpListener::bind("127.0.0.1:8080").await?;
//!     Server::new(config, Relay).serve(listener).await;
//!     Ok(())
//! }
//! ```
//!
//! **Start with the [guide]**, which goes from an empty crate to a tested relay.
//!
//! # The calls that most relays need
//!
//! | to | call |
//! |---|---|
//! | Start and stop | [`Config::builder`], [`ConfigBuilder::pace`], [`Server::new`], [`Server::serve`], [`Server::shutdown`] |
//! | Log in | [`Handler::on_message`], [`Session::new`], [`Connection::authenticate`], [`Connection::session`] |
//! | Answer | [`Connection::reply`], [`Connection::spawn`], [`Error::new`], [`Error::internal`] |
//! | Push | [`Connection::send_stream`], [`Connection::hub`], [`Hub::send_many`], [`Delivery::is_queued`] |
//! | Keep out | [`Hub::revoke_session`], [`Hub::disable_account`], [`Hub::ban`] |
//!
//! # Where to look further
//!
//! | to | see |
//! |---|---|
//! | Log clients in, and answer them | [`Handler`], [`Connection`], and the payloads in [`proto`] |
//! | Refuse a request | [`Error`], [`ErrorCode`], and [every code](guide::errors) |
//! | Push to other clients, revoke and ban | [`Hub`], and [clusters](guide::cluster) |
//! | Set the limits | [`ConfigBuilder`], and [what each one bounds](guide::reliability) |
//! | Listen, or join an HTTP server | [`Server`], and [operations](guide::operations) |
//! | Test a relay | [the guide](guide#testing-it) |
//! | Know what a client sees | [the wire contract](guide::protocol), and [how to react](guide::clients) |
//! | Write a proxy, which no relay needs to | [`Forwarder`], and [the gateway](guide::gateway) |
//!
//! # Features
//!
//! A relay sets `default-features = false`, and picks from these.
//!
//! | feature | adds |
//! |---|---|
//! | `client` | The `client` module for programs and tests, and `Server::client` |
//! | `tls` | `Tls` and `Listener::with_tls`, on rustls |
//! | `axum` | `IntoResponse` for [`Error`], and the peer's address from `ConnectInfo` |
//! | `serde` | A [`Config`] from a file |
//! | `metrics` | [Series](guide::operations#metrics) through the `metrics` crate |
//! | `nats` | `Hub::join_cluster`, for several nodes |
//! | `postgres` | `?` on a `tokio_postgres::Error` |
//! | `ums` | `UmsError`, for the errors of the user management service |
//! | `cli` (default) | The programs `sovereign-echo` and `sovereign-gateway` |
//! | `jemalloc` | Another allocator for them, whose build takes `make`. The library never picks one. |

#![cfg_attr(not(feature = "cli"), forbid(unsafe_code))]

// The rooms, lowest first. Each imports only from those before it, which `tests/behaviour/layout.rs` checks.
mod wire;

mod net;

mod config;

mod runtime;

mod protocol;

mod hub;

mod server;

#[cfg(feature = "client")]
pub mod client;

/// The logic of the two programs, for their `main`s and the simulation. It changes without notice.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod programs;

pub use bytes::Bytes;
pub use prost;
pub use wire::proto;

pub use config::{Config, ConfigBuilder, ConfigError, Rate};
#[cfg(feature = "nats")]
pub use hub::JoinError;
pub use hub::registry::{
    ConnectionInfo, Counts, Delivery, Presence, Recipient, Remote, SanctionInfo, Sanctioned,
};
pub use hub::{BanTarget, Hub, SanctionError};
#[cfg(feature = "client")]
pub use net::tls::TlsRoots;
#[cfg(feature = "tls")]
pub use net::tls::{Tls, TlsError};
pub use net::transport::tcp::tune_socket;
pub use server::connection::{
    Admission, Connection, Forwarder, Handler, Responder, Sending, StreamEnd,
};
pub use server::{Listener, Server, UpgradeService};
#[cfg(feature = "ums")]
pub use wire::error::UmsError;
pub use wire::error::{CloseCode, DisconnectReason, Error, ErrorCode, catalog};
pub use wire::ids::{ConnectionId, Session, SessionId, UserId};
pub use wire::message::{CheckedMessage, ClientMessage, RawMessage, SendError, ServerMessage};

/// The inner layers, for this project's fuzz targets and benches. They change without notice.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    #[cfg(feature = "client")]
    pub use crate::net::dial::{Answer, try_handshake};
    pub use crate::{
        hub::monitor::BeatsOnDemand,
        net::transport::{Arrival, Event, Fault, Limits, Role, Transport, Waste},
        protocol::{Incoming, PEEK_BYTES, Protocol, Verdict},
        wire::message::{Closing, Peek, ReplyTo, Request, encode, encode_error, text_field},
    };
}

// Its examples are tested only with the features that they use.
#[cfg(all(doc, any(not(doctest), all(feature = "axum", feature = "tls"))))]
pub mod guide;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
