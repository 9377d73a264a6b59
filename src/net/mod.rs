//! Bytes on sockets: WebSocket frames, TLS, and the client's side of a handshake.

#[cfg(feature = "client")]
pub(crate) mod dial;
pub(crate) mod headers;
#[cfg(feature = "tls")]
pub(crate) mod tls;
pub(crate) mod transport;
