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

#[tokio::test]
async fn the_gateway_starts_from_the_file_that_is_shipped() {
    let (mut upstream, folder) = (Upstream::start(401).await, tempfile::tempdir().unwrap());
    let identity = Identity::generate();
    let settings = include_str!("../../deploy/gateway.toml")
        .replace("127.0.0.1:8080", &upstream.endpoint.address.to_string())
        .replace(":9090", ":0")
        .replace("/var/lib/sovereign-gateway/", "");
    for (name, text) in [
        ("gateway.toml", settings),
        ("cert.pem", identity.certificate_pem),
        ("key.pem", identity.key_pem),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let path = folder.path().join("gateway.toml");
    let (process, gateway) = start_binary(gateway_command(&["--config", path.to_str().unwrap()]));
    let gateway = Endpoint { tls: Some(identity.connector), ..gateway };
    upstream.link(&gateway).await.0.alive().await;
    assert!(folder.path().join("state.db").exists());
    process.signal("HUP");
    process.logged("reloaded the certificate").await;
}

#[tokio::test]
async fn sighup_applies_a_changed_file_whole_or_not_at_all() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let flags = ["--config", file.path().to_str().unwrap(), "--idle-timeout", "70s"];
    let (process, server) = start_binary(echo_command(&flags));
    let echoes = async |client: &mut crate::client::Client| {
        client.send(&crate::frames::sized("r", 2000)).await;
        client.outcome().await.1.is_none()
    };
    for (bad, key) in [
        ("rate = 'fast'", ": rate"),
        ("workers = 1", "workers cannot"),
        ("memory_budget = '1MiB'", "memory_budget cannot"),
    ] {
        fs::write(&file, format!("max_envelope_bytes = 1000\n{bad}")).unwrap();
        process.signal("HUP");
        process.logged(key).await;
        assert!(echoes(&mut server.connect().await).await);
    }
    let mut open = server.connect().await;
    fs::write(&file, "max_envelope_bytes = 1000\nidle_timeout = '5s'").unwrap();
    process.signal("HUP");
    assert_eq!(process.logged("reloaded the settings").await, " changes=1");
    assert!(process.log().contains(r#"setting="max_envelope_bytes" from="65536" to="1000""#));
    assert!(echoes(&mut open).await && !echoes(&mut server.connect().await).await);
}
