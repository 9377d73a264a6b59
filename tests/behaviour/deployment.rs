//! The programs as a service: the files of `deploy/`, and certificates that are renewed.

use crate::{
    client::{Endpoint, Identity},
    gateway::gateway_command,
    harness::{echo_command, start_binary},
    scripted_upstream::Upstream,
};
use std::{fs, os::unix::fs::symlink, path::Path};

/// As certbot does, with a new file and a new link to it.
fn renew(folder: &Path, name: &str, version: u8, text: &str) {
    let file = folder.join(format!("{name}{version}"));
    fs::write(&file, text).unwrap();
    symlink(file, folder.join("link")).unwrap();
    fs::rename(folder.join("link"), folder.join(name)).unwrap();
}

#[tokio::test]
async fn a_renewed_certificate_is_used_once_its_key_is_there_too() {
    let folder = tempfile::tempdir().unwrap();
    let (old, new) = (Identity::generate(), Identity::generate());
    renew(folder.path(), "chain", 1, &old.certificate_pem);
    renew(folder.path(), "key", 1, &old.key_pem);
    let mut command = echo_command(&["--tls-cert", "chain", "--tls-key", "key"]);
    command.current_dir(&folder);
    let (process, Endpoint { address, .. }) = start_binary(command);

    renew(folder.path(), "chain", 2, &new.certificate_pem);
    process.logged("keeping the old certificate").await;
    let mut client = Endpoint { address, tls: Some(old.connector) }.connect().await;
    renew(folder.path(), "key", 2, &new.key_pem);
    process.logged("reloaded the certificate").await;
    Endpoint { address, tls: Some(new.connector) }.connect().await.alive().await;
    client.alive().await;
}
