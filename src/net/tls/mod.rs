//! TLS on rustls: what a server presents, and what a client trusts.

mod identity;
#[cfg(feature = "client")]
mod roots;
#[cfg(feature = "client")]
mod verifier;

pub use identity::Tls;
#[cfg(feature = "client")]
pub use roots::TlsRoots;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};
use tokio_rustls::rustls::{
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, pem::PemObject},
};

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

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    match CertificateDer::pem_slice_iter(&read_pem(path)?).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(TlsError::new(path, "holds no well-formed PEM certificate")),
    }
}

/// Undoes what editors and shells do to PEM: byte-order marks, UTF-16 and indentation.
fn read_pem(path: &Path) -> Result<Vec<u8>, TlsError> {
    let mut text = std::fs::read(path).map_err(|why| TlsError::new(path, why))?;
    // PEM is ASCII, so dropping NUL and non-ASCII bytes leaves it whole in each of those encodings.
    text.retain(|byte| (1..0x80).contains(byte));
    let lines = text.split(|byte| b"\r\n".contains(byte)).map(<[u8]>::trim_ascii);
    Ok(lines.collect::<Vec<_>>().join(&b'\n'))
}
