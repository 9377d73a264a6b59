//! Opens a WebSocket to a server, for the client and for the gateway.

mod handshake;
mod resolver;
mod url;

#[cfg(feature = "internals")]
pub use handshake::{Answer, try_handshake};
pub(crate) use handshake::{HandshakeError, Refusal, shake_hands};
pub(crate) use url::Url;

use crate::net::{tls::TlsRoots, transport::Socket};
use futures::{StreamExt, stream::FuturesUnordered};
use resolver::Resolver;
use std::{io, net::SocketAddr, time::Duration};
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::TlsConnector;

/// How long an address has to itself before the next is tried beside it, as in RFC 8305.
const HEAD_START: Duration = Duration::from_millis(250);

/// Connects to one server, as often as it is asked to.
#[derive(Debug)]
pub(crate) struct Dialler {
    pub url: Url,
    resolver: Resolver,
}

impl Dialler {
    pub(crate) fn new(url: Url) -> Self {
        Self { resolver: Resolver::new(url.host.clone(), url.port), url }
    }

    pub(crate) async fn addresses(&self) -> io::Result<Vec<SocketAddr>> {
        self.resolver.addresses().await
    }

    /// A socket that is ready for the handshake. Without `roots`, a `wss` URL trusts the system's.
    pub(crate) async fn dial(
        &self,
        roots: Option<TlsRoots>,
        tune: fn(&TcpStream) -> io::Result<()>,
    ) -> io::Result<Box<dyn Socket>> {
        let tcp = first_to_answer(self.addresses().await?).await?;
        tune(&tcp)?;
        let Some(name) = self.url.tls_name.clone() else { return Ok(Box::new(tcp)) };
        let connector = TlsConnector::from(roots.unwrap_or_else(TlsRoots::system).client_config());
        Ok(Box::new(Box::pin(connector.connect(name, tcp)).await?))
    }
}

async fn first_to_answer(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let (mut attempts, mut failure) =
        (FuturesUnordered::new(), io::ErrorKind::AddrNotAvailable.into());
    for address in addresses {
        attempts.push(TcpStream::connect(address));
        match timeout(HEAD_START, attempts.next()).await {
            Ok(Some(Ok(tcp))) => return Ok(tcp),
            Ok(Some(Err(refused))) => failure = refused,
            Ok(None) | Err(_) => {}
        }
    }
    while let Some(outcome) = attempts.next().await {
        match outcome {
            Ok(tcp) => return Ok(tcp),
            Err(refused) => failure = refused,
        }
    }
    Err(failure)
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;
    use tokio::net::{TcpListener, TcpSocket};

    #[tokio::test]
    async fn a_silent_address_does_not_keep_the_next_from_being_tried() {
        // Linux drops the SYNs for a listener whose backlog is full.
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let (silent, good) =
            (socket.listen(0).unwrap(), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let addresses = [&silent, &good].map(|listener| listener.local_addr().unwrap());
        let _filling = TcpStream::connect(addresses[0]).await.unwrap();
        let tcp = first_to_answer(addresses.into()).await.unwrap();
        assert_eq!(tcp.peer_addr().unwrap(), addresses[1]);
    }
}
