//! What a server says to the gateway or to the Rust client: the answer to the handshake, and then frames.
//!
//! The input: a byte for the limit, four chunk sizes, then the stream. The first `~` in the stream
//! stands for the right `Sec-WebSocket-Accept`, which depends on a random key.
#![no_main]

use bytes::Bytes;
use httparse::{EMPTY_HEADER, Header, Response, Status};
use libfuzzer_sys::fuzz_target;
use sovereign_envelope::internals::{Answer, Role, try_handshake};
use sovereign_envelope_fuzz::{choppy::Choppy, echo::compare, reference::reference};
use std::{
    io,
    pin::{Pin, pin},
    sync::{Arc, Mutex},
    task::{Context, Poll, Waker},
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tungstenite::handshake::derive_accept_key;

/// hyper's limit.
const MAX_HEADERS: usize = 100;

fuzz_target!(|input: &[u8]| {
    let Some((&[limit, chunks @ ..], script)) = input.split_first_chunk::<5>() else { return };
    let chunks = chunks.map(|size| usize::from(size) + 1);
    let seen = Arc::new(Mutex::new(Seen::default()));
    let socket = Choppy { input: Bytes::new(), output: Arc::default(), chunks, turn: 0 };
    let server = Server { socket, script: Some(script.to_vec()), seen: seen.clone() };

    let (mut handshake, cx) =
        (pin!(try_handshake(server)), &mut Context::from_waker(Waker::noop()));
    // Of three turns of the socket, two move a byte at least.
    let answer = (0..1000 + 2 * script.len()).find_map(|_| match handshake.as_mut().poll(cx) {
        Poll::Ready(answer) => Some(answer),
        Poll::Pending => None,
    });

    let Seen { stream, accept, unread } = &*seen.lock().unwrap();
    match (answer.expect("the handshake ends with its input"), by_the_rfc(stream, accept)) {
        (Answer::Upgraded(early), Expected::Upgrade { frames }) => {
            assert_eq!(early, frames[..frames.len() - unread], "a frame's bytes are lost");
            compare(&reference(frames.to_vec(), Role::Client, limit.into()), early.len(), chunks);
        }
        (Answer::Refused(status, body), Expected::Refusal { status: same, rest }) => {
            assert_eq!(status, same);
            assert!(body.len() <= rest);
        }
        // A refusal's headers may not say how long its body is.
        (Answer::Failed, Expected::Failure | Expected::Refusal { .. }) => {}
        (answer, expected) => panic!("{answer:?} in place of {expected:?}"),
    }
});

#[derive(Debug)]
enum Expected<'a> {
    Upgrade { frames: &'a [u8] },
    Refusal { status: u16, rest: usize },
    Failure,
}

/// A second reading of RFC 6455, section 4.1.
fn by_the_rfc<'a>(stream: &'a [u8], accept: &str) -> Expected<'a> {
    let mut headers = [EMPTY_HEADER; MAX_HEADERS];
    let mut response = Response::new(&mut headers);
    let Ok(Status::Complete(len)) = response.parse(stream) else { return Expected::Failure };
    match response.code.expect("it is complete") {
        101 if is_upgrade(response.headers, accept) => Expected::Upgrade { frames: &stream[len..] },
        ..100 | 101 => Expected::Failure,
        100..200 => by_the_rfc(&stream[len..], accept),
        status => Expected::Refusal { status, rest: stream.len() - len },
    }
}

fn is_upgrade(headers: &[Header], accept: &str) -> bool {
    let lines = |name: &str| -> Vec<&[u8]> {
        let named = headers.iter().filter(|header| header.name.eq_ignore_ascii_case(name));
        named.map(|header| header.value).collect()
    };
    let items = |name| {
        let items = lines(name).into_iter().flat_map(|line| line.split(|&byte| byte == b','));
        items.map(<[u8]>::trim_ascii)
    };
    matches!(lines("upgrade")[..], [to] if to.eq_ignore_ascii_case(b"websocket"))
        && items("connection").any(|item| item.eq_ignore_ascii_case(b"upgrade"))
        && lines("sec-websocket-accept") == [accept.as_bytes()]
        && items("sec-websocket-extensions").all(<[u8]>::is_empty)
        && matches!(lines("sec-websocket-protocol")[..], [] | [b"sovereign.v1"])
}

/// It answers from its script once it has the whole request.
struct Server {
    socket: Choppy,
    script: Option<Vec<u8>>,
    seen: Arc<Mutex<Seen>>,
}

#[derive(Default)]
struct Seen {
    stream: Bytes,
    accept: String,
    /// How much of the stream is still in the socket.
    unread: usize,
}

impl AsyncRead for Server {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { socket, script, seen } = &mut *self;
        let mut seen = seen.lock().unwrap();
        if let Some(stream) = script {
            let Some(key) = key_of(&socket.output.lock().unwrap()) else { return Poll::Pending };
            seen.accept = derive_accept_key(&key);
            if let Some(at) = stream.iter().position(|&byte| byte == b'~') {
                stream.splice(at..=at, seen.accept.bytes());
            }
            socket.input = script.take().unwrap_or_default().into();
            seen.stream = socket.input.clone();
        }
        let outcome = Pin::new(&mut *socket).poll_read(cx, into);
        seen.unread = socket.input.len();
        outcome
    }
}

/// It takes the request at once, since only the answer is the peer's to choose.
impl AsyncWrite for Server {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.socket.output.lock().unwrap().extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// `None` until the request is whole.
fn key_of(request: &[u8]) -> Option<Vec<u8>> {
    let mut headers = [EMPTY_HEADER; 8];
    let mut parsed = httparse::Request::new(&mut headers);
    let Status::Complete(_) = parsed.parse(request).expect("our request is HTTP") else {
        return None;
    };
    let key = parsed.headers.iter().find(|it| it.name.eq_ignore_ascii_case("sec-websocket-key"));
    Some(key.expect("our request has a key").value.to_vec())
}
