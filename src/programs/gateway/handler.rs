//! The handler: it opens each client's link, and sends the client's envelopes up it.

use super::{
    Gateway, Shared,
    downstream::Downstream,
    ending,
    flags::RegistrationMode,
    kept::{Feed, Inbox},
    link::{self, GOING_AWAY},
    outbox::Outbox,
    upstream::ConnectError,
};
use crate::{
    Admission, CheckedMessage, ClientMessage, CloseCode, Connection, DisconnectReason, Error,
    ErrorCode, Handler,
    hub::shared::Receipts,
    net::{dial::HandshakeError, transport::Transport},
    proto::{self, MessageType},
};
use prost::Message;
use std::sync::Arc;
use tokio::{runtime::Handle, time::timeout};

#[derive(Default)]
pub(in crate::programs) struct Client {
    /// From the admission until the WebSocket is open.
    socket: Option<Box<Transport>>,
    outbox: Arc<Outbox>,
    inbox: Option<Arc<Inbox>>,
}

impl Handler for Gateway {
    type State = Client;

    /// Connecting here lets a client be refused with 503, which is what makes Sovereign's app back off.
    async fn admit(&self, request: &Admission<'_>, client: &mut Client) -> Result<(), Error> {
        let Shared { upstream, health, .. } = &*self.0;
        if upstream.proxy.has_seen(request) {
            return Err(ending::loop_detected());
        }
        if !health.is_worth_trying().await {
            return Err(ending::unavailable());
        }
        match upstream.connect(Some(request)).await {
            Ok((socket, headers)) => {
                health.client_succeeded();
                request.answer_with(upstream.proxy.response_headers(&headers));
                client.socket = Some(Box::new(socket));
                Ok(())
            }
            Err(failure) => {
                if let ConnectError::Answered(HandshakeError::Refused(refusal)) = &failure {
                    request
                        .answer_with(upstream.proxy.response_headers(refusal.response.headers()));
                }
                health.client_failed(&failure);
                Err(ending::refusal(&failure))
            }
        }
    }

    async fn on_connect(&self, conn: &mut Connection<Client>) -> Result<(), Error> {
        let socket = conn.state_mut().socket.take().expect("it was admitted");
        let client = Downstream(conn.forwarder());
        let inbox = self.0.kept.clone().map(|kept| Inbox::new(kept, conn.id().serial));
        if let Some(inbox) = &inbox {
            client.report_receipts_to(inbox.clone());
        }
        let feed = inbox.clone().map(|inbox| Feed::new(inbox, client.clone()));
        conn.state_mut().inbox = inbox;
        link::spawn(self.0.clone(), *socket, client, conn.state().outbox.clone(), feed);
        Ok(())
    }

    async fn on_checked_message(
        &self,
        conn: &mut Connection<Client>,
        message: CheckedMessage,
    ) -> Result<(), Error> {
        let (outbox, envelope) = (&conn.state().outbox, message.envelope());
        if let Some(inbox) = &conn.state().inbox {
            inbox.read(message.request());
        }
        let outcome = if message.is_auth() {
            self.watch_registration(outbox, &message)?;
            let sending = outbox.send(envelope, Some(conn.request_id()));
            Box::pin(timeout(self.0.upstream.timeout, sending)).await.unwrap_or(Ok(()))
        } else {
            outbox.send(envelope, None).await
        };
        match outcome {
            // An ack has done its work here.
            Err(_) if message.type_number() != i32::from(MessageType::MessageAck) => {
                Err(ending::behind())
            }
            _ => Ok(()),
        }
    }

    async fn on_message(&self, _: &mut Connection<Client>, _: ClientMessage) -> Result<(), Error> {
        unreachable!("on_checked_message takes every message")
    }

    /// Waits for the link, so that the last replies come before a shutdown's error, and the
    /// connection limit covers the upstream socket too.
    async fn on_disconnect(&self, conn: &mut Connection<Client>, reason: DisconnectReason) {
        let code = match reason {
            DisconnectReason::ClientClosed(code) => code.unwrap_or(CloseCode::NORMAL),
            _ => GOING_AWAY,
        };
        if let Some(inbox) = &conn.state().inbox {
            inbox.log_out();
        }
        conn.state().outbox.finish(code).await;
    }
}

impl Gateway {
    fn watch_registration(&self, outbox: &Outbox, message: &CheckedMessage) -> Result<(), Error> {
        use MessageType::{AuthRegisterRequest, AuthRegisterResponse};
        match (MessageType::try_from(message.type_number()), self.0.registration) {
            (Ok(AuthRegisterRequest | AuthRegisterResponse), RegistrationMode::Closed) => {
                return Err(Error::new(ErrorCode::REGISTRATION_FAILED)
                    .with_message("This server takes no new users"));
            }
            (Ok(AuthRegisterRequest), RegistrationMode::Open) => {
                outbox.registers_as(
                    proto::AuthRegisterRequest::decode(message.request().payload())
                        .unwrap_or_default()
                        .username,
                );
            }
            _ => {}
        }
        Ok(())
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.outbox.leave(GOING_AWAY);
        if let Some(inbox) = &self.inbox {
            inbox.close();
        }
        if let (Some(socket), Ok(runtime)) = (self.socket.take(), Handle::try_current()) {
            runtime.spawn(link::close_unused(*socket, GOING_AWAY));
        }
    }
}
