//! The certificates that a client trusts.

use super::{TlsError, provider, read_certificates};
use std::{
    fmt,
    path::Path,
    sync::{Arc, LazyLock},
};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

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
            TlsRoots::new(roots)
        });
        SYSTEM.clone()
    }

    /// Only those in this PEM file.
    pub fn from_pem_file(path: impl AsRef<Path>) -> Result<Self, TlsError> {
        let (path, mut roots) = (path.as_ref(), RootCertStore::empty());
        for certificate in read_certificates(path)? {
            roots.add(certificate).map_err(|why| TlsError::new(path, why))?;
        }
        Ok(Self::new(roots))
    }

    /// A rustls 0.23 configuration that trusts them, for a connection of your own.
    pub fn client_config(&self) -> Arc<ClientConfig> {
        self.0.clone()
    }

    fn new(roots: RootCertStore) -> Self {
        let builder =
            ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = builder.expect("a provider supports TLS 1.2 or 1.3");
        Self(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
    }
}

impl fmt::Debug for TlsRoots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TlsRoots").finish_non_exhaustive()
    }
}
