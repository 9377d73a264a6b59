//! A WebSocket to what is being checked. No wait on it is endless, and it remembers only its last few messages.

use super::rule::{Miss, Trial};
use crate::{
    CloseCode, Error, RawMessage,
    client::wire_error,
    net::transport::Socket,
    proto::{Envelope, MessageType},
};
use bytes::Bytes;
use futures::{SinkExt, StreamExt};
use prost::Message as _;
use std::{collections::VecDeque, fmt, time::Duration};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Message,
        protocol::{CloseFrame, WebSocketConfig},
    },
};

/// How long an answer that is due at once is waited for.
pub(super) const PATIENCE: Duration = Duration::from_secs(3);
/// How long it listens to be sure that nothing comes.
pub(super) const QUIET: Duration = Duration::from_millis(400);
const MAX_MESSAGE_BYTES: usize = 1 << 20;
const REMEMBERED: usize = 6;
const SHOWN_BYTES: usize = 32;

pub(super) struct Peer {
    socket: WebSocketStream<Box<dyn Socket>>,
    transcript: VecDeque<String>,
    was_sent_away: bool,
}

/// What has come.
#[derive(Clone, Debug)]
pub(super) enum Came {
    /// With the bytes that it came in.
    Envelope(Envelope, Bytes),
    Pong,
    /// It is no envelope.
    Garbage(Bytes),
    /// 1005 is a Close frame without a code, and 1006 none at all.
    Closed(u16),
    Nothing,
}

pub(super) fn config() -> Option<WebSocketConfig> {
    Some(
        WebSocketConfig::default()
            .max_message_size(Some(MAX_MESSAGE_BYTES))
            .max_frame_size(Some(MAX_MESSAGE_BYTES)),
    )
}

pub(super) fn envelope(id: &str, message: impl Into<RawMessage>) -> Vec<u8> {
    let RawMessage { type_number, payload } = message.into();
    Envelope { r#type: type_number, request_id: id.into(), payload }.encode_to_vec()
}

impl Peer {
    pub(super) fn new(socket: WebSocketStream<Box<dyn Socket>>) -> Self {
        Self { socket, transcript: VecDeque::new(), was_sent_away: false }
    }

    pub(super) async fn send(&mut self, id: &str, message: impl Into<RawMessage>) {
        self.send_frame(Message::binary(envelope(id, message))).await;
    }

    /// A failed write shows in what is read next.
    pub(super) async fn send_frame(&mut self, frame: Message) {
        self.note(match &frame {
            Message::Binary(bytes) => format!("sent {}", Came::of(bytes.clone())),
            Message::Text(text) => format!("sent the text message {text:?}"),
            Message::Close(frame) => format!(
                "sent a Close frame with {}",
                frame.as_ref().map_or(1005, |it| it.code.into())
            ),
            Message::Ping(_) => "sent a WebSocket ping".into(),
            frame => format!("sent a frame of {} bytes", frame.len()),
        });
        _ = timeout(PATIENCE, self.socket.send(frame)).await;
    }

    /// The next thing that is `wanted`, or the end of the connection.
    pub(super) async fn wait_for(
        &mut self,
        time: Duration,
        mut wanted: impl FnMut(&Came) -> bool,
    ) -> Came {
        let deadline = Instant::now() + time;
        while Instant::now() < deadline {
            let came = match timeout_at(deadline, self.socket.next()).await {
                Err(_) => break,
                Ok(Some(Ok(Message::Binary(bytes)))) => Came::of(bytes),
                Ok(Some(Ok(Message::Text(text)))) => Came::Garbage(text.into()),
                Ok(Some(Ok(Message::Pong(_)))) => Came::Pong,
                Ok(Some(Ok(Message::Ping(_) | Message::Frame(_)))) => continue,
                Ok(Some(Ok(Message::Close(frame)))) => {
                    Came::Closed(frame.map_or(1005, |it| it.code.into()))
                }
                Ok(Some(Err(_)) | None) => Came::Closed(1006),
            };
            self.note(format!("got {came}"));
            self.was_sent_away |= came
                .error()
                .is_some_and(|error| error.close_code() == Some(CloseCode::UNAVAILABLE));
            if matches!(came, Came::Closed(_)) || wanted(&came) {
                return came;
            }
        }
        Came::Nothing
    }

    /// Fails unless it `holds`.
    pub(super) fn demand(&self, holds: bool, expected: &str, came: impl fmt::Display) -> Trial {
        if holds { Ok(()) } else { Err(self.failure(expected, came)) }
    }

    pub(super) fn failure(&self, expected: &str, came: impl fmt::Display) -> Miss {
        let transcript: String = self.transcript.iter().map(|line| format!("\n  {line}")).collect();
        let text =
            format!("expected: {expected}\ncame: {came}\nlast on this connection:{transcript}");
        if self.was_sent_away { Miss::SentAway(text) } else { Miss::Failed(text) }
    }

    /// Returns when the other side knows of it.
    pub(super) async fn close(mut self, code: u16) {
        self.send_frame(Message::Close(Some(CloseFrame { code: code.into(), reason: "".into() })))
            .await;
        self.wait_for(QUIET, |_| false).await;
    }

    fn note(&mut self, line: String) {
        if self.transcript.len() == REMEMBERED {
            self.transcript.pop_front();
        }
        self.transcript.push_back(line);
    }
}

impl Came {
    fn of(bytes: Bytes) -> Self {
        match Envelope::decode(bytes.clone()) {
            Ok(envelope) => Self::Envelope(envelope, bytes),
            Err(_) => Self::Garbage(bytes),
        }
    }

    pub(super) fn is(&self, of_type: MessageType) -> bool {
        matches!(self, Self::Envelope(it, _) if it.r#type == i32::from(of_type))
    }

    pub(super) fn id(&self) -> &str {
        match self {
            Self::Envelope(envelope, _) => &envelope.request_id,
            _ => "",
        }
    }

    pub(super) fn message(&self) -> Option<RawMessage> {
        match self {
            Self::Envelope(envelope, _) => {
                Some(RawMessage::new(envelope.r#type, envelope.payload.clone()))
            }
            _ => None,
        }
    }

    pub(super) fn payload<T: TryFrom<RawMessage>>(&self) -> Option<T> {
        T::try_from(self.message()?).ok()
    }

    /// An `ERROR` or an `AUTH_ERROR`.
    pub(super) fn error(&self) -> Option<Error> {
        wire_error(&self.message()?).map(Error::from_wire)
    }

    pub(super) fn is_error(&self, code: i32) -> bool {
        self.error().is_some_and(|error| error.code().get() == code)
    }
}

/// A peer's text is quoted and cut short, and no login's bytes are shown, since they may hold a token.
impl fmt::Display for Came {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let short =
            |text: &str| format!("{:?}", text.chars().take(2 * SHOWN_BYTES).collect::<String>());
        match self {
            Self::Envelope(envelope, bytes) => {
                let name = MessageType::try_from(envelope.r#type)
                    .map_or(format!("type {}", envelope.r#type), |it| it.as_str_name().into());
                write!(f, "{name} with request_id {}", short(&envelope.request_id))?;
                match self.error() {
                    Some(error) => {
                        let fatal = if error.close_code().is_some() { "fatal " } else { "" };
                        write!(f, ": {fatal}error {}, {}", error.code(), short(error.message()))
                    }
                    None if name.starts_with("AUTH_") => Ok(()),
                    None => write!(f, ": {}", hex(bytes)),
                }
            }
            Self::Pong => f.write_str("a WebSocket pong"),
            Self::Garbage(bytes) => write!(f, "a message that is no envelope: {}", hex(bytes)),
            Self::Closed(1006) => f.write_str("the end of the connection, without a Close frame"),
            Self::Closed(code) => write!(f, "a Close frame with {code}"),
            Self::Nothing => f.write_str("nothing"),
        }
    }
}

fn hex(bytes: &[u8]) -> String {
    let shown: Vec<_> = bytes.iter().take(SHOWN_BYTES).map(|byte| format!("{byte:02x}")).collect();
    shown.join(" ")
        + &if bytes.len() > SHOWN_BYTES {
            format!(" … ({} bytes)", bytes.len())
        } else {
            String::new()
        }
}
