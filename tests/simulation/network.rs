//! A TCP connection between the code under test and a simulated peer.
//!
//! turmoil bounds its buffers in segments and not in bytes, so it cannot show a slow reader.

use crate::{heap::outside, runner::now, seed::Seed};
use parking_lot::{Mutex, MutexGuard};
use std::{
    io,
    ops::Range,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// How bytes travel in one direction.
#[derive(Clone, Debug)]
pub struct Path {
    /// The size of the sender's buffer, and of the receiver's.
    pub buffer_bytes: usize,
    pub bytes_per_second: usize,
    /// Nothing moves in this time. One that never ends is a black hole.
    pub stall: Range<Duration>,
}

impl Path {
    pub const FAST: usize = 100_000_000;

    pub fn clear(buffer_bytes: usize) -> Self {
        Self { buffer_bytes, bytes_per_second: Self::FAST, stall: Duration::ZERO..Duration::ZERO }
    }

    pub fn random(seed: Seed, from: Duration) -> Self {
        let start = from + Duration::from_millis(seed.stream("stall's start").u64(..10_000));
        let length = choose!(seed, "stall", |rng| 30 => 0, 4 => rng.u64(1..8), 2 => rng.u64(8..50), 1 => 100_000);
        Self {
            buffer_bytes: choose!(seed, "buffer", 3 => 64 << 10, 1 => 16 << 10, 1 => 256 << 10),
            bytes_per_second: choose!(seed, "speed", 8 => Self::FAST, 1 => 300_000, 1 => 20_000),
            stall: start..start + Duration::from_secs(length),
        }
    }

    pub fn is_clear(&self) -> bool {
        self.bytes_per_second == Self::FAST && self.stall.is_empty()
    }
}

/// One direction. Its counts are positions in the stream: `read <= arrived <= sent`.
pub struct Flow {
    pub path: Path,
    /// From position `dropped` on.
    bytes: Vec<u8>,
    dropped: usize,
    pub sent: usize,
    pub arrived: usize,
    pub read: usize,
    /// The sender has ended its output.
    pub ended: bool,
    pub end_arrived: bool,
}

impl Flow {
    fn new(path: Path) -> Self {
        let (bytes, dropped, sent, arrived, read, ended, end_arrived) = Default::default();
        Self { path, bytes, dropped, sent, arrived, read, ended, end_arrived }
    }

    pub fn room(&self) -> usize {
        self.path.buffer_bytes - (self.sent - self.arrived)
    }

    /// Returns how much the sender's buffer took.
    pub fn write(&mut self, bytes: &[u8]) -> usize {
        let len = bytes.len().min(self.room());
        self.bytes.extend_from_slice(&bytes[..len]);
        self.sent += len;
        len
    }

    pub fn take(&mut self, most: usize) -> &[u8] {
        if self.read - self.dropped > self.path.buffer_bytes {
            self.bytes.drain(..self.read - self.dropped);
            self.dropped = self.read;
        }
        let (start, len) = (self.read - self.dropped, most.min(self.arrived - self.read));
        self.read += len;
        &self.bytes[start..start + len]
    }

    pub fn is_at_end(&self) -> bool {
        self.end_arrived && self.read == self.arrived
    }

    /// Returns whether anything arrived.
    fn carry(&mut self, now: Duration, elapsed: Duration) -> bool {
        if self.path.stall.contains(&now) {
            return false;
        }
        let before = (self.arrived, self.end_arrived);
        let capacity = self.path.bytes_per_second * elapsed.as_millis() as usize / 1000;
        let window_ends = self.read + self.path.buffer_bytes;
        self.arrived = self.sent.min(self.arrived + capacity).min(window_ends);
        self.end_arrived = self.ended && self.arrived == self.sent;
        before != (self.arrived, self.end_arrived)
    }
}

pub struct Tcp {
    /// From the peer to the code under test.
    pub inbound: Flow,
    pub outbound: Flow,
    /// Nothing more travels. What has arrived can still be read, as on Linux.
    pub is_reset: bool,
    /// The peer has closed its socket, so that data for it brings a reset.
    pub peer_has_closed: bool,
    pub dropped_at: Option<Duration>,
    /// Since when the socket has taken nothing of what it was offered.
    pub blocked_since: Option<Duration>,
    pub longest_block: Duration,
    /// What the code under test has written since this was last emptied, as a tap on the wire sees it.
    pub tap: Vec<u8>,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

/// The peer's handle.
#[derive(Clone)]
pub struct Wire(Arc<Mutex<Tcp>>);

/// The end that the code under test gets.
pub struct Socket(Wire);

pub fn connect(inbound: Path, outbound: Path) -> (Wire, Socket) {
    let wire = Wire(Arc::new(Mutex::new(Tcp {
        inbound: Flow::new(inbound),
        outbound: Flow::new(outbound),
        is_reset: false,
        peer_has_closed: false,
        dropped_at: None,
        blocked_since: None,
        longest_block: Duration::ZERO,
        tap: Vec::new(),
        reader: None,
        writer: None,
    })));
    (wire.clone(), Socket(wire))
}

impl Wire {
    pub fn lock(&self) -> MutexGuard<'_, Tcp> {
        self.0.lock()
    }
}

impl Tcp {
    /// Moves what the two paths carry in the time `elapsed`.
    pub fn step(&mut self, now: Duration, elapsed: Duration) {
        if let Some(since) = self.blocked_since {
            self.longest_block = self.longest_block.max(now.saturating_sub(since));
        }
        if self.is_reset {
            return;
        }
        if self.inbound.carry(now, elapsed) {
            wake(&mut self.reader);
        }
        if self.outbound.carry(now, elapsed) {
            wake(&mut self.writer);
        }
        let peer_refuses = self.peer_has_closed && self.outbound.arrived > self.outbound.read;
        let we_refuse = self.dropped_at.is_some() && self.inbound.arrived > self.inbound.read;
        if peer_refuses || (we_refuse && self.outbound.end_arrived) {
            self.reset();
        }
    }

    pub fn reset(&mut self) {
        self.is_reset = true;
        wake(&mut self.reader);
        wake(&mut self.writer);
    }

    /// As `close` does.
    pub fn hang_up(&mut self) {
        self.inbound.ended = true;
        self.peer_has_closed = true;
    }

    fn block(&mut self, cx: &Context<'_>) {
        self.writer = Some(cx.waker().clone());
        self.blocked_since.get_or_insert_with(now);
    }
}

fn wake(task: &mut Option<Waker>) {
    if let Some(task) = task.take() {
        task.wake();
    }
}

fn reset<T>() -> Poll<io::Result<T>> {
    Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()))
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // As tokio's own sockets do.
        let progress = std::task::ready!(tokio::task::coop::poll_proceed(cx));
        let mut tcp = self.0.lock();
        let bytes = tcp.inbound.take(into.remaining());
        into.put_slice(bytes);
        if !bytes.is_empty() || tcp.inbound.is_at_end() {
            progress.made_progress();
            return Poll::Ready(Ok(()));
        }
        if tcp.is_reset {
            return reset();
        }
        tcp.reader = Some(cx.waker().clone());
        Poll::Pending
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let progress = std::task::ready!(tokio::task::coop::poll_proceed(cx));
        let mut tcp = self.0.lock();
        if tcp.is_reset {
            return reset();
        }
        let len = outside(|| tcp.outbound.write(bytes));
        if len == 0 {
            tcp.block(cx);
            return Poll::Pending;
        }
        outside(|| tcp.tap.extend_from_slice(&bytes[..len]));
        tcp.blocked_since = None;
        progress.made_progress();
        Poll::Ready(Ok(len))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.lock().outbound.ended = true;
        Poll::Ready(Ok(()))
    }
}

impl Drop for Socket {
    /// Without a shutdown it resets, as the server has its real sockets do.
    fn drop(&mut self) {
        let mut tcp = self.0.lock();
        (tcp.dropped_at, tcp.blocked_since) = (Some(now()), None);
        (tcp.reader, tcp.writer) = (None, None);
        if !tcp.outbound.ended {
            tcp.reset();
        }
    }
}
