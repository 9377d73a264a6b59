//! Addresses and blocks, in the spellings of people and of proxies.

use ipnet::{IpNet, Ipv4Net};
use std::net::IpAddr;

/// An address, perhaps in quotes or brackets, or with a port or a zone. IPv4 within IPv6 comes out as IPv4.
pub(crate) fn parse_address(text: &str) -> Option<IpAddr> {
    let text = text.trim();
    let text = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(text);
    let (host, port) = split_port(text)?;
    if port.is_some_and(|port| parse_port(port).is_none()) {
        return None;
    }
    let without_zone = match host.split_once('%') {
        Some((address, _)) if address.contains(':') => address,
        _ => host,
    };
    without_zone.parse().ok().map(|address: IpAddr| address.to_canonical())
}

/// A CIDR block, or one address.
pub(super) fn parse_block(text: &str) -> Option<IpNet> {
    let text = text.trim();
    let Some((address, length)) = text.split_once('/') else {
        return parse_address(text).map(IpNet::from);
    };
    // The brackets may stand around the address or around the whole.
    let (address, length) = (address.trim_matches(['[', ']']), length.trim_end_matches(']'));
    let block: IpNet = format!("{address}/{length}").parse().ok()?;
    if let IpNet::V6(block) = block
        && let Some(address) = block.network().to_ipv4_mapped()
    {
        return Ipv4Net::new(address, block.prefix_len().checked_sub(96)?).ok().map(IpNet::V4);
    }
    Some(block)
}

/// The host, without brackets, and what follows its colon.
pub(super) fn split_port(text: &str) -> Option<(&str, Option<&str>)> {
    if let Some(rest) = text.strip_prefix('[') {
        return match rest.split_once(']')? {
            (host, "") => Some((host, None)),
            (host, port) => Some((host, Some(port.strip_prefix(':')?))),
        };
    }
    match text.split_once(':') {
        Some((host, port)) if !port.contains(':') => Some((host, Some(port))),
        _ => Some((text, None)),
    }
}

pub(super) fn parse_port(text: &str) -> Option<u16> {
    if text.bytes().all(|byte| byte.is_ascii_digit()) { text.parse().ok() } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_means_the_same_in_every_spelling() {
        let v6 = [
            "2001:db8::1",
            "[2001:DB8::1]",
            "[2001:db8:0:0::0001]:443",
            "\"[2001:db8::1]\"",
            "2001:db8::1%eth0",
        ];
        let v4 = ["192.0.2.1", " 192.0.2.1:80 ", "::ffff:192.0.2.1", "[::ffff:c000:201]:80"];
        for spellings in [&v6[..], &v4] {
            for text in spellings {
                assert_eq!(parse_address(text), spellings[0].parse().ok(), "{text}");
            }
        }
        for text in
            ["", "unknown", "192.0.2.1:x", "[2001:db8::1", "[::1]80", "192.0.2", "192.0.2.1%x"]
        {
            assert_eq!(parse_address(text), None, "{text}");
        }
    }

    #[test]
    fn so_does_a_block() {
        for (text, block) in [
            ("::ffff:10.0.0.0/104", "10.0.0.0/8"),
            ("[2001:db8::]/32", "2001:db8::/32"),
            ("[2001:db8::/32]", "2001:db8::/32"),
            ("[::1]", "::1/128"),
            ("::ffff:10.0.0.1", "10.0.0.1/32"),
        ] {
            assert_eq!(parse_block(text), block.parse().ok(), "{text}");
        }
    }
}
