//! The listening sockets.

use crate::programs::Failure;
use std::io;
use tokio::net::{TcpListener, TcpSocket, lookup_host};

/// Room for the reconnects that follow a restart.
const BACKLOG: u32 = 4096;

pub(super) async fn bind(address: &str) -> Result<TcpListener, Failure> {
    let listener = reserve(address).await.and_then(|socket| socket.listen(BACKLOG));
    Ok(listener.map_err(|why| format!("cannot listen on {}: {why}", address.escape_debug()))?)
}

/// A socket that has the address, and takes no connections yet.
pub(super) async fn reserve(address: &str) -> io::Result<TcpSocket> {
    let address = lookup_host(address).await?.next().ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // On Windows this option would let two servers share the port.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    Ok(socket)
}
