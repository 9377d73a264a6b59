//! Checks a server's certificate against those of a file.

use std::sync::Arc;
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, Error, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use yasna::{ASN1Result, Tag, parse_der};

const EXTENDED_KEY_USAGE: &[u64] = &[2, 5, 29, 37];
const SERVER_AUTH: &[u64] = &[1, 3, 6, 1, 5, 5, 7, 3, 1];

/// webpki refuses a server's certificate that is marked as an authority's, and `openssl req -x509`
/// marks every self-signed one so. This accepts such a certificate if it is itself in the file.
#[derive(Debug)]
pub(super) struct FileVerifier {
    pub webpki: Arc<WebPkiServerVerifier>,
    pub certificates: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for FileVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.webpki.verify_server_cert(certificate, intermediates, name, ocsp, now) {
            // webpki has checked the dates before it gives this error.
            Err(Error::InvalidCertificate(CertificateError::Other(_)))
                if self.certificates.contains(certificate) =>
            {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
                if !may_serve(certificate).map_err(|_| CertificateError::BadEncoding)? {
                    return Err(CertificateError::InvalidPurpose.into());
                }
                Ok(ServerCertVerified::assertion())
            }
            outcome => outcome,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.webpki.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.webpki.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.webpki.supported_verify_schemes()
    }
}

/// False if the certificate lists its purposes, and serving is not among them. webpki stops before it looks.
fn may_serve(certificate: &[u8]) -> ASN1Result<bool> {
    let parts =
        |der: &[u8]| parse_der(der, |list| list.collect_sequence_of(|part| part.read_der()));
    let is = |der: &[u8], id: &[u64]| {
        parse_der(der, |oid| oid.read_oid()).is_ok_and(|oid| oid.components() == id)
    };
    let signed = parts(certificate)?.into_iter().next().unwrap_or_default();
    let last_field =
        parse_der(&parts(&signed)?.pop().unwrap_or_default(), |field| field.read_tagged_der())?;
    if last_field.tag() != Tag::context(3) {
        return Ok(true);
    }
    for extension in parts(last_field.value())? {
        if let [id, .., value] = &parts(&extension)?[..]
            && is(id, EXTENDED_KEY_USAGE)
        {
            let purposes = parts(&parse_der(value, |value| value.read_bytes())?)?;
            return Ok(purposes.iter().any(|purpose| is(purpose, SERVER_AUTH)));
        }
    }
    Ok(true)
}
