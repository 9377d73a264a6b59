//! The server's certificate, which follows its files.

use crate::{
    Tls,
    programs::{Failure, settings::ServerFlags},
};
use std::{fs, path::PathBuf, thread, time::Duration};
use tracing::{info, warn};

const LOG_TARGET: &str = "sovereign_envelope::programs::certificate";

const INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Certificate {
    pub tls: Tls,
    /// The chain's, and the key's.
    paths: [PathBuf; 2],
}

/// What the two files hold. Links and times can change without that, and the other way round.
type Contents = [Option<Vec<u8>>; 2];

impl Certificate {
    /// Reads the files that the flags name, and again whenever they have changed.
    pub(crate) fn follow(flags: &ServerFlags) -> Result<Option<Self>, Failure> {
        let paths = match (&flags.tls_cert, &flags.tls_key) {
            (Some(chain), Some(key)) => [chain.clone(), key.clone()],
            (None, None) => return Ok(None),
            _ => return Err("--tls-cert and --tls-key go together".into()),
        };
        let loaded = read(&paths);
        let certificate = Self { tls: Tls::from_pem_files(&paths[0], &paths[1])?, paths };
        let watched = certificate.clone();
        thread::spawn(move || watched.watch(loaded));
        Ok(Some(certificate))
    }

    pub(crate) fn reload(&self) {
        match Tls::from_pem_files(&self.paths[0], &self.paths[1]) {
            Ok(newer) => {
                self.tls.replace(newer);
                info!(target: LOG_TARGET, "reloaded the certificate");
            }
            Err(cause) => warn!(target: LOG_TARGET, %cause, "keeping the old certificate"),
        }
    }

    fn watch(&self, mut tried: Contents) {
        let mut last_seen = tried.clone();
        loop {
            thread::sleep(INTERVAL);
            let now = read(&self.paths);
            // A chain that is still being written may look whole, so it has to stand still first.
            if now == last_seen && now != tried {
                self.reload();
                tried = now.clone();
            }
            last_seen = now;
        }
    }
}

/// A pipe can be read only once, so it is left alone.
fn read(paths: &[PathBuf; 2]) -> Contents {
    paths.each_ref().map(|path| if path.is_file() { fs::read(path).ok() } else { None })
}
