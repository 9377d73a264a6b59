//! The gateway's state on the disk: upgrades, crashes, damage, and a disk that is full.

use crate::{
    client::Endpoint,
    gateway::{gateway_command, start},
    harness::{MS, Process, eventually, start_binary},
    scripted_link::{KEEP, Link},
    scripted_upstream::Upstream,
};
use sovereign_envelope::proto::MessageType;
use std::{
    fs,
    os::unix::fs::{MetadataExt, symlink},
    path::{Path, PathBuf},
    process::Command,
};
use tempfile::TempDir;

const VERSION_1: &str = include_str!("../data/gateway-state-v1.jsonl");
const VERSION_2: &[u8] = include_bytes!("../data/gateway-state-v2.db");
const PAGE: usize = 4096;

struct Site {
    upstream: Upstream,
    folder: TempDir,
    path: PathBuf,
}

impl Site {
    async fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { upstream: Upstream::start(401).await, path: folder.path().join("state.db"), folder }
    }

    fn flags(&self) -> Vec<&str> {
        [&KEEP[..], &["--state-file", self.path.to_str().unwrap()]].concat()
    }

    fn start(&self) -> (Process, Endpoint) {
        start(&self.upstream.endpoint, &self.flags())
    }

    async fn log_in(&mut self, gateway: &Endpoint, user: &str) -> Link {
        Link::log_in(&mut self.upstream, gateway, user).await
    }

    /// Leaves these messages of Ada's in the file.
    async fn fill(&mut self, count: usize, bytes: usize) -> Vec<String> {
        let (process, gateway) = self.start();
        let ids = push_many(&mut self.log_in(&gateway, "ada").await, count, bytes).await;
        stop(process).await;
        ids
    }

    /// What Ada gets from a gateway that starts now, and its log.
    async fn restart(&mut self) -> (Vec<String>, String) {
        let (process, gateway) = self.start();
        let ids = self.log_in(&gateway, "ada").await.backlog().await;
        process.logged("loaded the state").await;
        let log = process.log();
        stop(process).await;
        (ids, log)
    }

    /// The one line with which the start fails.
    fn refusal(&self) -> String {
        let mut command = gateway_command(&self.flags());
        command.args(["--upstream", &self.upstream.endpoint.url(), "--listen", "127.0.0.1:0"]);
        let output = command.output().unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && log.lines().count() == 1, "{log}");
        log
    }

    fn files_with(&self, content: &[u8]) -> usize {
        let files = fs::read_dir(&self.folder).unwrap().map(|file| file.unwrap().path());
        files.filter(|file| fs::read(file).unwrap() == content).count()
    }

    /// Whether `text` has reached the file or its log.
    fn has_written(&self, text: &str) -> bool {
        [self.path.clone(), self.folder.path().join("state.db-wal")]
            .iter()
            .any(|path| find(&fs::read(path).unwrap_or_default(), text).is_some())
    }
}

fn find(bytes: &[u8], text: &str) -> Option<usize> {
    bytes.windows(text.len()).position(|window| window == text.as_bytes())
}

fn size(path: &Path) -> u64 {
    path.metadata().unwrap().len()
}

/// The client reads each, and acknowledges none.
async fn push_many(link: &mut Link, count: usize, bytes: usize) -> Vec<String> {
    let ids: Vec<_> = (0..count).map(|number| format!("message-{number:04}")).collect();
    for id in &ids {
        link.push(id, bytes).await;
        link.reads(&[id]).await;
    }
    ids
}

async fn stop(mut process: Process) {
    process.signal("TERM");
    eventually("it exits", || process.child.try_wait().unwrap().is_some()).await;
    assert!(process.child.wait().unwrap().success(), "{}", process.log());
}

#[tokio::test]
async fn a_file_of_each_version_is_read_whole_under_either_name() {
    for (name, fixture) in [
        ("state.db", VERSION_1.as_bytes()),
        ("state.jsonl", VERSION_1.as_bytes()),
        ("state.db", VERSION_2),
        ("state.jsonl", VERSION_2),
    ] {
        let mut site = Site::new().await;
        fs::write(site.folder.path().join(name), fixture).unwrap();
        let (process, gateway) = site.start();
        let mut bob = site.log_in(&gateway, "bob").await;
        bob.push("unread", 10).await;
        bob.reads(&["unread"]).await;
        // Neither the client nor the upstream answers the shutdown.
        stop(process).await;
        assert!(site.has_written("unread") && !site.has_written("secret"));
        assert!(!site.folder.path().join("state.jsonl").exists());

        let (_process, gateway) = site.start();
        site.log_in(&gateway, "bob").await.reads(&["unread"]).await;
        let mut ada = site.log_in(&gateway, "ada").await;
        ada.reads(&["m1"]).await;
        assert_eq!(ada.client.envelope().await.r#type(), MessageType::MlsWelcomeReceive);
        Link::ask(&mut site.upstream, &gateway, "eve").await.client.auth_error(3004, "in").await;
    }
}

#[tokio::test]
async fn a_crash_at_any_point_of_the_upgrade_loses_nothing() {
    let half = &VERSION_2[..VERSION_2.len() / 2];
    let old = ("state.jsonl", VERSION_1.as_bytes());
    for files in [
        &[old, ("state.db.new", half)][..],
        &[old, ("state.db.ready", VERSION_2)],
        &[("state.db.ready", VERSION_2)],
    ] {
        let mut site = Site::new().await;
        for (name, content) in files {
            fs::write(site.folder.path().join(name), content).unwrap();
        }
        let (_process, gateway) = site.start();
        site.log_in(&gateway, "ada").await.reads(&["m1"]).await;
    }
}

#[tokio::test]
async fn kill_9_loses_and_repeats_nothing_that_was_committed() {
    let mut site = Site::new().await;
    let (process, gateway) = site.start();
    let mut ada = site.log_in(&gateway, "ada").await;
    let ids = push_many(&mut ada, 200, 500).await;
    eventually("they are written", || site.has_written(&ids[199])).await;
    for id in &ids[..100] {
        ada.acknowledge(id).await;
    }
    // Commits are in order, so once a second is seen, the one with the acks is whole.
    for marker in ["marker-1", "marker-2"] {
        ada.push(marker, 0).await;
        eventually("it is written", || site.has_written(marker)).await;
    }
    drop(process);
    assert_eq!(site.path.metadata().unwrap().mode() & 0o777, 0o600);
    assert_eq!(site.restart().await.0[..101], [&ids[100..], &["marker-1".into()]].concat());
}

#[tokio::test]
async fn damage_to_a_row_or_a_leaf_costs_only_that() {
    let mut site = Site::new().await;
    let ids = site.fill(300, 500).await;
    let sound = fs::read(&site.path).unwrap();
    let place = find(&sound, &ids[150]).unwrap();
    let page = place / PAGE * PAGE;
    let flipped = |place: usize| {
        let mut bytes = sound.clone();
        bytes[place] ^= 4;
        bytes
    };
    let zeroed = [&sound[..page], &[0; PAGE], &sound[page + PAGE..]].concat();
    let cut = |bytes: usize| sound[..sound.len() - bytes].to_vec();
    for (damaged, most_lost, is_set_aside) in [
        (flipped(place + 100), 1, false),
        (flipped(place - 10), 1, false),
        (cut(100), 1, false),
        (flipped(page), 8, true),
        (zeroed, 8, true),
        (cut(3 * PAGE), 24, true),
    ] {
        fs::write(&site.path, &damaged).unwrap();
        let (read, log) = site.restart().await;
        let lost = ids.len() - read.len();
        assert!((1..=most_lost).contains(&lost) && read.is_sorted(), "{lost} are lost: {log}");
        assert!(log.contains(&format!("damaged in the state file messages={lost} ")), "{log}");
        assert_eq!(site.files_with(&damaged), usize::from(is_set_aside), "{log}");
        let (again, log) = site.restart().await;
        assert!(again == read && !log.contains("damaged"), "{log}");
    }
}

#[tokio::test]
async fn what_is_no_state_is_set_aside_and_what_cannot_be_used_stops_the_start() {
    let mut site = Site::new().await;
    let mut no_header = VERSION_2.to_vec();
    no_header[3] ^= 1;
    for damaged in [VERSION_1.replace("ada", "bob").into_bytes(), no_header] {
        fs::write(&site.path, &damaged).unwrap();
        let (read, log) = site.restart().await;
        assert!(read.is_empty() && log.contains("set aside") && site.files_with(&damaged) == 1);
    }
    let (mut newer, mut foreign) = (VERSION_2.to_vec(), VERSION_2.to_vec());
    newer[63] = 3;
    foreign[60..72].fill(0);
    let newer_json = VERSION_1.replace("\"version\":1", "\"version\":2").into_bytes();
    for (content, cause) in
        [(newer, "version 3"), (newer_json, "version 2"), (foreign, "another program")]
    {
        fs::write(&site.path, &content).unwrap();
        assert!(site.refusal().contains(cause));
        assert_eq!(fs::read(&site.path).unwrap(), content);
    }
    site.path = site.folder.path().join("no/state");
    assert!(site.refusal().contains("cannot write"));
}

#[tokio::test]
async fn a_second_process_is_refused_and_one_that_comes_while_the_first_stops_waits() {
    let mut site = Site::new().await;
    let (first, gateway) = site.start();
    let mut ada = site.log_in(&gateway, "ada").await;
    let ids = push_many(&mut ada, 3, 10).await;
    let link = site.folder.path().join("link");
    symlink("state.db", &link).unwrap();
    site.path = link;
    assert!(site.refusal().contains("another gateway is using it"));
    // The silent upstream makes the stop take its whole second.
    first.signal("TERM");
    assert_eq!(site.restart().await.0, ids);
    assert!(site.path.is_symlink());
}

#[tokio::test]
async fn a_file_that_is_deleted_is_written_again() {
    let mut site = Site::new().await;
    let ids = site.fill(20, 500).await;
    let (process, _) = site.start();
    fs::remove_dir_all(&site.folder).unwrap();
    process.logged("deleted or replaced").await;
    eventually("it is there again", || site.path.exists()).await;
    assert!(site.refusal().contains("another gateway"));
    drop(process);
    assert_eq!(site.restart().await.0, ids);
}

#[tokio::test]
async fn the_room_of_delivered_messages_is_given_back() {
    let mut site = Site::new().await;
    let ids = site.fill(100, 60_000).await;
    assert!(size(&site.path) > 6_000_000);
    let (_process, gateway) = site.start();
    let mut ada = site.log_in(&gateway, "ada").await;
    for id in &ids {
        ada.reads(&[id]).await;
        ada.acknowledge(id).await;
    }
    eventually("it shrinks", || size(&site.path) < 1_200_000).await;
}

#[tokio::test]
async fn a_message_expires_while_the_gateway_is_stopped_and_the_warning_names_its_user() {
    let mut site = Site::new().await;
    let lasting = site.fill(1, 10).await;
    let flags = ["--redeliver", "1s", "--state-file", site.path.to_str().unwrap()];
    let (process, gateway) = start(&site.upstream.endpoint, &flags);
    let mut ada = site.log_in(&gateway, "ada").await;
    ada.push("brief", 10).await;
    ada.reads(&[&lasting[0], "brief"]).await;
    eventually("it is written", || site.has_written("brief")).await;
    tokio::time::sleep(200 * MS).await;
    drop(process);
    let (process, gateway) = site.start();
    assert_eq!(
        process.logged("kept for redelivery").await,
        r#" user="ada" messages=1 why="expired""#
    );
    assert_eq!(site.log_in(&gateway, "ada").await.backlog().await, lasting);
}

/// A limit on the size of files stands in for the full disk, since a user can set and lift it.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn on_a_full_disk_it_starts_serves_and_writes_when_there_is_room() {
    for old_state in ["", VERSION_1] {
        let mut site = Site::new().await;
        fs::write(&site.path, old_state).unwrap();
        let mut command = Command::new("sh");
        command.args(["-c", r#"trap "" XFSZ; ulimit -S -f 0; exec "$@""#, "sh"]);
        command.arg(env!("CARGO_BIN_EXE_sovereign-gateway")).args(site.flags());
        command.args(["--upstream", &site.upstream.endpoint.url()]);
        let (process, gateway) = start_binary(command);
        process.logged("the state is not saved").await;
        let ids = push_many(&mut site.log_in(&gateway, "bob").await, 20, 5000).await;
        assert_eq!(site.log_in(&gateway, "bob").await.backlog().await, ids);
        if !old_state.is_empty() {
            site.log_in(&gateway, "ada").await.reads(&["m1"]).await;
        }
        assert_eq!(fs::read_to_string(&site.path).unwrap(), old_state);

        let no_limit = Some((rlimit::INFINITY, rlimit::INFINITY));
        rlimit::prlimit(process.child.id() as _, rlimit::Resource::FSIZE, no_limit, None).unwrap();
        process.logged("the state is saved again").await;
        drop(process);
        let (_process, gateway) = site.start();
        assert_eq!(site.log_in(&gateway, "bob").await.backlog().await, ids);
    }
}
