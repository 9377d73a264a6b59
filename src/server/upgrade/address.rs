//! Finds the client's address behind trusted proxies.

use crate::config::{Config, parse_address};
use http::{Extensions, HeaderMap, HeaderName};
use std::net::{IpAddr, SocketAddr};

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// Reads `X-Forwarded-For` from the right, and only while a trusted proxy vouches for the next entry.
pub(super) fn client_address(peer: SocketAddr, headers: &HeaderMap, config: &Config) -> IpAddr {
    let mut client = peer.ip().to_canonical();
    if !config.is_trusted_proxy(client) {
        return client;
    }
    let lines = headers.get_all(X_FORWARDED_FOR).into_iter();
    for hop in lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b',')).rev() {
        // What stands left of an empty or unreadable hop may be the client's own words.
        match str::from_utf8(hop).ok().and_then(parse_address) {
            Some(earlier) if config.is_trusted_proxy(earlier) => client = earlier,
            Some(earlier) => return earlier,
            None => break,
        }
    }
    client
}

/// Records the peer where [`peer`] and axum's extractor look for it.
pub(super) fn set_peer(extensions: &mut Extensions, peer: SocketAddr) {
    extensions.insert(peer);
    #[cfg(feature = "axum")]
    extensions.insert(axum::extract::ConnectInfo(peer));
}

pub(super) fn peer(extensions: &Extensions) -> Option<SocketAddr> {
    #[cfg(feature = "axum")]
    if let Some(axum::extract::ConnectInfo(peer)) = extensions.get() {
        return Some(*peer);
    }
    extensions.get().copied()
}
