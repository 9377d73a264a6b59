//! The gateway without a process or a network, for the simulation.

use super::{Gateway, flags::Flags, state_file::WriterRuns, upstream::Upstream};
use crate::{
    Hub, Server,
    net::transport::Socket,
    programs::{
        Program,
        process::problems::Problems,
        settings::{Settings, command_line},
    },
};
use std::{fmt, io, sync::Arc};

/// A running gateway.
#[derive(Clone)]
pub struct Rig {
    server: Server<Arc<Gateway>>,
    gateway: Gateway,
}

impl Rig {
    /// Starts one with these flags. `dial` gives each socket to the upstream.
    pub async fn start<S: Socket>(
        flags: &[String],
        dial: impl Fn() -> io::Result<S> + Send + Sync + 'static,
    ) -> Self {
        let words = ["sovereign-gateway", "--upstream=ws://relay/ws"]
            .into_iter()
            .chain(flags.iter().map(String::as_str));
        let settings = command_line::<Flags>(words.map(Into::into))
            .and_then(Settings::read)
            .expect("the flags are good");
        let hub = Hub::new(Gateway::config(&settings).expect("the flags are good"));
        let mut upstream = Upstream::new(&settings, &hub).expect("the flags are good");
        upstream.stand_in = Some(Box::new(move || Ok(Box::new(dial()?))));
        let gateway =
            Gateway::new(&settings.flags, &hub, upstream, WriterRuns::AsATask, Problems::new())
                .await
                .expect("the state file is good");
        Self { server: Server::with_hub(hub, Arc::new(gateway.clone())), gateway }
    }

    /// Serves a client's socket, from its HTTP request on.
    pub fn accept(&self, socket: impl Socket) {
        self.server.serve_in_memory(socket);
    }

    /// Its connections.
    pub fn hub(&self) -> &Hub {
        self.server.hub()
    }

    /// How many kept messages it has given up.
    pub fn lost(&self) -> usize {
        let Some(kept) = &self.gateway.0.kept else { return 0 };
        kept.report();
        kept.lost()
    }

    /// What `kill -9` does to the state file. The sockets are the caller's to cut.
    pub fn crash(&self) {
        if let Some(file) = self.gateway.0.state_file() {
            file.crash();
        }
    }

    /// What SIGTERM does.
    pub async fn shut_down(&self) {
        self.gateway.shut_down(&self.server).await.expect("the state can be saved");
    }
}

impl fmt::Debug for Rig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rig").finish_non_exhaustive()
    }
}
