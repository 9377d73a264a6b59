//! sovereign-gateway beside nginx, each in front of the same server.

use crate::{
    process::{Endpoint, LOAD_CORE, Launch, SERVER_CORE, Server, UNLIMITED, binary, pinned},
    pushes::start_relay,
    tls::Security::Plain,
};
use std::{
    fs,
    net::{TcpListener, TcpStream},
    thread,
    time::Duration,
};
use tempfile::TempDir;

#[derive(Clone, Copy)]
pub enum Proxy {
    Gateway,
    Nginx,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Setup {
    Echoes,
    /// The relay of `pushes.rs`, and a gateway with the README's flags for the Go relay.
    KeptPushes,
}

/// Dropping it stops both servers.
pub struct Chain {
    pub proxy: Server,
    pub upstream: Server,
    _folder: TempDir,
}

impl Chain {
    /// The proxy has the server's core to itself.
    pub fn start(launch: Launch, proxy: Proxy, setup: Setup) -> Self {
        let flags = [["--listen", "127.0.0.1:0", "--workers", "1"], UNLIMITED].concat();
        let upstream = match setup {
            Setup::Echoes => {
                Server::start(pinned(LOAD_CORE).arg(binary("sovereign-echo")).args(&flags), Plain)
            }
            Setup::KeptPushes => start_relay(),
        };
        let (address, folder) = (upstream.endpoint.address, TempDir::new().unwrap());
        let proxy = match proxy {
            Proxy::Gateway => {
                let mut command = launch.command(binary("sovereign-gateway"));
                command.args(&flags).args(["--metrics", "127.0.0.1:0"]);
                match setup {
                    Setup::Echoes => command.args(["--login", "none"]),
                    Setup::KeptPushes => command
                        .args(["--redeliver", "7d", "--one-socket-per-user", "--state-file"])
                        .arg(folder.path().join("state.db")),
                };
                Server::start(command.arg(format!("--upstream=ws://{address}/ws")), Plain)
            }
            Proxy::Nginx => nginx(upstream.endpoint, &folder),
        };
        Self { proxy, upstream, _folder: folder }
    }
}

fn nginx(upstream: Endpoint, folder: &TempDir) -> Server {
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let (upstream, folder) = (upstream.address, folder.path().display());
    let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {folder};"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid {folder}/pid; events {{ worker_connections 12000; }}
         http {{ access_log off; {paths} server {{ listen {address} backlog=4096; location /ws {{
           proxy_pass http://{upstream}; proxy_http_version 1.1;
           proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;
         }} }} }}"
    );
    let file = format!("{folder}/nginx.conf");
    fs::write(&file, config).unwrap();
    let child =
        pinned(SERVER_CORE).args(["nginx", "-e", "/dev/null", "-c", &file]).spawn().unwrap();
    let server = Server::adopt(child, Endpoint::new(address, Plain));
    for _ in 0..500 {
        if TcpStream::connect(address).is_ok() {
            return server;
        }
        thread::sleep(Duration::from_millis(10));
    }
    panic!("nginx does not start; is it installed?")
}
