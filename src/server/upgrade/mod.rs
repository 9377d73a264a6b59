//! The HTTP side: from an accepted socket to one on which the WebSocket is open.

mod address;
pub(super) mod app;
pub(super) mod exchange;
mod handshake;
mod head_gate;
pub(super) mod listener;
pub(super) mod service;
mod slots;
pub(super) mod upgraded;
