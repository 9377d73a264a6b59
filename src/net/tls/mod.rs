//! TLS on rustls: what a server presents, and what a client trusts.

mod identity;
mod pem;
#[cfg(feature = "client")]
mod roots;
#[cfg(feature = "client")]
mod verifier;

pub use identity::Tls;
#[cfg(feature = "cli")]
pub(crate) use identity::Validity;
#[cfg(feature = "client")]
pub use roots::TlsRoots;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};

/// A certificate or key file that cannot be used. *Needs the `tls` feature.*
#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct TlsError {
    path: PathBuf,
    problem: String,
}

impl TlsError {
    fn new(path: &Path, problem: impl ToString) -> Self {
        Self { path: path.to_owned(), problem: problem.to_string() }
    }
}

#[allow(deprecated, reason = "ring builds quickly and everywhere, and a relay can install another")]
fn provider() -> Arc<CryptoProvider> {
    CryptoProvider::get_default().cloned().unwrap_or_else(|| Arc::new(ring::default_provider()))
}
