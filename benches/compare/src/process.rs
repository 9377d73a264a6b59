//! A server as a pinned child process, and what it has used.

use crate::{
    peers::Peer,
    tls::{Security, identity_file},
};
use clap::ValueEnum;
use std::{
    env, fs,
    io::{BufRead, BufReader},
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::Duration,
};

pub const SERVER_CORE: &str = "0";
/// Where `scripts/compare` keeps this program.
pub const LOAD_CORE: &str = "1";

pub const UNLIMITED: [&str; 4] = ["--rate", "1000000000", "--burst", "1000000000"];

/// A child that is killed when dropped.
pub struct Guard(pub Child);

/// How a server is run on its core.
#[derive(Clone, Copy)]
pub enum Launch<'a> {
    Native,
    /// Under callgrind, whose files go to this folder.
    Callgrind(&'a Path),
}

#[derive(Clone, Copy)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub security: Security,
}

pub struct Server {
    pub endpoint: Endpoint,
    child: Guard,
}

impl Endpoint {
    pub fn new(address: SocketAddr, security: Security) -> Self {
        Self { address, security }
    }
}

impl Launch<'_> {
    pub fn command(self, program: PathBuf) -> Command {
        let mut command = pinned(SERVER_CORE);
        if let Self::Callgrind(folder) = self {
            command.args(["valgrind", "--tool=callgrind"]);
            command
                .arg(format!("--callgrind-out-file={}/profile", folder.display()))
                .env("TMPDIR", folder);
        }
        command.arg(program);
        command
    }
}

impl Server {
    /// sovereign-echo, with its metrics on. Its window is so short that no offender is ever closed.
    pub fn ours(launch: Launch, limits: &[&str], security: Security) -> Self {
        let program = binary("sovereign-echo");
        let flags = ["--listen", "127.0.0.1:0", "--workers", "1", "--abuse-window", "1ns"];
        Self::start(launch.command(program).args(flags).args(limits), security)
    }

    pub fn peer(launch: Launch, peer: Peer, security: Security) -> Self {
        Self::role(launch, &["peer", &name(peer)], security)
    }

    pub fn role(launch: Launch, arguments: &[&str], security: Security) -> Self {
        Self::start(launch.command(env::current_exe().unwrap()).args(arguments), security)
    }

    /// User and system time of all its threads.
    pub fn cpu(&self) -> Duration {
        let threads = fs::read_dir(format!("/proc/{}/task", self.child.0.id())).unwrap();
        let stats = threads.map(|thread| fs::read_to_string(thread?.path().join("schedstat")));
        Duration::from_nanos(stats.map(|stat| first_number(&stat.unwrap())).sum())
    }

    /// Returns when callgrind has carried out the order.
    pub fn tell_callgrind(&self, folder: &Path, order: &str) {
        let mut vgdb = Command::new("vgdb");
        let output = vgdb
            .env("TMPDIR", folder)
            .args([&format!("--pid={}", self.child.0.id()), order])
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    pub fn rss_kib(&self) -> f64 {
        let memory = fs::read_to_string(format!("/proc/{}/smaps_rollup", self.child.0.id()));
        first_number(memory.unwrap().split_once("Rss:").unwrap().1) as f64
    }

    /// What it has given the disk to write.
    pub fn written_bytes(&self) -> u64 {
        let counts = fs::read_to_string(format!("/proc/{}/io", self.child.0.id()));
        first_number(counts.unwrap().split_once("\nwrite_bytes:").unwrap().1)
    }

    /// Sends SIGTERM, and returns the bytes written and the CPU time from then to the exit.
    pub fn stop(self) -> (u64, Duration) {
        let pid = self.child.0.id().to_string();
        // Until it is waited for, the process still has its totals, in hundredths of a second.
        let stat = || fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
        let ticks = || stat().split(' ').skip(13).take(2).map(first_number).sum::<u64>();
        let before = (self.written_bytes(), ticks());
        assert!(Command::new("kill").arg(&pid).status().unwrap().success());
        while !stat().contains(") Z ") {
            std::thread::sleep(Duration::from_millis(10));
        }
        (self.written_bytes() - before.0, Duration::from_millis(10 * (ticks() - before.1)))
    }

    /// A server that does not say where it listens.
    pub fn adopt(child: Child, endpoint: Endpoint) -> Self {
        Self { endpoint, child: Guard(child) }
    }

    pub fn start(command: &mut Command, security: Security) -> Self {
        let identity = identity_file();
        if security == Security::Tls {
            command
                .env("SOVEREIGN_TLS_CERT", identity.path())
                .env("SOVEREIGN_TLS_KEY", identity.path());
        }
        let mut child =
            Guard(command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
        let mut lines = BufReader::new(child.0.stdout.as_mut().unwrap()).lines();
        let line = lines.next().expect("the server starts").unwrap();
        let address = line.split('/').nth(2).unwrap().parse().unwrap();
        Self { endpoint: Endpoint::new(address, security), child }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

pub fn name(peer: Peer) -> String {
    peer.to_possible_value().unwrap().get_name().into()
}

/// This program in another role, running only while nothing else wants the core.
pub fn at_idle_priority(core: &str, role: &[&str]) -> Guard {
    let mut command = pinned(core);
    command.args(["chrt", "--idle", "0"]).arg(env::current_exe().unwrap());
    Guard(command.args(role).spawn().unwrap())
}

/// Lets this process take its core at once from any other, while it lives. Its children do not inherit that.
pub struct RealTime;

impl RealTime {
    /// `None` without the privilege.
    pub fn enter() -> Option<Self> {
        if set_policy(&["--reset-on-fork", "--fifo", "--pid", "1"]) { Some(Self) } else { None }
    }
}

impl Drop for RealTime {
    fn drop(&mut self) {
        set_policy(&["--other", "--pid", "0"]);
    }
}

fn set_policy(arguments: &[&str]) -> bool {
    let status = Command::new("chrt").args(arguments).arg(std::process::id().to_string()).status();
    status.is_ok_and(|status| status.success())
}

pub fn binary(name: &str) -> PathBuf {
    PathBuf::from(env::var_os("BINARIES").expect("scripts/compare names the folder")).join(name)
}

pub fn pinned(core: &str) -> Command {
    let mut command = Command::new("taskset");
    command.args(["--cpu-list", core]);
    command
}

fn first_number(text: &str) -> u64 {
    text.split_whitespace().next().unwrap().parse().unwrap()
}
