//! `ws://` and `wss://` URLs.

use http::{HeaderValue, Uri, uri::PathAndQuery};
use std::{fmt, net::IpAddr, str::FromStr};
use tokio_rustls::rustls::pki_types::ServerName;

#[derive(Clone)]
pub(crate) struct Url {
    /// Without brackets.
    pub host: String,
    pub port: u16,
    /// Set for `wss`.
    pub tls_name: Option<ServerName<'static>>,
    /// The value of `Host`.
    pub authority: HeaderValue,
    pub target: PathAndQuery,
}

/// It does not quote the URL, whose query may hold a token.
#[derive(Debug, thiserror::Error)]
#[error("expected a URL such as ws://127.0.0.1:8081/ws or wss://relay.example/ws")]
pub(crate) struct BadUrl;

impl Url {
    /// True if the host is a place on the network, and not a name that a server would go by.
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only the gateway asks"))]
    pub(crate) fn is_by_address(&self) -> bool {
        self.host.parse::<IpAddr>().is_ok() || self.host.eq_ignore_ascii_case("localhost")
    }
}

impl FromStr for Url {
    type Err = BadUrl;

    fn from_str(text: &str) -> Result<Self, BadUrl> {
        let uri: Uri = text.trim().parse().map_err(|_| BadUrl)?;
        let authority = uri.authority().ok_or(BadUrl)?;
        let host = authority.host().trim_matches(['[', ']']).to_owned();
        // This refuses a user name, and a port that is out of range.
        let is_plain = authority.port().is_some() || authority.as_str() == authority.host();
        if host.is_empty() || authority.as_str().contains('@') || !is_plain {
            return Err(BadUrl);
        }
        let (default_port, tls_name) = match uri.scheme_str().map(str::to_lowercase).as_deref() {
            Some("ws") => (80, None),
            Some("wss") => (443, Some(host.clone().try_into().map_err(|_| BadUrl)?)),
            _ => return Err(BadUrl),
        };
        let target = match uri.query() {
            Some(query) => format!("{}?{query}", uri.path()),
            None => uri.path().to_owned(),
        };
        Ok(Self {
            host,
            port: authority.port_u16().unwrap_or(default_port),
            tls_name,
            authority: authority.as_str().parse().map_err(|_| BadUrl)?,
            target: target.parse().map_err(|_| BadUrl)?,
        })
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Url").field("authority", &self.authority).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_its_host_port_and_target() {
        for (text, host, port, target) in [
            ("ws://relay.example", "relay.example", 80, "/"),
            (" WSS://[::1]?a=b ", "::1", 443, "/?a=b"),
            ("ws://127.0.0.1:81/ws", "127.0.0.1", 81, "/ws"),
        ] {
            let url: Url = text.parse().unwrap();
            assert_eq!((&*url.host, url.port, url.target.as_str()), (host, port, target));
        }
        for text in ["relay:1", "http://relay", "ws://me@relay:1", "ws://relay:99999", "ws:///ws"] {
            assert!(text.parse::<Url>().is_err(), "{text}");
        }
    }
}
