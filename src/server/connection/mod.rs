//! The actor: one task that joins a connection's transport, protocol, handler and send queue.

mod actor;
mod driver;
mod forwarder;
mod guard;
mod handle;
mod handler;
mod parts;
mod permit;
mod responder;
mod spawn;
mod stream;

pub(crate) use actor::{refuse, spawn};
pub use forwarder::Forwarder;
pub(crate) use guard::{catching_panics, timed_out};
pub use handle::Connection;
pub use handler::{Admission, Handler};
pub use responder::Responder;
pub use stream::{Sending, StreamEnd};
