//! The certificates that a client trusts.

use super::{TlsError, pem::read_certificates, provider, verifier::FileVerifier};
use std::{
    fmt,
    path::Path,
    sync::{Arc, LazyLock},
};
use tokio_rustls::rustls::{
    ClientConfig, ConfigBuilder, RootCertStore, WantsVerifier, client::WebPkiServerVerifier,
};

/// The authorities whose certificates a `wss` connection accepts. Cheap to clone.
/// *Needs the `client` feature.*
#[derive(Clone)]
pub struct TlsRoots(Arc<ClientConfig>);

impl TlsRoots {
    /// Those of the operating system, which are read once. Any that cannot be read are left out.
    pub fn system() -> Self {
        static SYSTEM: LazyLock<TlsRoots> = LazyLock::new(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            TlsRoots(Arc::new(builder().with_root_certificates(roots).with_no_client_auth()))
        });
        SYSTEM.clone()
    }

    /// Only those in this PEM file, which may also hold a server's own self-signed certificate.
    pub fn from_pem_file(path: impl AsRef<Path>) -> Result<Self, TlsError> {
        let (path, mut roots) = (path.as_ref(), RootCertStore::empty());
        let certificates = read_certificates(path)?;
        for certificate in &certificates {
            roots.add(certificate.clone()).map_err(|why| TlsError::new(path, why))?;
        }
        let webpki = WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build();
        let verifier =
            FileVerifier { webpki: webpki.map_err(|why| TlsError::new(path, why))?, certificates };
        let builder = builder().dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        Ok(Self(Arc::new(builder.with_no_client_auth())))
    }

    /// A rustls 0.23 configuration that trusts them, for a connection of your own.
    pub fn client_config(&self) -> Arc<ClientConfig> {
        self.0.clone()
    }
}

fn builder() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    builder.expect("a provider supports TLS 1.2 or 1.3")
}

impl fmt::Debug for TlsRoots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TlsRoots").finish_non_exhaustive()
    }
}
