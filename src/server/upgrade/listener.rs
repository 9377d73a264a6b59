//! Accepts sockets, and gives each a slot for its handshake.

use super::{app::App, exchange::Exchange, slots::Slots};
use crate::{hub::Hub, runtime::context::ServerContext, wire::ids::Network};
use std::{convert::Infallible, io, time::Duration};
use tokio::{
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};

/// How often a listener that is out of slots or descriptors looks again.
const RETRY: Duration = Duration::from_millis(50);

/// A bound TCP listener, with or without TLS. A `TcpListener` converts into it.
#[derive(Debug)]
pub struct Listener {
    tcp: TcpListener,
    #[cfg(feature = "tls")]
    tls: Option<crate::net::tls::Tls>,
}

impl From<TcpListener> for Listener {
    fn from(tcp: TcpListener) -> Self {
        Self {
            tcp,
            #[cfg(feature = "tls")]
            tls: None,
        }
    }
}

impl Listener {
    /// A listener that speaks TLS. *Needs the `tls` feature.*
    #[cfg(feature = "tls")]
    #[must_use]
    pub fn with_tls(tcp: TcpListener, tls: crate::net::tls::Tls) -> Self {
        Self { tcp, tls: Some(tls) }
    }

    /// Serves `app` until the future is dropped, which also drops the sockets not yet upgraded.
    pub(in crate::server) async fn run(self, app: impl App, hub: &Hub) -> Infallible {
        let (context, mut slots) = (hub.context(), Slots::default());
        loop {
            let accepted = tokio::select! {
                biased;
                () = slots.one_finished() => continue,
                accepted = self.tcp.accept() => accepted,
            };
            match accepted {
                Ok((stream, peer)) => {
                    while slots.len() >= context.config().max_handshakes {
                        if !shed(&mut slots, context) {
                            _ = timeout(RETRY, slots.one_finished()).await;
                        }
                    }
                    let address = peer.ip().to_canonical();
                    let network = (!context.config().is_trusted_proxy(address))
                        .then(|| Network::from(address));
                    let now = context.clock.running_time();
                    let exchange = Exchange::new(context.clone(), peer, now);
                    slots.spawn(network, now, self.handshake(exchange, stream, app.clone(), hub));
                }
                Err(gone)
                    if matches!(
                        gone.kind(),
                        io::ErrorKind::ConnectionAborted | io::ErrorKind::ConnectionReset
                    ) => {}
                // Most likely out of file descriptors. The socket stays in the backlog, so do not spin.
                Err(failure) => {
                    let what = format!("cannot accept a connection; trying again: {failure}");
                    context.telemetry.trouble(None, &what);
                    let has_freed_some = shed(&mut slots, context);
                    sleep(if has_freed_some { Duration::from_millis(1) } else { RETRY }).await;
                }
            }
        }
    }

    fn handshake<A: App>(
        &self,
        exchange: Exchange,
        stream: TcpStream,
        app: A,
        hub: &Hub,
    ) -> impl Future<Output = ()> + use<A> {
        let monitor = hub.keep_monitoring();
        #[cfg(feature = "tls")]
        let tls = self.tls.clone();
        async move {
            let _monitor = monitor;
            #[cfg(feature = "tls")]
            if let Some(tls) = tls {
                return Box::pin(exchange.serve_tls(stream, tls, app)).await;
            }
            exchange.serve_plain(stream, app).await;
        }
    }
}

/// Returns whether any slot was freed.
fn shed(slots: &mut Slots, context: &ServerContext) -> bool {
    let Some(Network(address)) = slots.shed(context.clock.running_time()) else { return false };
    let what = "dropped unfinished handshakes of the address that holds most";
    context.telemetry.trouble(Some(address), &what);
    true
}
