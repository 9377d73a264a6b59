//! `--check`, which tries a start without making one.

use crate::{
    gateway::gateway_command,
    harness::{echo_command, start_binary},
    problems::write_certificate,
    scripted_upstream::Upstream,
};
use std::{collections::BTreeMap, ffi::OsString, fs, path::Path, process::Command};

const FLAGS: [&str; 6] =
    ["--state-file", "state.db", "--tls-cert", "cert.pem", "--tls-key", "key.pem"];

fn command(folder: &Path, upstream: &str) -> Command {
    let mut command = gateway_command(&FLAGS);
    command.current_dir(folder).args(["--upstream", upstream]);
    command
}

fn files(folder: &Path) -> BTreeMap<OsString, Vec<u8>> {
    fs::read_dir(folder)
        .unwrap()
        .map(Result::unwrap)
        .map(|it| (it.file_name(), fs::read(it.path()).unwrap()))
        .collect()
}

/// It must exit with `code`, say `text` and change no file.
async fn check(folder: &Path, upstream: &str, flags: &[&str], code: i32, text: &str) {
    let (before, mut command) = (files(folder), command(folder, upstream));
    command.arg("--check").args(flags).env("SOVEREIGN_LISTEN", "127.0.0.1:0");
    let output = tokio::task::spawn_blocking(move || command.output().unwrap()).await.unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.code() == Some(code) && said.contains(text), "{text}: {said}");
    assert!(files(folder) == before, "{text}: it has changed a file");
}

#[tokio::test]
async fn it_judges_each_part_and_changes_nothing() {
    let ((_relay, upstream), folder) =
        (start_binary(echo_command(&[])), tempfile::tempdir().unwrap());
    let (url, folder) = (&upstream.url(), folder.path());
    check(folder, url, &[], 1, "FAILED  certificate").await;
    for (days, code, text) in [(-1, 1, "expired"), (5, 0, "expires"), (60, 0, "not there yet")] {
        write_certificate(folder, days);
        check(folder, url, &[], code, text).await;
    }
    check(folder, url, &["--burst", "many"], 1, "burst").await;
    check(folder, url, &["--admin", "0.0.0.0:0"], 1, "--admin-token-file").await;
    for (status, code) in [(404, 1), (500, 1), (401, 0)] {
        check(
            folder,
            &Upstream::start(status).await.endpoint.url(),
            &[],
            code,
            &status.to_string(),
        )
        .await;
    }
    let sound = include_bytes!("../data/gateway-state-v2.db");
    let states: [(&[u8], _, _); 4] = [
        (b"garbage", 1, "damaged"),
        (&sound[..sound.len() / 2], 1, "damaged"),
        (include_bytes!("../data/gateway-state-v1.jsonl"), 0, "version 1"),
        (sound, 0, "sound"),
    ];
    for (state, code, text) in states {
        fs::write(folder.join("state.db"), state).unwrap();
        check(folder, url, &[], code, text).await;
    }
    let (process, gateway) = start_binary(command(folder, url));
    process.signal("STOP");
    check(
        folder,
        url,
        &["--listen", &gateway.address.to_string()],
        0,
        "in use by a running gateway",
    )
    .await;
    drop(process);
    check(folder, url, &[], 0, "state file").await;
}
