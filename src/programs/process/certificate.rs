//! The server's certificate, which follows its files.

use super::problems::{Kind, Problems};
use crate::{
    Tls,
    net::tls::Validity,
    programs::{
        Failure,
        settings::{ServerFlags, file::is_read_once},
    },
};
use httpdate::fmt_http_date;
use parking_lot::Mutex;
use std::{
    fs,
    path::PathBuf,
    sync::Arc,
    thread,
    time::{Duration, SystemTime},
};
use tracing::{info, warn};

const LOG_TARGET: &str = "sovereign_envelope::programs::certificate";

const INTERVAL: Duration = Duration::from_secs(2);
/// certbot renews 30 days before the end, so by now that has failed many times.
const NEAR_END: Duration = Duration::from_secs(14 * 24 * 3600);

#[derive(Clone)]
pub(crate) struct Certificate {
    pub tls: Tls,
    /// The chain's, and the key's.
    paths: [PathBuf; 2],
    state: Arc<Mutex<State>>,
}

struct State {
    /// Of the certificate in use.
    validity: Validity,
    /// Why the files are not in use.
    failure: Option<String>,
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
        let (tls, validity) = Tls::read(&paths[0], &paths[1])?;
        let certificate =
            Self { tls, paths, state: Arc::new(Mutex::new(State { validity, failure: None })) };
        let watched = certificate.clone();
        thread::spawn(move || watched.watch(loaded));
        Ok(Some(certificate))
    }

    pub(crate) fn reload(&self) {
        match Tls::read(&self.paths[0], &self.paths[1]) {
            Ok((newer, validity)) => {
                self.tls.replace(newer);
                *self.state.lock() = State { validity, failure: None };
                info!(target: LOG_TARGET, "reloaded the certificate");
            }
            Err(cause) => {
                warn!(target: LOG_TARGET, %cause, "keeping the old certificate");
                self.state.lock().failure =
                    Some(format!("The new certificate cannot be used: {cause}"));
            }
        }
    }

    pub(crate) fn inspect(&self, problems: &Problems) {
        let (state, now) = (self.state.lock(), SystemTime::now());
        let Validity { from, until } = state.validity;
        let (invalid, ending) = match now {
            _ if now > until => {
                (Some(format!("The certificate expired on {}.", fmt_http_date(until))), None)
            }
            _ if now < from => (
                Some(format!("The certificate is not valid before {}.", fmt_http_date(from))),
                None,
            ),
            _ if now + NEAR_END > until => {
                (None, Some(format!("The certificate expires on {}.", fmt_http_date(until))))
            }
            _ => (None, None),
        };
        problems.set(Kind::CertificateInvalid, invalid);
        problems.set(Kind::CertificateEnding, ending);
        problems.set(Kind::CertificateNotReloaded, state.failure.clone());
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

fn read(paths: &[PathBuf; 2]) -> Contents {
    paths.each_ref().map(|path| if is_read_once(path) { None } else { fs::read(path).ok() })
}
