//! The programs as a service: the files of `deploy/`, and certificates that are renewed.

use crate::{
    admin::{HERE, admin_of, call},
    client::{Endpoint, Identity},
    gateway::gateway_command,
    harness::{MS, Process, echo_command, start_binary},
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
        .replace(":8444", ":0")
        .replace("/var/lib/sovereign-gateway/", "");
    for (name, text) in [
        ("gateway.toml", settings),
        ("cert.pem", identity.certificate_pem),
        ("key.pem", identity.key_pem),
        ("admin-token", "a-token-of-some-length".into()),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let path = folder.path().join("gateway.toml");
    let (process, gateway) = start_binary(gateway_command(&["--config", path.to_str().unwrap()]));
    let gateway = Endpoint { tls: Some(identity.connector), ..gateway };
    upstream.link(&gateway).await.0.alive().await;
    assert!(folder.path().join("state.db").exists());
    fs::write(folder.path().join("admin-token"), "a-newer-token-of-some-length").unwrap();
    process.signal("HUP");
    process.logged("reloaded the settings").await;
    for (token, status) in [("a-token", 401), ("a-newer-token", 200)] {
        let headers = format!("{HERE}Authorization: Bearer {token}-of-some-length\r\n");
        assert_eq!(
            call(&admin_of(&process).await, "GET /metrics", &headers, "").await.status,
            status
        );
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn sighup_during_the_start_is_survived_and_systemd_is_told_when_it_serves() {
    let folder = tempfile::tempdir().unwrap();
    let [settings, socket] = ["settings", "notify"].map(|name| folder.path().join(name));
    let systemd = std::os::unix::net::UnixDatagram::bind(&socket).unwrap();
    systemd.set_read_timeout(Some(30_000 * MS)).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, &settings, rustix::fs::Mode::RWXU).unwrap();
    let mut command =
        echo_command(&["--listen", "127.0.0.1:0", "--config", settings.to_str().unwrap()]);
    let mut process = Process::spawn(command.env("NOTIFY_SOCKET", socket));
    // This returns when the program is reading its settings.
    let pipe = fs::File::create(settings).unwrap();
    process.signal("HUP");
    drop(pipe);
    let mut message = [0; 64];
    systemd.recv(&mut message).unwrap();
    assert!(message.starts_with(b"READY=1") && process.first_line().starts_with("listening"));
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
