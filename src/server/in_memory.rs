//! A client of this server, over a pipe in memory.

use super::{Server, exchange::Exchange};
use crate::{
    client::{Client, ClientError, ClientOptions},
    connection::Handler,
    net::transport::Socket,
};
use std::net::Ipv4Addr;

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
        options.open(Box::new(client_end), &"ws://localhost/ws".parse().expect("it is a URL")).await
    }

    pub(crate) fn serve_in_memory(&self, socket: impl Socket) {
        let exchange = Exchange::new(self.hub.context().clone(), (Ipv4Addr::LOCALHOST, 0).into());
        tokio::spawn(exchange.serve_http(socket, self.service()));
    }
}
