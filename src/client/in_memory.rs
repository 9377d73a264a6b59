//! A client of this server, over a pipe in memory.

use super::{Client, ClientError, ClientOptions, task};
use crate::server::{Server, connection::Handler};

const PIPE_BYTES: usize = 64 * 1024;

impl<H: Handler> Server<H> {
    /// A [`Client`] that is connected to this server without a socket, for a relay's tests.
    /// *Needs the `client` feature.*
    ///
    /// It goes through the whole handshake, [`Handler::admit`] included, as a client from 127.0.0.1.
    /// It works with tokio's paused time.
    pub async fn client(&self) -> Result<Client, ClientError> {
        self.client_with(ClientOptions::new()).await
    }

    /// Like [`client`](Self::client), with options such as headers. *Needs the `client` feature.*
    pub async fn client_with(&self, options: ClientOptions) -> Result<Client, ClientError> {
        let (client_end, server_end) = tokio::io::duplex(PIPE_BYTES);
        self.serve_in_memory(server_end);
        let url = "ws://localhost/ws".parse().expect("it is a URL");
        Ok(task::start(options.open(Box::new(client_end), &url).await?, &options))
    }
}
