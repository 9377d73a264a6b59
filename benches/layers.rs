//! The cost of each layer, without sockets: `cargo bench --features full-checks --bench layers`.

#[path = "../tests/support/frames.rs"]
mod frames;

use bytes::Bytes;
use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use sovereign_envelope::{
    ClientMessage, Config, Connection, ConnectionId, Error, Handler, Rate, RawMessage, Server,
    internals::{Incoming, Limits, PEEK_BYTES, Protocol, Role, Transport, Verdict, encode_error},
    proto::MessageType,
};
use std::{
    hint::black_box,
    io::Cursor,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};
use tokio::{
    io::{AsyncReadExt, duplex, join, sink},
    sync::mpsc,
};

const LIMIT: usize = 64 * 1024;
const UNLIMITED: Rate = Rate::per_second(u32::MAX, u32::MAX);

/// Judges one message after another, a microsecond apart, and encodes the error if there is one.
fn judge(rate: Rate) -> impl FnMut(&Bytes) -> Option<Bytes> {
    let config = Config::builder().login_required(false).rate(rate);
    let config = config.abuse_invalid_envelopes(usize::MAX).abuse_rate_limited(usize::MAX);
    let (mut protocol, mut now) =
        (Protocol::new(Arc::new(config.build().unwrap()), Duration::ZERO), Duration::ZERO);
    move |message| {
        now += Duration::from_micros(1);
        let incoming = match message.len() {
            0..=LIMIT => Incoming::Binary(message.clone()),
            _ => Incoming::Oversized(&message[..PEEK_BYTES]),
        };
        let (id, error) = match protocol.receive(incoming, now) {
            Verdict::Reject(id, error) => (id, error),
            Verdict::Handle(request) => {
                let error = black_box(protocol.check(&request)).err()?;
                (request.reject_to(), error)
            }
            _ => return None,
        };
        Some(encode_error(&error, &id, LIMIT))
    }
}

fn decoding(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("decode");
    for size in [256, 16_000, 60_000] {
        let (message, mut judge) = (frames::sized("request-1", size).into(), judge(UNLIMITED));
        assert_eq!(judge(&message), None);
        group.throughput(Throughput::Bytes(size as u64));
        group.bench_function(BenchmarkId::from_parameter(size), |run| run.iter(|| judge(&message)));
    }
}

fn errors(criterion: &mut Criterion) {
    for (code, rate, message) in [
        ("3001", UNLIMITED, frames::envelope(MessageType::MessageSend, "request-1", &[0xff; 256])),
        ("3002", UNLIMITED, frames::envelope(999, "request-1", &[0; 256])),
        ("3003", UNLIMITED, frames::sized("request-1", 2 * LIMIT)),
        ("3004", Rate::per_minute(1, 1), frames::sized("request-1", 256)),
        ("3005", UNLIMITED, vec![0xff; 256]),
    ] {
        let (message, mut judge) = (message.into(), judge(rate));
        judge(&message);
        assert!(judge(&message).is_some());
        criterion.bench_function(&format!("error/{code}"), |run| run.iter(|| judge(&message)));
    }
}

/// A `PONG` costs a token and little else.
fn limiter(criterion: &mut Criterion) {
    let (message, mut judge) =
        (frames::envelope(MessageType::Pong, "", b"").into(), judge(UNLIMITED));
    criterion.bench_function("limiter", |run| run.iter(|| judge(&message)));
}

fn gate(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("gate");
    let limits = Limits {
        role: Role::Server,
        message_bytes: LIMIT,
        discard_bytes: 16 << 20,
        head_bytes: PEEK_BYTES,
    };
    for (name, stream) in [
        ("pass 1,000 of 256 B", frames::binary(&[1; 256]).repeat(1000)),
        ("pass 10 of 60 KB", frames::binary(&[1; 60_000]).repeat(10)),
        ("discard 1 MiB", frames::binary(&vec![1; 1 << 20])),
        (
            "discard 1 MiB in fragments",
            frames::fragments(frames::BINARY, &vec![1; 1 << 20], 1024).concat(),
        ),
    ] {
        let (stream, cx) = (Bytes::from(stream), &mut Context::from_waker(Waker::noop()));
        group.throughput(Throughput::Bytes(stream.len() as u64));
        group.bench_function(name, |run| {
            run.iter(|| {
                let socket = join(Cursor::new(stream.clone()), sink());
                let mut transport = Transport::new(Box::new(socket), &[], limits);
                while let Poll::Ready(Ok(Some(arrival))) = transport.poll_arrival(cx) {
                    black_box(arrival);
                }
                transport.release_buffers();
            })
        });
    }
}

struct Roll(mpsc::UnboundedSender<ConnectionId>);

impl Handler for Roll {
    type State = ();

    async fn on_connect(&self, conn: &mut Connection<()>) -> Result<(), Error> {
        self.0.send(conn.id()).map_err(Error::internal)
    }

    async fn on_message(&self, _: &mut Connection<()>, _: ClientMessage) -> Result<(), Error> {
        Ok(())
    }
}

/// From `send_many` until every member has read the push from its pipe.
fn fan_out(criterion: &mut Criterion) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let mut group = criterion.benchmark_group("fan-out");
    for size in [25, 256] {
        let (roll, mut connected) = mpsc::unbounded_channel();
        let config =
            Config::builder().login_required(false).idle_timeout(Duration::from_secs(3600));
        let server = Server::new(config.build().unwrap(), Roll(roll));
        let (mut pipes, mut members) = (Vec::new(), Vec::new());
        for (ours, theirs) in (0..size).map(|_| duplex(1024)) {
            let server = server.clone();
            runtime.spawn(async move { server.serve_upgraded(theirs, None, ()).await });
            members.extend(runtime.block_on(connected.recv()));
            pipes.push(ours);
        }
        let push = RawMessage::new(MessageType::MessageReceive, vec![1; 256]);
        let mut round = async || {
            server.hub().send_many(members.iter().copied(), push.clone()).await.unwrap();
            for pipe in &mut pipes {
                assert!(pipe.read(&mut [0; 1024]).await.unwrap() > 256);
            }
        };
        group.throughput(Throughput::Elements(size));
        group.bench_function(BenchmarkId::from_parameter(size), |run| {
            run.iter(|| runtime.block_on(round()))
        });
    }
}

criterion_group!(benches, decoding, errors, limiter, gate, fan_out);
criterion_main!(benches);
