//! One certificate for every server, and a client that trusts it.

#![allow(deprecated, reason = "ring is the provider that sovereign-echo is built with")]

use std::{
    path::Path,
    sync::{Arc, LazyLock},
};
use tempfile::NamedTempFile;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::{
    TlsAcceptor, TlsConnector,
    rustls::{
        ClientConfig, RootCertStore, ServerConfig,
        client::Resumption,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    },
};

/// A socket, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Security {
    Plain,
    Tls,
}

/// An ECDSA P-256 certificate and its key, as PEM.
static IDENTITY: LazyLock<String> = LazyLock::new(|| {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let params = rcgen::CertificateParams::new(["localhost".into()]).unwrap();
    params.self_signed(&key).unwrap().pem() + &key.serialize_pem()
});

/// It resumes no session, so that every handshake is a full one.
pub static CONNECTOR: LazyLock<TlsConnector> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(IDENTITY.as_bytes()).unwrap()).unwrap();
    let mut config = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    config.resumption = Resumption::disabled();
    Arc::new(config).into()
});

pub fn identity_file() -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, &*IDENTITY).unwrap();
    file
}

pub fn acceptor(identity: &Path) -> TlsAcceptor {
    let chain = vec![CertificateDer::from_pem_file(identity).unwrap()];
    let key = PrivateKeyDer::from_pem_file(identity).unwrap();
    Arc::new(ServerConfig::builder().with_no_client_auth().with_single_cert(chain, key).unwrap())
        .into()
}
