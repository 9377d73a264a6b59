//! TLS settings that can be replaced while the server runs.

use super::{TlsError, provider, read_certificates, read_pem};
use parking_lot::RwLock;
use std::{
    fmt,
    path::Path,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        CertificateError, Error, RootCertStore, ServerConfig,
        client::verify_server_cert_signed_by_trust_anchor,
        pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
        server::ParsedCertificate,
    },
};

const LOG_TARGET: &str = "sovereign_envelope::tls::identity";

/// The certificate and key that a [`Listener`](crate::Listener) presents. Clones share them.
/// *Needs the `tls` feature.*
#[derive(Clone)]
pub struct Tls(Arc<RwLock<Arc<ServerConfig>>>);

impl Tls {
    /// Reads a PEM certificate chain, leaf first, and its unencrypted PEM key. They may be one file.
    ///
    /// It uses the process's default rustls provider if one is installed, and otherwise *ring*, which
    /// has no post-quantum key exchange. A certificate that has expired is used, with a warning in the log.
    pub fn from_pem_files(
        certificate: impl AsRef<Path>,
        key: impl AsRef<Path>,
    ) -> Result<Self, TlsError> {
        let (certificate, key) = (certificate.as_ref(), key.as_ref());
        let chain = read_certificates(certificate)?;
        // The parser's own error can quote the key.
        let secret = PrivateKeyDer::from_pem_slice(&read_pem(key)?)
            .map_err(|_| TlsError::new(key, "holds no well-formed, unencrypted PEM private key"))?;
        warn_of_dates(&chain, certificate);
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret))
            .map_err(|why| {
                TlsError::new(certificate, format!("cannot be used with {}: {why}", key.display()))
            })?;
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(Self::from_config(Arc::new(config)))
    }

    /// Uses the caller's own rustls 0.23 configuration, which must not offer HTTP/2 by ALPN.
    #[must_use]
    pub fn from_config(config: Arc<ServerConfig>) -> Self {
        Self(Arc::new(RwLock::new(config)))
    }

    /// Presents `newer` from the next handshake on. Open connections go on undisturbed.
    pub fn replace(&self, newer: Self) {
        let config = newer.0.read().clone();
        *self.0.write() = config;
    }

    pub(crate) fn acceptor(&self) -> TlsAcceptor {
        self.0.read().clone().into()
    }
}

/// rustls checks a certificate's dates before it looks for an issuer, so it needs no roots to tell.
fn warn_of_dates(chain: &[CertificateDer<'_>], path: &Path) {
    let (no_roots, now) = (RootCertStore::empty(), UnixTime::now());
    for (position, certificate) in chain.iter().enumerate() {
        let Ok(parsed) = ParsedCertificate::try_from(certificate) else { continue };
        let verdict = verify_server_cert_signed_by_trust_anchor(&parsed, &no_roots, &[], now, &[]);
        let (problem, date) = match verdict {
            Err(Error::InvalidCertificate(CertificateError::ExpiredContext {
                not_after, ..
            })) => ("expired on", not_after),
            Err(Error::InvalidCertificate(CertificateError::NotValidYetContext {
                not_before,
                ..
            })) => ("is not valid before", not_before),
            _ => continue,
        };
        let date = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(date.as_secs()));
        tracing::warn!(
            target: LOG_TARGET, ?path,
            position,
            "the certificate {problem} {date}, so clients will refuse it"
        );
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").finish_non_exhaustive()
    }
}
