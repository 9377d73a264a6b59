//! The relay that is checked, and the ways to connect to it.

use crate::{
    TlsRoots,
    net::{
        dial::{Dialler, Url},
        transport::Socket,
    },
    programs::{
        Failure,
        conformance::{
            peer::{self, Came, PATIENCE, Peer},
            rule::{Miss, Trial, not_tried},
        },
    },
    proto::{self, MessageType},
};
use clap::ArgMatches;
use http::header::SEC_WEBSOCKET_PROTOCOL;
use std::{cell::Cell, sync::OnceLock};
use tokio::time::timeout;
use tokio_tungstenite::{client_async_with_config, tungstenite::client::IntoClientRequest};

pub(super) const SUBPROTOCOL: &str = "sovereign.v1";

pub(in crate::programs::conformance) struct Target {
    pub(super) dialler: Dialler,
    roots: Option<TlsRoots>,
    pub(super) tokens: Vec<String>,
    /// What it takes to be served, once that is known.
    offer: OnceLock<Option<&'static str>>,
    /// Why the rules that need a working connection cannot be tried.
    obstacle: OnceLock<Miss>,
    has_announced: Cell<bool>,
}

impl Target {
    /// It fails if the relay takes no WebSocket at all.
    pub(in crate::programs::conformance) async fn reach(
        arguments: &ArgMatches,
    ) -> Result<Self, Failure> {
        let url: Url = arguments.get_one::<String>("url").expect("it is required").parse()?;
        let roots = arguments.get_one::<String>("ca").map(TlsRoots::from_pem_file).transpose()?;
        let tokens = arguments.get_many("token").unwrap_or_default().cloned().collect();
        let (offer, obstacle, has_announced) = Default::default();
        let target =
            Self { dialler: Dialler::new(url), roots, tokens, offer, obstacle, has_announced };
        let attempts = async {
            match target.open(Some(SUBPROTOCOL)).await {
                Ok(peer) => Ok((peer, Some(SUBPROTOCOL))),
                Err(cause) => target.open(None).await.map(|peer| (peer, None)).or(Err(cause)),
            }
        };
        let (peer, offer) = timeout(PATIENCE, attempts)
            .await
            .unwrap_or(Err("no answer".into()))
            .map_err(|cause| format!("cannot open a WebSocket: {cause}"))?;
        peer.close(1000).await;
        _ = target.offer.set(offer);
        Ok(target)
    }

    pub(super) async fn dial(&self) -> Result<Box<dyn Socket>, Failure> {
        Ok(timeout(PATIENCE, self.dialler.dial(self.roots.clone(), |tcp| tcp.set_nodelay(true)))
            .await??)
    }

    /// It fails too if the answer does not name the subprotocol that was offered.
    pub(super) async fn open(&self, offer: Option<&str>) -> Result<Peer, Failure> {
        let Url { authority, target, .. } = &self.dialler.url;
        let mut request = format!("ws://{}{target}", authority.to_str()?).into_client_request()?;
        if let Some(offer) = offer {
            request.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, offer.parse()?);
        }
        let handshake = client_async_with_config(request, self.dial().await?, peer::config());
        Ok(Peer::new(timeout(PATIENCE, handshake).await??.0))
    }

    /// A connection that has not logged in.
    pub(super) async fn connect(&self) -> Trial<Peer> {
        let peer = self.open(self.offer.get().copied().flatten()).await;
        peer.map_err(|cause| Miss::Failed(format!("expected: a further connection\ncame: {cause}")))
    }

    /// The answer to a login with the token of this number. A backlog that comes first is passed to `early`.
    pub(super) async fn ask_for_login(
        &self,
        number: usize,
        mut early: impl FnMut(&Came),
    ) -> Trial<(Peer, Came)> {
        let Some(username) = self.tokens.get(number).cloned() else {
            return not_tried(if number == 0 {
                "it needs --token"
            } else {
                "it needs a second --token"
            });
        };
        let mut peer = self.connect().await?;
        peer.send("login", proto::AuthRequest { username }).await;
        let answer = peer.wait_for(PATIENCE, |came| {
            early(came);
            is_answer(came)
        });
        let answer = answer.await;
        Ok((peer, answer))
    }

    /// A connection of the user of this number, and that user's id.
    pub(super) async fn log_in(
        &self,
        number: usize,
        early: impl FnMut(&Came),
    ) -> Trial<(Peer, String)> {
        let (peer, answer) = self.ask_for_login(number, early).await?;
        match answer.payload::<proto::AuthSuccess>() {
            Some(success) => Ok((peer, success.user_id)),
            None if answer.is_error(9003) => Err(peer.failure("AUTH_SUCCESS", answer)),
            None => not_tried(format!("the login with token {} has got {answer}", number + 1)),
        }
    }

    /// Tries a rule on a connection on which a `PING` is answered: logged in, if there is a token.
    pub(super) async fn with_peer(&self, check: impl AsyncFnOnce(&mut Peer) -> Trial) -> Trial {
        if let Some(obstacle) = self.obstacle.get() {
            return Err(obstacle.clone());
        }
        let ready = async {
            let mut peer = if self.tokens.is_empty() {
                self.connect().await?
            } else {
                self.log_in(0, |_| ()).await?.0
            };
            match ping(&mut peer).await {
                came if came.is(MessageType::Pong) => Ok(peer),
                came if self.tokens.is_empty() && came.error().is_some() => {
                    not_tried("it needs --token, since a PING is refused before the login")
                }
                came => Err(peer.failure("a PONG", came)),
            }
        };
        let mut peer = ready.await.inspect_err(|miss| match miss {
            Miss::NotTried(_) => _ = self.obstacle.set(miss.clone()),
            Miss::Failed(_) => {
                _ = self.obstacle.set(Miss::NotTried("it needs a relay that answers a PING".into()))
            }
            Miss::SentAway(_) => {}
        })?;
        let trial = check(&mut peer).await;
        peer.close(1000).await;
        trial
    }

    /// Call it before anything that the relay may store.
    pub(super) fn announce_writing(&self) {
        if !self.has_announced.replace(true) {
            eprintln!(
                "Writing to the relay: a few groups named \"conformance check\", and messages of a few bytes."
            );
        }
    }
}

/// False for a push, and for a heartbeat of the relay's own.
pub(super) fn is_answer(came: &Came) -> bool {
    let is_push =
        matches!(came, Came::Envelope(..)) && came.id().is_empty() && came.error().is_none();
    let may_have_lost_its_id = came.is(MessageType::Pong) || came.is(MessageType::AuthSuccess);
    (!is_push || may_have_lost_its_id) && !came.is(MessageType::Ping)
}

pub(super) async fn answer(peer: &mut Peer) -> Came {
    peer.wait_for(PATIENCE, is_answer).await
}

pub(super) async fn ping(peer: &mut Peer) -> Came {
    peer.send("alive", proto::Ping::default()).await;
    answer(peer).await
}
