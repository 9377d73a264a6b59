//! The storm's server, which runs as a child process.

use crate::{
    SECOND,
    client::{Endpoint, Identity},
};
use sovereign_envelope::{
    ClientMessage, Config, Connection, Error, ErrorCode, Handler, Listener, Server, Session, Tls,
    proto,
};
use std::{
    fs,
    io::{BufRead, BufReader, Lines},
    path::Path,
    process::{self, ChildStdout, Command, Stdio},
};
use tokio::{
    net::TcpSocket,
    runtime::Handle,
    signal::unix::{SignalKind, signal},
    time::{sleep, timeout},
};

/// As in the binaries.
#[cfg(all(feature = "jemalloc", target_os = "linux"))]
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// Conversations that are commands.
pub const FAIL: &str = "fail";
pub const REVOKE: &str = "revoke:";

struct Echo;

impl Handler for Echo {
    type State = ();

    async fn on_message(
        &self,
        conn: &mut Connection<()>,
        message: ClientMessage,
    ) -> Result<(), Error> {
        match message {
            ClientMessage::AuthRequest(proto::AuthRequest { username }) => {
                conn.authenticate(Session::new(&username, &username)).await?;
                let (user_id, session_token) = (username.clone(), username);
                return Ok(conn.reply(proto::AuthSuccess {
                    user_id,
                    session_token,
                    ..Default::default()
                })?);
            }
            ClientMessage::MessageSend(post) if post.conversation_id == FAIL => {
                return Err(ErrorCode::SESSION_REVOKED.into());
            }
            ClientMessage::MessageSend(post) => {
                if let Some(session) = post.conversation_id.strip_prefix(REVOKE) {
                    conn.hub().revoke_session(session).await?;
                }
            }
            _ => {}
        }
        Ok(conn.reply(conn.raw_message())?)
    }
}

pub async fn serve(pem: &Path, budget_mib: usize) {
    // Short lifetimes, so that they pass within a run. The limit leaves room for closing connections.
    let config = Config::builder()
        .max_connections(20_000)
        .memory_budget(budget_mib << 20)
        .pace(10 * SECOND)
        .idle_timeout(20 * SECOND)
        .ban_duration(2 * SECOND)
        .sanction_lifetime(2 * SECOND);
    let server = Server::new(config.build().unwrap(), Echo);
    let hub = server.hub().clone();
    sovereign_envelope::programs::heap::keep_trimming(move || (hub.counts(), 0));
    let mut terminate = signal(SignalKind::terminate()).unwrap();
    let descriptors_before = lasting_descriptors().await;
    let [plain, secure] = [(); 2].map(|()| {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let listener = socket.listen(4096).unwrap();
        println!("{}", listener.local_addr().unwrap());
        listener
    });
    let secure = Listener::with_tls(secure, Tls::from_pem_files(pem, pem).unwrap());
    let stop = async {
        // It ends by itself even if its parent is killed.
        let mut most_held = 0;
        for _ in 0..40_000 {
            most_held = most_held.max(server.hub().counts().held_bytes);
            if timeout(SECOND / 10, terminate.recv()).await.is_ok() {
                break;
            }
        }
        eprintln!("the connections held at most {} MiB of the budget", most_held >> 20);
        server.shutdown().await;
    };
    tokio::join!(server.serve(plain), server.serve(secure), stop);

    sleep(2 * SECOND).await;
    let (tasks, hub) = (Handle::current().metrics().num_alive_tasks(), server.hub().counts());
    let descriptors = lasting_descriptors().await - descriptors_before;
    println!("{tasks} tasks, {descriptors} descriptors, {hub:?}");
    assert_eq!((tasks, descriptors, hub), Default::default());
}

/// The least of several counts, because the trimming thread opens a file for a moment each second.
async fn lasting_descriptors() -> usize {
    let mut least = usize::MAX;
    for _ in 0..5 {
        least = least.min(Usage::of("self").descriptors);
        sleep(SECOND / 20).await;
    }
    least
}

pub struct Usage {
    pub rss_kib: usize,
    pub peak_rss_kib: usize,
    pub descriptors: usize,
}

impl Usage {
    fn of(process: &str) -> Self {
        let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
        let kib = |name| {
            status.split_once(name).unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
        };
        let descriptors = fs::read_dir(format!("/proc/{process}/fd")).unwrap().count();
        Self { rss_kib: kib("VmRSS:"), peak_rss_kib: kib("VmHWM:"), descriptors }
    }
}

/// The parent's handle to the server.
pub struct Child {
    pub plain: Endpoint,
    pub tls: Endpoint,
    process: process::Child,
    output: Lines<BufReader<ChildStdout>>,
    _pem: tempfile::NamedTempFile,
}

impl Child {
    pub fn start(identity: Identity, budget_mib: usize) -> Self {
        let pem = tempfile::NamedTempFile::new().unwrap();
        fs::write(&pem, identity.key_pem + &identity.certificate_pem).unwrap();
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.arg(format!("--budget={budget_mib}"));
        command.arg("--serve").arg(pem.path()).stdout(Stdio::piped());
        let mut process = command.spawn().unwrap();
        let mut output = BufReader::new(process.stdout.take().unwrap()).lines();
        let mut next_address = || output.next().unwrap().unwrap().parse().unwrap();
        let plain = Endpoint { address: next_address(), tls: None };
        let tls = Endpoint { address: next_address(), tls: Some(identity.connector) };
        Self { plain, tls, process, output, _pem: pem }
    }

    pub fn usage(&self) -> Usage {
        Usage::of(&self.id())
    }

    /// Sends SIGTERM, and returns what the server still held after its shutdown.
    pub async fn terminate(&mut self) -> String {
        Command::new("sh").arg("-c").arg(format!("kill -TERM {}", self.id())).status().unwrap();
        let exit = async {
            loop {
                match self.process.try_wait().unwrap() {
                    Some(status) => return status,
                    None => sleep(SECOND / 10).await,
                }
            }
        };
        let status = timeout(30 * SECOND, exit).await.expect("it stops");
        let left_over = self.output.next().unwrap().unwrap();
        assert!(status.success(), "{left_over}");
        left_over
    }

    fn id(&self) -> String {
        self.process.id().to_string()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
