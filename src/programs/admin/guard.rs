//! Who may use the admin address.

use crate::{
    Error, ErrorCode,
    programs::{
        Failure,
        settings::file::{is_read_once, read_text},
    },
};
use http::{
    HeaderMap,
    header::{AUTHORIZATION, HOST, ORIGIN},
    uri::Authority,
};
use parking_lot::Mutex;
use ring::digest::{SHA256, digest};
use std::{
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
};

const LEAST_TOKEN_BYTES: usize = 16;

pub(in crate::programs) enum Guard {
    /// Whoever is on this machine, but no page of another site in their browser.
    Loopback,
    /// Whoever has the token. Comparing hashes tells nothing of the token by its time.
    Token { file: PathBuf, hash: Mutex<Vec<u8>> },
}

impl Guard {
    pub(in crate::programs) fn new(
        address: SocketAddr,
        token_file: Option<&Path>,
    ) -> Result<Self, Failure> {
        let Some(path) = token_file else {
            if address.ip().to_canonical().is_loopback() {
                return Ok(Self::Loopback);
            }
            return Err("any address but loopback needs --admin-token-file".into());
        };
        Ok(Self::Token { file: path.into(), hash: Mutex::new(read_token(path)?) })
    }

    /// Reads the token again.
    pub(in crate::programs) fn reload(&self) -> Result<(), Failure> {
        if let Self::Token { file, hash } = self
            && !is_read_once(file)
        {
            *hash.lock() = read_token(file)?;
        }
        Ok(())
    }

    /// For everything but the page's own files, which hold no data.
    pub(super) fn check(&self, headers: &HeaderMap) -> Result<(), Error> {
        let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
        let host = text(HOST.as_str()).unwrap_or_default();
        let is_own_origin =
            |origin: &str| origin.split_once("://").is_some_and(|(_, rest)| rest == host);
        let is_from_own_page = text(ORIGIN.as_str()).is_none_or(is_own_origin)
            && text("sec-fetch-site").is_none_or(|site| matches!(site, "same-origin" | "none"));
        let token = text(AUTHORIZATION.as_str()).and_then(|value| value.split_once(' '));
        let token = token.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        match self {
            // A browser never adds the token by itself, so no other site has it.
            Self::Token { hash: expected, .. }
                if token.is_some_and(|(_, token)| hash(token.trim()) == *expected.lock()) =>
            {
                Ok(())
            }
            Self::Token { .. } => Err(Error::new(ErrorCode::INVALID_CREDENTIAL)
                .with_message("The admin token is missing or wrong")),
            Self::Loopback if !names_loopback(host) => Err(Error::new(ErrorCode::NOT_ADMIN)
                .with_message(
                    "Without --admin-token-file this is served only under the name localhost",
                )),
            Self::Loopback if is_from_own_page => Ok(()),
            Self::Loopback => Err(Error::new(ErrorCode::NOT_ADMIN)
                .with_message("This is only for its own page at localhost, and for programs")),
        }
    }
}

/// Any other name may be a stranger's that has been pointed at this machine.
fn names_loopback(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host().trim_matches(['[', ']']);
    name.eq_ignore_ascii_case("localhost")
        || name.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

fn hash(token: &str) -> Vec<u8> {
    digest(&SHA256, token.as_bytes()).as_ref().into()
}

/// Returns its hash.
fn read_token(path: &Path) -> Result<Vec<u8>, Failure> {
    let text = read_text(path)?;
    let token = text.trim();
    if token.len() < LEAST_TOKEN_BYTES || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(format!(
            "{} must hold one word of {LEAST_TOKEN_BYTES} or more ASCII characters",
            path.display()
        )
        .into());
    }
    Ok(hash(token))
}
