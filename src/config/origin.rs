//! Web origins, in the one spelling that browsers send.

use super::address::{parse_port, split_port};
use std::net::Ipv6Addr;

/// Lower case, without the scheme's default port, and with an IPv6 address in its shortest form.
pub(super) fn normalize(text: &str) -> Result<String, &'static str> {
    const NO_ORIGIN: &str = "is not of the form scheme://host[:port]";
    let text = text.trim().to_ascii_lowercase();
    if text == "null" {
        return Ok(text);
    }
    if !text.is_ascii() {
        return Err("must be written in punycode (xn--), as browsers send it");
    }
    let (scheme, authority) = text.split_once("://").ok_or(NO_ORIGIN)?;
    let (host, port) = split_port(authority).ok_or(NO_ORIGIN)?;
    if scheme.is_empty() || host.is_empty() || host.contains(['/', '*', ' ']) {
        return Err(NO_ORIGIN);
    }
    let host = match host.parse::<Ipv6Addr>() {
        Ok(address) => format!("[{address}]"),
        Err(_) => host.to_owned(),
    };
    let port = match port {
        None | Some("") => None,
        Some(port) => Some(parse_port(port).ok_or(NO_ORIGIN)?),
    };
    Ok(match (scheme, port) {
        (_, None) | ("http" | "ws", Some(80)) | ("https" | "wss", Some(443)) => {
            format!("{scheme}://{host}")
        }
        (_, Some(port)) => format!("{scheme}://{host}:{port}"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_origin_become_one() {
        for (text, origin) in [
            ("HTTPS://App.Example:443", "https://app.example"),
            ("https://app.example:", "https://app.example"),
            ("http://app.example:0080", "http://app.example"),
            ("http://app.example:443", "http://app.example:443"),
            ("http://[0:0::0001]:08080", "http://[::1]:8080"),
            ("capacitor://localhost", "capacitor://localhost"),
        ] {
            assert_eq!(normalize(text).as_deref(), Ok(origin));
        }
        for text in [
            "app.example",
            "https://*.example",
            "https://a:b",
            "https://a:443/",
            "https://bücher.example",
        ] {
            assert!(normalize(text).is_err(), "{text}");
        }
    }
}
