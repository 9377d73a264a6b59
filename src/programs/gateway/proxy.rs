//! The headers that pass through the gateway, in both directions (RFC 9110, section 7.6).

use crate::{
    Admission,
    net::headers::{list, only_value},
};
use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{
        ACCEPT_LANGUAGE, AUTHORIZATION, CONNECTION, COOKIE, HOST, ORIGIN, SET_COOKIE, USER_AGENT,
        VIA, WWW_AUTHENTICATE,
    },
};

/// Nothing else passes, so a client cannot forge what a relay believes of a proxy.
const UP: [HeaderName; 6] = [ORIGIN, AUTHORIZATION, COOKIE, USER_AGENT, ACCEPT_LANGUAGE, VIA];
const DOWN: [HeaderName; 3] = [SET_COOKIE, WWW_AUTHENTICATE, VIA];

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

pub(super) struct Proxy {
    /// Its name is random, so that a gateway knows its own in a loop.
    via: HeaderValue,
    scheme: HeaderValue,
    upstream_host: HeaderValue,
    keeps_host: bool,
}

impl Proxy {
    pub(super) fn new(scheme: &str, upstream_host: HeaderValue, keeps_host: bool) -> Self {
        let via = format!("1.1 sovereign-gateway-{:08x}", fastrand::u32(..));
        let [via, scheme] = [&via, scheme].map(|text| text.parse().expect("it is ASCII"));
        Self { via, scheme, upstream_host, keeps_host }
    }

    pub(super) fn has_seen(&self, request: &Admission<'_>) -> bool {
        list(request.headers, VIA).any(|hop| hop == self.via.as_bytes())
    }

    /// The headers for the upstream, on behalf of `client` or of nobody.
    pub(super) fn request_headers(&self, client: Option<&Admission<'_>>) -> HeaderMap {
        let mut headers = HeaderMap::from_iter([(HOST, self.upstream_host.clone())]);
        if let Some(client) = client {
            pass(client.headers, &UP, &mut headers);
            if let Some(address) = client.address {
                headers.insert(X_FORWARDED_FOR, address.to_string().parse().expect("it is ASCII"));
            }
            let believed = |name| {
                let value =
                    only_value(client.headers, name).filter(|_| client.is_from_trusted_proxy)?;
                HeaderValue::from_bytes(value).ok()
            };
            let in_target = client.uri.authority().and_then(|host| host.as_str().parse().ok());
            let host =
                believed(X_FORWARDED_HOST).or(in_target).or(client.headers.get(HOST).cloned());
            if let Some(host) = host {
                if self.keeps_host {
                    headers.insert(HOST, host.clone());
                }
                headers.insert(X_FORWARDED_HOST, host);
            }
            headers.insert(
                X_FORWARDED_PROTO,
                believed(X_FORWARDED_PROTO).unwrap_or(self.scheme.clone()),
            );
        }
        headers.append(VIA, self.via.clone());
        headers
    }

    /// The headers of the upstream's answer that the client gets.
    pub(super) fn response_headers(&self, answer: &HeaderMap) -> HeaderMap {
        let mut headers = HeaderMap::new();
        pass(answer, &DOWN, &mut headers);
        headers.append(VIA, self.via.clone());
        headers
    }
}

/// A header that `Connection` names is for one hop only.
fn pass(from: &HeaderMap, names: &[HeaderName], to: &mut HeaderMap) {
    for (name, value) in from.iter().filter(|(name, _)| names.contains(name)) {
        if !list(from, CONNECTION).any(|option| option.eq_ignore_ascii_case(name.as_ref())) {
            to.append(name, value.clone());
        }
    }
}
