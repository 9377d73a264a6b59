//! Finds the client's address behind trusted proxies.

use super::handshake::list;
use crate::config::Config;
use http::{Extensions, HeaderName, request::Parts};
use std::net::{IpAddr, SocketAddr};

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// Reads `X-Forwarded-For` from the right, and only while a trusted proxy vouches for the next entry.
pub(super) fn client_address(request: &Parts, config: &Config) -> Option<IpAddr> {
    let mut client = peer(&request.extensions)?.ip().to_canonical();
    let mut hops = list(&request.headers, X_FORWARDED_FOR).rev().map(parse_hop);
    while config.is_trusted_proxy(client)
        && let Some(Some(earlier)) = hops.next()
    {
        client = earlier.to_canonical();
    }
    Some(client)
}

/// Records the peer where [`client_address`] and axum's extractor look for it.
pub(super) fn set_peer(extensions: &mut Extensions, peer: SocketAddr) {
    extensions.insert(peer);
    #[cfg(feature = "axum")]
    extensions.insert(axum::extract::ConnectInfo(peer));
}

fn peer(extensions: &Extensions) -> Option<SocketAddr> {
    #[cfg(feature = "axum")]
    if let Some(axum::extract::ConnectInfo(peer)) = extensions.get() {
        return Some(*peer);
    }
    extensions.get().copied()
}

/// Some proxies add the port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?;
    hop.parse().or_else(|_| hop.parse().map(|with_port: SocketAddr| with_port.ip())).ok()
}
