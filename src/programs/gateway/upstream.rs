//! Where the relay is, and the handshake with it.

use super::{
    flags::{Flags, HostHeader},
    proxy::Proxy,
};
use crate::{
    Admission, Hub, TlsRoots,
    net::{
        dial::{Dialler, HandshakeError, Url, shake_hands},
        transport::{Limits, Role, Socket, Transport},
    },
    programs::{Failure, Settings},
    protocol::PEEK_BYTES,
    tune_socket,
};
use http::{HeaderMap, uri::PathAndQuery};
use parking_lot::Mutex;
use std::{
    io,
    net::{SocketAddr, UdpSocket},
    path::PathBuf,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};
use tokio::time::timeout;
use tracing::info;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// No relay means to send a larger message. Its length is damaged, and skipping it would swallow all that follows.
const MAX_DISCARDED_BYTES: usize = 1 << 30;

/// Takes the place of the network.
pub(super) type StandIn = Box<dyn Fn() -> io::Result<Box<dyn Socket>> + Send + Sync>;

pub(super) struct Upstream {
    /// How long it may answer nothing.
    pub timeout: Duration,
    pub proxy: Proxy,
    pub stand_in: Option<StandIn>,
    dialler: Dialler,
    ca_file: Option<PathBuf>,
    roots: Mutex<Option<TlsRoots>>,
    /// Without it, the limit follows the hub's.
    max_bytes: Option<usize>,
    /// The highest that the hub's has been. The relay may still have what it took under that.
    largest_envelope: AtomicUsize,
    hub: Hub,
}

/// Its text holds nothing of the request's, so it may be logged.
#[derive(Debug, thiserror::Error)]
pub(super) enum ConnectError {
    #[error("{0}")]
    Answered(HandshakeError),
    #[error("cannot reach the upstream: {0}")]
    Silent(io::Error),
}

impl Upstream {
    pub(super) fn new(
        Settings { flags, server, sources, .. }: &Settings<Flags>,
        hub: &Hub,
    ) -> Result<Self, Failure> {
        let url = flags
            .upstream
            .as_deref()
            .ok_or("--upstream is needed: the relay's ws:// or wss:// URL")?;
        let url: Url = url.parse().map_err(|why| sources.blame("upstream", why))?;
        let roots = match &flags.upstream_ca {
            Some(_) if url.tls_name.is_none() => {
                return Err(sources.blame("upstream_ca", "it needs a wss:// upstream"));
            }
            Some(file) => Some(TlsRoots::from_pem_file(file)?),
            None => None,
        };
        let keeps_host =
            flags.upstream_host.map_or(url.is_by_address(), |whose| whose == HostHeader::Client);
        Ok(Self {
            timeout: flags.upstream_timeout,
            proxy: Proxy::new(&server.scheme("http"), url.authority.clone(), keeps_host),
            stand_in: None,
            dialler: Dialler::new(url),
            ca_file: flags.upstream_ca.clone(),
            roots: Mutex::new(roots),
            max_bytes: flags.max_upstream_bytes,
            largest_envelope: AtomicUsize::new(0),
            hub: hub.clone(),
        })
    }

    /// Whether dialling it would reach a listener at `own`.
    pub(super) async fn is_at(&self, own: SocketAddr) -> bool {
        if self.dialler.url.port != own.port() {
            return false;
        }
        let Ok(Ok(addresses)) = timeout(CONNECT_TIMEOUT, self.dialler.addresses()).await else {
            return false;
        };
        addresses.iter().any(|address| {
            let takes_family = own.is_ipv6() || address.is_ipv4();
            // Only an address of this machine's can be bound.
            let is_local = || UdpSocket::bind((address.ip(), 0)).is_ok();
            address.ip() == own.ip() || (own.ip().is_unspecified() && takes_family && is_local())
        })
    }

    /// The largest envelope that is passed down. A client's message grows a little when it is pushed.
    pub(super) fn message_bytes(&self) -> usize {
        let (now, before) =
            (self.hub.context().max_envelope_bytes(), self.largest_envelope.load(Relaxed));
        if now > before {
            self.largest_envelope.fetch_max(now, Relaxed);
        }
        self.max_bytes.unwrap_or(2 * now.max(before))
    }

    pub(super) fn reload_roots(&self) -> Result<(), Failure> {
        if let Some(file) = &self.ca_file {
            *self.roots.lock() = Some(TlsRoots::from_pem_file(file)?);
            info!("reloaded the upstream's authorities");
        }
        Ok(())
    }

    /// Opens a WebSocket on behalf of `client`, or of nobody. Returns the answer's headers with it.
    pub(super) async fn connect(
        &self,
        client: Option<&Admission<'_>>,
    ) -> Result<(Transport, HeaderMap), ConnectError> {
        let exchange = async {
            let roots = self.roots.lock().clone();
            let socket = match &self.stand_in {
                Some(dial) => dial(),
                None => self.dialler.dial(roots, tune_socket).await,
            };
            let (target, headers) = (self.target(client), self.proxy.request_headers(client));
            match shake_hands(socket.map_err(ConnectError::Silent)?, target, headers).await {
                Err(HandshakeError::Http(cut)) if !cut.is_parse() => {
                    Err(ConnectError::Silent(io::Error::other(cut)))
                }
                outcome => outcome.map_err(ConnectError::Answered),
            }
        };
        let outcome = timeout(CONNECT_TIMEOUT.min(self.timeout), exchange).await;
        let (stream, headers) = outcome.map_err(|late| ConnectError::Silent(late.into()))??;
        let message_bytes = self.message_bytes();
        let limits = Limits {
            role: Role::Client,
            message_bytes,
            discard_bytes: message_bytes.max(MAX_DISCARDED_BYTES),
            head_bytes: PEEK_BYTES,
        };
        Ok((Transport::from_upgraded(stream, limits), headers))
    }

    /// The upstream's path and query, and then the client's query.
    fn target(&self, client: Option<&Admission<'_>>) -> PathAndQuery {
        let target = &self.dialler.url.target;
        let Some(query) = client.and_then(|client| client.uri.query()) else {
            return target.clone();
        };
        let joint = if target.query().is_some() { '&' } else { '?' };
        format!("{target}{joint}{query}").parse().unwrap_or_else(|_| target.clone())
    }
}

impl ConnectError {
    /// True if the upstream works, and wants credentials or patience.
    pub(super) fn is_about_the_client(&self) -> bool {
        let Self::Answered(HandshakeError::Refused(refusal)) = self else { return false };
        matches!(refusal.response.status().as_u16(), 401 | 403 | 414 | 429 | 431)
    }

    /// True if the upstream may work, and object to this one request.
    pub(super) fn may_be_about_the_request(&self) -> bool {
        let Self::Answered(HandshakeError::Refused(refusal)) = self else { return false };
        !matches!(refusal.response.status().as_u16(), 502..=504 | 508)
    }
}
