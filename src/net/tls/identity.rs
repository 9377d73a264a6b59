//! TLS settings that can be replaced while the server runs.

use super::{TlsError, pem, provider};
use parking_lot::RwLock;
use std::{
    fmt,
    path::Path,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        CertificateError, Error, RootCertStore, ServerConfig,
        client::verify_server_cert_signed_by_trust_anchor,
        pki_types::{CertificateDer, UnixTime},
        server::ParsedCertificate,
    },
};

const LOG_TARGET: &str = "sovereign_envelope::tls::identity";

/// The curve's object identifier, 1.3.132.0.35, in DER.
const P_521: &[u8] = &[0x06, 0x05, 0x2b, 0x81, 0x04, 0x00, 0x23];
const KEY_KINDS: &str = "use RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519";
/// The last second that a certificate can name, in the year 9999.
const LAST_DATE: Duration = Duration::from_secs(253_402_300_799);

/// When a chain of certificates may be used.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Validity {
    pub from: SystemTime,
    pub until: SystemTime,
}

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
        Ok(Self::read(certificate.as_ref(), key.as_ref())?.0)
    }

    /// With the time in which the whole chain is valid.
    pub(crate) fn read(certificate: &Path, key: &Path) -> Result<(Self, Validity), TlsError> {
        let (chain, secret) = (pem::read_certificates(certificate)?, pem::read_key(key)?);
        let (validity, provider) = (validity_of(&chain, certificate), provider());
        if provider.key_provider.load_private_key(secret.clone_key()).is_err() {
            let is_p521 = secret.secret_der().windows(P_521.len()).any(|part| part == P_521);
            let kind = if is_p521 { "a P-521 key" } else { "a key of a kind or size" };
            return Err(TlsError::new(
                key,
                format!("holds {kind} that is not supported; {KEY_KINDS}"),
            ));
        }
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret))
            .map_err(|why| {
                let why = match why {
                    Error::InconsistentKeys(_) => "that is not the key of its first certificate, which must be the server's own".into(),
                    Error::InvalidCertificate(why) => format!("its first certificate is not a well-formed one of X.509 version 3 ({why})"),
                    why => why.to_string(),
                };
                TlsError::new(certificate, format!("cannot be used with {}: {why}", key.display()))
            })?;
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok((Self::from_config(Arc::new(config)), validity))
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

/// Warns of each certificate that is not valid now.
fn validity_of(chain: &[CertificateDer<'_>], path: &Path) -> Validity {
    let (mut all, now) =
        (Validity { from: UNIX_EPOCH, until: UNIX_EPOCH + LAST_DATE }, SystemTime::now());
    for (position, certificate) in chain.iter().enumerate() {
        let from = date_missed(certificate, Duration::ZERO).unwrap_or(all.from);
        let until = date_missed(certificate, LAST_DATE).unwrap_or(all.until);
        (all.from, all.until) = (all.from.max(from), all.until.min(until));
        let (problem, date) = match now {
            _ if until < now => ("expired on", until),
            _ if now < from => ("is not valid before", from),
            _ => continue,
        };
        let date = httpdate::fmt_http_date(date);
        tracing::warn!(
            target: LOG_TARGET, ?path,
            position,
            "the certificate {problem} {date}, so clients will refuse it"
        );
    }
    all
}

/// The start or the end that `time` lies beyond. rustls checks the dates before it looks for an
/// issuer, so it needs no roots to tell.
fn date_missed(certificate: &CertificateDer<'_>, time: Duration) -> Option<SystemTime> {
    let (parsed, time) =
        (ParsedCertificate::try_from(certificate).ok()?, UnixTime::since_unix_epoch(time));
    match verify_server_cert_signed_by_trust_anchor(
        &parsed,
        &RootCertStore::empty(),
        &[],
        time,
        &[],
    ) {
        Err(Error::InvalidCertificate(
            CertificateError::ExpiredContext { not_after: date, .. }
            | CertificateError::NotValidYetContext { not_before: date, .. },
        )) => Some(UNIX_EPOCH + Duration::from_secs(date.as_secs())),
        _ => None,
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").finish_non_exhaustive()
    }
}
