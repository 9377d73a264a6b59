//! Reads PEM files as people really have them, and says what is wrong with one that cannot be read.

use super::TlsError;
use std::path::Path;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

const DASHES: &str = "-----";

pub(super) fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let text = read(path)?;
    let begun = text.matches("BEGIN CERTIFICATE-").count();
    let problem = match CertificateDer::pem_slice_iter(text.as_bytes())
        .collect::<Result<Vec<_>, _>>()
    {
        Ok(certificates) if begun > 0 && certificates.len() == begun => return Ok(certificates),
        _ if begun > 0 => "; one is cut off or damaged",
        _ if text.contains("CERTIFICATE REQUEST") => ", only the request for one",
        _ if text.contains("PRIVATE KEY") => ", only a private key",
        _ => hint(&text),
    };
    Err(TlsError::new(path, format!("holds no well-formed PEM certificate{problem}")))
}

/// The parser's own error is left out, because it can quote the key.
pub(super) fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, TlsError> {
    let text = read(path)?;
    let problem = match PrivateKeyDer::from_pem_slice(text.as_bytes()) {
        _ if text.contains("ENCRYPTED PRIVATE") || text.contains("4,ENCRYPTED") => {
            "; this one has a passphrase, which `openssl pkey` removes"
        }
        Ok(key) => return Ok(key),
        Err(_) if text.contains("OPENSSH") => ", only one for SSH",
        Err(_) if text.contains("PRIVATE KEY") => {
            "; this one is cut off, damaged or of an unknown kind"
        }
        Err(_) if text.contains("PUBLIC KEY") => ", only a public key",
        Err(_) if text.contains("CERTIFICATE") => ", only a certificate",
        Err(_) => hint(&text),
    };
    Err(TlsError::new(path, format!("holds no well-formed, unencrypted PEM private key{problem}")))
}

fn hint(text: &str) -> &'static str {
    match text.trim() {
        "" => "; it is empty",
        text if text.contains("BEGIN ") => "; it is PEM of another kind",
        _ => "; if it is DER or PKCS #12, convert it with openssl",
    }
}

fn read(path: &Path) -> Result<String, TlsError> {
    Ok(tidy(std::fs::read(path).map_err(|why| TlsError::new(path, why))?))
}

/// Undoes what editors, shells and `cat` do to PEM: byte-order marks, UTF-16, indentation, and line
/// breaks that are missing or escaped.
fn tidy(bytes: Vec<u8>) -> String {
    // PEM is ASCII, so dropping NUL and non-ASCII bytes leaves it whole in each of those encodings.
    let text: String =
        bytes.into_iter().filter(|byte| (1..0x80).contains(byte)).map(char::from).collect();
    let mut text = text.replace("\\n", "\n").replace("\\r", "\n");
    for marker in ["BEGIN ", "END "] {
        text = text.replace(&format!("{DASHES}{marker}"), &format!("\n{DASHES}{marker}"));
    }
    let mut lines = Vec::new();
    for line in text.split(['\r', '\n']).map(str::trim) {
        match line.strip_prefix(DASHES).and_then(|label| label.find(DASHES)) {
            Some(label) => {
                let (marker, rest) = line.split_at(label + 2 * DASHES.len());
                lines.extend([marker, rest.trim()]);
            }
            None => lines.push(line),
        }
    }
    lines.join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONE: &str = "-----BEGIN CERTIFICATE-----\nAAAA\nBBBB\n-----END CERTIFICATE-----";

    fn read_from(text: &str) -> Result<usize, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        read_certificates(file.path()).map(|chain| chain.len()).map_err(|why| why.problem)
    }

    #[test]
    fn a_chain_is_whole_however_it_was_joined() {
        for joint in ["", " ", "\n", "\r\n", "\\n", "\u{feff}", "\n# issuer\n", "subject=CN = a"] {
            for line_break in ["\n", "\r\n", "\n   ", " ", "", "\\n"] {
                let text = [ONE; 3]
                    .join(joint)
                    .replace("-\nA", "-|A")
                    .replace("A\nB", "A|B")
                    .replace("B\n-", "B|-");
                assert_eq!(
                    read_from(&text.replace('|', line_break)),
                    Ok(3),
                    "{joint:?}, {line_break:?}"
                );
            }
        }
    }

    #[test]
    fn a_chain_that_has_lost_a_part_is_refused() {
        for text in [format!("{ONE}\n{}", &ONE[..35]), format!("{}\n{ONE}", &ONE[..38])] {
            assert!(read_from(&text).unwrap_err().contains("cut off"), "{text}");
        }
        assert!(read_from("").unwrap_err().contains("empty"));
    }
}
