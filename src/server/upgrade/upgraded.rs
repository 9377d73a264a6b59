//! Finds the TCP socket inside an upgraded stream, so that it is the same on every way in.

use super::head_gate::HeadGate;
use crate::net::transport::{
    Socket, Upgraded,
    tcp::{OverTcp, TunedSocket},
};
use hyper_util::{rt::TokioIo, server::conn::auto};
use std::any::Any;
use tokio::net::TcpStream;

#[cfg(feature = "tls")]
type TlsStream = tokio_rustls::server::TlsStream<TcpStream>;

/// Sheds hyper's wrappers, which also saves work on every read and write.
pub(in crate::server) fn from_hyper(stream: hyper::upgrade::Upgraded) -> Upgraded {
    let found = unwrap_hyper::<TcpStream>(stream);
    #[cfg(feature = "tls")]
    let found = found.or_else(unwrap_hyper::<TlsStream>);
    found.unwrap_or_else(|unknown| Upgraded::new(TokioIo::new(unknown), &[]))
}

/// For a stream that the relay has upgraded itself.
pub(in crate::server) fn from_any<S: Socket>(stream: S) -> Upgraded {
    let mut slot = Some(stream);
    if let Some(tcp) = take_as::<TcpStream>(&mut slot) {
        return tuned(tcp, &[]);
    }
    #[cfg(feature = "tls")]
    if let Some(tls) = take_as::<TlsStream>(&mut slot) {
        return tuned(tls, &[]);
    }
    if let Some(wrapped) = take_as::<TokioIo<hyper::upgrade::Upgraded>>(&mut slot) {
        return from_hyper(wrapped.into_inner());
    }
    Upgraded::new(slot.expect("no other type has taken it"), &[])
}

fn tuned<S: OverTcp>(stream: S, early: &[u8]) -> Upgraded {
    Upgraded { buffers_bytes: S::BUFFERS_BYTES, ..Upgraded::new(TunedSocket::new(stream), early) }
}

fn take_as<T: 'static>(slot: &mut dyn Any) -> Option<T> {
    slot.downcast_mut::<Option<T>>()?.take()
}

fn unwrap_hyper<S: OverTcp>(
    stream: hyper::upgrade::Upgraded,
) -> Result<Upgraded, hyper::upgrade::Upgraded> {
    let stream = match stream.downcast::<TokioIo<HeadGate<S>>>() {
        Ok(parts) => return Ok(tuned(parts.io.into_inner().stream, &parts.read_buf)),
        Err(not_from_our_listener) => not_from_our_listener,
    };
    let (io, early) = match stream.downcast::<TokioIo<S>>() {
        Ok(parts) => (parts.io, parts.read_buf),
        // axum serves through hyper-util, which adds a wrapper of its own.
        Err(stream) => {
            let parts = auto::upgrade::downcast::<TokioIo<S>>(stream)?;
            (parts.io, parts.read_buf)
        }
    };
    Ok(tuned(io.into_inner(), &early))
}
