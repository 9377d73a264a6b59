//! The gateway without a process or a network, for the simulation.

use super::{Gateway, flags::Flags, upstream::Upstream};
use crate::{
    Hub, Server,
    net::transport::Socket,
    programs::{
        Program,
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
            Gateway::new(&settings.flags, &hub, upstream).await.expect("the state file is good");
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
