//! Starts servers: in memory for simulated time, on loopback, and as processes.

use crate::{
    client::{Client, Endpoint, Identity},
    script::{Script, Seen, State},
};
use axum::Router;
use parking_lot::Mutex;
use sovereign_envelope::{
    Config, ConfigBuilder, DisconnectReason, Hub, Listener, Rate, Server, Tls, client,
    proto::{self, MessageType, PresenceNotify},
};
use std::{
    io::{BufRead, BufReader},
    net::{IpAddr, SocketAddr},
    process::{Child, Command, Stdio},
    sync::Arc,
    thread,
    time::Duration,
};
use tokio::{
    net::TcpListener,
    time::{Instant, sleep},
};

pub const MS: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);

pub fn no_login() -> ConfigBuilder {
    Config::builder().login_required(false)
}

pub fn unlimited() -> ConfigBuilder {
    no_login().rate(Rate::per_second(u32::MAX, u32::MAX))
}

pub struct Relay {
    pub server: Server<Arc<Script>>,
    script: Arc<Script>,
}

#[derive(Clone, Copy)]
pub enum Front {
    StandAlone,
    Tls,
    Axum,
}

impl Relay {
    pub fn new(config: ConfigBuilder) -> Self {
        let (hub, script) = (Hub::new(config.build().unwrap()), Arc::<Script>::default());
        Self { server: Server::with_hub(hub, script.clone()), script }
    }

    pub fn hub(&self) -> &Hub {
        self.server.hub()
    }

    /// A connection through a pipe of 64 KiB, which works with a paused clock.
    pub fn pipe(&self) -> Client {
        self.pipe_with(None, "", 64 * 1024)
    }

    pub fn pipe_from(&self, address: &str) -> Client {
        self.pipe_with(Some(address.parse().unwrap()), "", 64 * 1024)
    }

    pub fn pipe_with(&self, address: Option<IpAddr>, greeting: &str, capacity: usize) -> Client {
        let ((ours, theirs), server) = (tokio::io::duplex(capacity), self.server.clone());
        let mut state = State::default();
        state.greeting = greeting.into();
        tokio::spawn(async move { server.serve_upgraded(theirs, address, state).await });
        Client { patience: 600 * SECOND, ..Client::new(ours) }
    }

    pub async fn listen(&self, front: Front) -> Endpoint {
        let (tcp, server) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), self.server.clone());
        let mut endpoint = Endpoint { address: tcp.local_addr().unwrap(), tls: None };
        match front {
            Front::StandAlone => _ = tokio::spawn(async move { server.serve(tcp).await }),
            Front::Tls => {
                let (identity, file) =
                    (Identity::generate(), tempfile::NamedTempFile::new().unwrap());
                std::fs::write(&file, identity.key_pem + &identity.certificate_pem).unwrap();
                let listener = Listener::with_tls(tcp, Tls::from_pem_files(&file, &file).unwrap());
                endpoint.tls = Some(identity.connector);
                tokio::spawn(async move { server.serve(listener).await });
            }
            Front::Axum => {
                let app = Router::new().route_service("/ws", server.service());
                tokio::spawn(
                    axum::serve(tcp, app.into_make_service_with_connect_info::<SocketAddr>())
                        .into_future(),
                );
            }
        }
        endpoint
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.script.0.lock().clone()
    }

    pub fn posts(&self) -> Vec<String> {
        self.seen()
            .into_iter()
            .filter_map(|seen| if let Seen::Post(post) = seen { Some(post) } else { None })
            .collect()
    }

    /// Waits until every connection is gone, and says why each went.
    pub async fn endings(&self) -> Vec<DisconnectReason> {
        eventually("all connections end", || self.hub().counts().connections == 0).await;
        assert_eq!(self.hub().counts().users, 0);
        let seen = self.seen();
        let endings: Vec<_> = seen
            .iter()
            .filter_map(|seen| if let Seen::Disconnect(why) = seen { Some(*why) } else { None })
            .collect();
        assert_eq!(endings.len(), seen.iter().filter(|seen| **seen == Seen::Connect).count());
        endings
    }
}

/// A `MESSAGE_SEND`, whose conversation is a command for the script.
pub fn command(text: &str) -> proto::MessageSend {
    proto::MessageSend {
        conversation_id: text.into(),
        encrypted_payload: "hi".into(),
        ..Default::default()
    }
}

pub async fn log_in(
    client: &client::Client,
    username: &str,
) -> Result<proto::AuthSuccess, client::ClientError> {
    client.request(proto::AuthRequest { username: username.into() }).await
}

/// The code of the server's error, if that is the outcome.
pub fn code<T>(outcome: Result<T, client::ClientError>) -> Option<i32> {
    outcome.err().map(|failure| failure.code().unwrap_or_else(|| panic!("{failure}")).get())
}

/// The fatal error's code and the close code.
pub async fn ending(client: &client::Client) -> (Option<i32>, Option<u16>) {
    let closed = client.closed().await;
    (closed.error().map(|error| error.code().get()), closed.code().map(|code| code.get()))
}

impl Endpoint {
    pub fn url(&self) -> String {
        format!("ws://{}/ws", self.address)
    }

    pub async fn client(&self) -> client::Client {
        client::Client::connect(&self.url()).await.unwrap()
    }
}

impl Client {
    pub async fn notice(&mut self, id: &str) -> String {
        self.expect::<PresenceNotify>(MessageType::PresenceNotify, id)
            .await
            .status
            .trim_end()
            .into()
    }
}

pub async fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let give_up = Instant::now() + 80 * SECOND;
    while !holds() {
        assert!(Instant::now() < give_up, "never happened: {what}");
        sleep(5 * MS).await;
    }
}

/// For a paused clock: `wait` has passed since `start`, to within the timer's resolution.
#[track_caller]
pub fn assert_took(start: Instant, wait: Duration) {
    assert!(start.elapsed().abs_diff(wait) <= 10 * MS, "took {:?}, not {wait:?}", start.elapsed());
}

/// A child that is killed with the test.
pub struct Process {
    pub child: Child,
    log: Arc<Mutex<String>>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let mut process = Self::spawn_with_log(command, Stdio::piped());
        let (stderr, log) =
            (BufReader::new(process.child.stderr.take().unwrap()), process.log.clone());
        thread::spawn(move || {
            for line in stderr.lines().map_while(Result::ok) {
                *log.lock() += &(line + "\n");
            }
        });
        process
    }

    pub fn spawn_with_log(command: &mut Command, log: Stdio) -> Self {
        let child = command.stdout(Stdio::piped()).stderr(log).spawn().expect("the program starts");
        Self { child, log: Arc::default() }
    }

    pub fn first_line(&mut self) -> String {
        BufReader::new(self.child.stdout.as_mut().unwrap())
            .lines()
            .next()
            .expect("a line of output")
            .unwrap()
    }

    pub fn log(&self) -> String {
        self.log.lock().clone()
    }

    /// Waits for `text` in the log, and returns the rest of its line.
    pub async fn logged(&self, text: &str) -> String {
        eventually(text, || self.log().contains(text)).await;
        self.log().split(text).nth(1).unwrap().lines().next().unwrap_or_default().into()
    }

    /// A figure of `/proc/PID/status`.
    #[cfg(target_os = "linux")]
    pub fn status_kib(&self, name: &str) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(name)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh")
                .arg("-c")
                .arg(format!("kill -{name} {}", self.child.id()))
                .status()
                .unwrap()
                .success()
        );
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Starts one of our servers on a free port.
pub fn start_binary(mut command: Command) -> (Process, Endpoint) {
    let mut process = Process::spawn(command.env("SOVEREIGN_LISTEN", "127.0.0.1:0"));
    let line = process.first_line();
    let address =
        line.strip_prefix("listening on ws").and_then(|rest| rest.split('/').nth(2)).expect(&line);
    (process, Endpoint { address: address.parse().unwrap(), tls: None })
}

pub fn echo_command(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_sovereign-echo"));
    command.args(arguments);
    command
}

pub fn echo_output(arguments: &[&str]) -> String {
    let output = echo_command(arguments).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Collects what this thread logs.
#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<Vec<u8>>>);

impl Log {
    pub fn capture() -> (Self, tracing::subscriber::DefaultGuard) {
        // With a single subscriber, tracing would cache another test thread's lack of interest.
        static SECOND_SUBSCRIBER: std::sync::OnceLock<tracing::Dispatch> =
            std::sync::OnceLock::new();
        SECOND_SUBSCRIBER
            .get_or_init(|| tracing_subscriber::fmt().with_writer(std::io::sink).finish().into());
        let log = Self::default();
        let writer = log.clone();
        let subscriber =
            tracing_subscriber::fmt().with_ansi(false).with_writer(move || writer.clone()).finish();
        (log, tracing::subscriber::set_default(subscriber))
    }

    pub fn text(&self) -> String {
        String::from_utf8(self.0.lock().clone()).unwrap()
    }
}

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// A setting that `scripts/test-services` provides.
#[cfg(any(feature = "nats", feature = "postgres"))]
pub fn service(variable: &str) -> String {
    std::env::var(variable)
        .unwrap_or_else(|_| panic!("{variable} is not set; run scripts/test-services"))
}
