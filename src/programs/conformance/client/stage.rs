//! A client's process, and the relay on loopback that a scene plays against it.

use crate::{
    ClientMessage, RawMessage,
    net::transport::Socket,
    programs::{
        Failure,
        conformance::{
            peer::{self, Came, Peer},
            rule::{Miss, Trial},
        },
        exchange::Exchange,
    },
    proto::{self, MessageType},
};
use clap::ArgMatches;
use http::header::SEC_WEBSOCKET_PROTOCOL;
use std::{
    io::{BufRead, BufReader, Read, Write},
    process::{Child, Command, ExitStatus, Stdio},
    thread,
    time::Duration,
};
use tokio::{
    net::TcpListener,
    sync::mpsc,
    time::{Instant, sleep, timeout},
};
use tokio_tungstenite::{
    accept_hdr_async_with_config,
    tungstenite::handshake::server::{Request, Response},
};

/// For what a client does at once. Several run side by side, so it is generous.
pub(super) const PATIENCE: Duration = Duration::from_secs(8);
/// For its first connection, since the command may have to build it.
const START: Duration = Duration::from_secs(60);
/// What it prints beyond this is not read.
const MAX_OUTPUT_BYTES: u64 = 1 << 20;
const POLL: Duration = Duration::from_millis(20);

/// The command that starts the client.
pub(in crate::programs::conformance) struct Program(Vec<String>);

/// Dropping it ends the client, and whatever that has started.
pub(super) struct Stage {
    child: Child,
    listener: TcpListener,
    printed: mpsc::UnboundedReceiver<String>,
    exchange: Exchange,
    /// Whether the last handshake has offered the subprotocol.
    pub has_offered: bool,
}

impl Program {
    /// It fails unless the command starts and connects.
    pub(in crate::programs::conformance) async fn try_out(
        arguments: &ArgMatches,
    ) -> Result<Self, Failure> {
        let program = Self(arguments.get_many("command").unwrap_or_default().cloned().collect());
        match program.start_with(Stdio::inherit()).await {
            Ok(_) => Ok(program),
            Err(Miss::Failed(cause) | Miss::SentAway(cause) | Miss::NotTried(cause)) => {
                Err(cause.into())
            }
        }
    }

    /// Returns when it has connected.
    pub(super) async fn start(&self) -> Trial<(Stage, Peer)> {
        self.start_with(Stdio::null()).await
    }

    /// Returns when it has logged in.
    pub(super) async fn logged_in(&self) -> Trial<(Stage, Peer)> {
        let (mut stage, mut peer) = self.start().await?;
        stage.log_in(&mut peer).await?;
        Ok((stage, peer))
    }

    async fn start_with(&self, errors: Stdio) -> Trial<(Stage, Peer)> {
        let cannot = |cause| Miss::Failed(format!("cannot run {:?}: {cause}", self.0[0]));
        let listener = TcpListener::bind("127.0.0.1:0").await.map_err(cannot)?;
        let mut command = Command::new(&self.0[0]);
        command
            .args(&self.0[1..])
            .arg(format!("ws://{}/ws", listener.local_addr().map_err(cannot)?));
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(errors)
            .spawn()
            .map_err(cannot)?;
        let (output, (lines, printed)) =
            (child.stdout.take().expect("it is piped"), mpsc::unbounded_channel());
        thread::spawn(move || {
            BufReader::new(output.take(MAX_OUTPUT_BYTES))
                .lines()
                .map_while(Result::ok)
                .try_for_each(|line| lines.send(line))
        });
        let mut stage =
            Stage { child, listener, printed, exchange: Exchange::default(), has_offered: false };
        match stage.accept(START).await {
            Some(peer) => Ok((stage, peer)),
            None => Err(Miss::Failed(format!(
                "the command did not connect to the URL in its last argument; it {}",
                stage.fate()
            ))),
        }
    }
}

impl Stage {
    /// `None` if it does not connect in time, or exits.
    pub(super) async fn accept(&mut self, time: Duration) -> Option<Peer> {
        let deadline = Instant::now() + time;
        while Instant::now() < deadline && self.exit().is_none() {
            let Ok(Ok((tcp, _))) = timeout(POLL, self.listener.accept()).await else { continue };
            _ = tcp.set_nodelay(true);
            let choose = |request: &Request, mut response: Response| {
                let offers = request
                    .headers()
                    .get(SEC_WEBSOCKET_PROTOCOL)
                    .and_then(|it| it.to_str().ok())
                    .unwrap_or_default();
                self.has_offered = offers.split(',').any(|offer| offer.trim() == "sovereign.v1");
                if self.has_offered {
                    response.headers_mut().insert(
                        SEC_WEBSOCKET_PROTOCOL,
                        http::HeaderValue::from_static("sovereign.v1"),
                    );
                }
                Ok(response)
            };
            let handshake = accept_hdr_async_with_config(
                Box::new(tcp) as Box<dyn Socket>,
                choose,
                peer::config(),
            );
            if let Ok(Ok(socket)) = timeout(PATIENCE, handshake).await {
                return Some(Peer::new(socket));
            }
        }
        None
    }

    pub(super) async fn expect(&mut self, peer: &mut Peer, of_type: MessageType) -> Trial<Came> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match peer.wait_for(deadline.saturating_duration_since(Instant::now()), |_| true).await
            {
                came if came.is(of_type) => return Ok(came),
                came @ (Came::Closed(_) | Came::Nothing) => {
                    return Err(peer.failure(of_type.as_str_name(), came));
                }
                came => self.answer(peer, &came).await,
            }
        }
    }

    pub(super) async fn log_in(&mut self, peer: &mut Peer) -> Trial {
        let request = self.expect(peer, MessageType::AuthRequest).await?;
        self.answer(peer, &request).await;
        Ok(())
    }

    /// Answers as a relay does.
    pub(super) async fn answer(&mut self, peer: &mut Peer, came: &Came) {
        let reply: RawMessage = if let Some(proto::Ping { timestamp }) = came.payload() {
            proto::Pong { timestamp }.into()
        } else if came.is(MessageType::AuthRequest) {
            proto::AuthSuccess {
                session_token: "token".into(),
                user_id: "user".into(),
                ..Default::default()
            }
            .into()
        } else if let Some(post) = came.payload()
            && let Ok(effect) =
                self.exchange.handle(&"user".into(), ClientMessage::MessageSend(post), 0, |_| true)
            && let Some(crate::ServerMessage::MessageReceive(confirmation)) = effect.reply
        {
            confirmation.into()
        } else {
            return;
        };
        peer.send(came.id(), reply).await;
    }

    /// The lines of a scene fit a pipe, so this does not block.
    pub(super) fn type_in(&mut self, line: impl std::fmt::Display) {
        _ = writeln!(self.child.stdin.as_mut().expect("it is piped"), "{line}");
    }

    /// Its next line. What it sends meanwhile is answered.
    pub(super) async fn printed(&mut self, peer: &mut Peer) -> Option<String> {
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            if let Ok(line) = self.printed.try_recv() {
                return Some(line);
            }
            match peer.wait_for(POLL, |_| true).await {
                Came::Closed(_) => sleep(POLL).await,
                came => self.answer(peer, &came).await,
            }
        }
        None
    }

    pub(super) fn exit(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().ok().flatten()
    }

    pub(super) fn fate(&mut self) -> String {
        self.exit().map_or("is still running".into(), |status| format!("has ended with {status}"))
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        if cfg!(unix) {
            _ = Command::new("sh")
                .args(["-c", &format!("kill -9 -{}", self.child.id())])
                .stderr(Stdio::null())
                .status();
        }
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
