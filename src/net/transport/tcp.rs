//! The options of a client's TCP socket, and its end.

pub(super) use kernel::{try_read, try_write};

use super::Socket;
use socket2::SockRef;
use std::{
    any::Any,
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

/// Gives a client's socket the options that this crate's own listener sets.
///
/// They turn Nagle's algorithm off, and keep what the kernel holds unsent for the client small, so that a
/// slow reader's progress shows. The server does this by itself wherever it can see the
/// `TcpStream`. Call it on each accepted socket if you wrap that in a type of your own.
pub fn tune_socket(socket: &TcpStream) -> io::Result<()> {
    socket.set_nodelay(true)?;
    kernel::limit_unsent(socket)
}

/// A stream with a TCP socket at its bottom.
pub(crate) trait OverTcp: Socket {
    /// How much output it may keep in memory while the socket is blocked.
    const BUFFERS_BYTES: u32;

    fn tcp(&self) -> &TcpStream;
}

impl OverTcp for TcpStream {
    const BUFFERS_BYTES: u32 = 0;

    fn tcp(&self) -> &TcpStream {
        self
    }
}

#[cfg(feature = "tls")]
impl OverTcp for tokio_rustls::server::TlsStream<TcpStream> {
    /// rustls's default limit.
    const BUFFERS_BYTES: u32 = 64 * 1024;

    fn tcp(&self) -> &TcpStream {
        self.get_ref().0
    }
}

/// A tuned socket, whose shutdown is complete only when the kernel has sent everything.
/// Dropping it leaves nothing in the kernel.
pub(crate) struct TunedSocket<S: OverTcp> {
    stream: S,
    sent_everything: bool,
}

impl<S: OverTcp> TunedSocket<S> {
    pub(crate) fn new(stream: S) -> Self {
        // It fails on a socket that is dead already, which the first read finds out.
        _ = tune_socket(stream.tcp());
        Self { stream, sent_everything: false }
    }
}

/// The socket itself, if nothing between it and `stream` keeps or changes bytes.
pub(super) fn plain(stream: &dyn Any) -> Option<&TcpStream> {
    match stream.downcast_ref::<TunedSocket<TcpStream>>() {
        Some(tuned) => Some(&tuned.stream),
        None => stream.downcast_ref(),
    }
}

impl<S: OverTcp> Drop for TunedSocket<S> {
    fn drop(&mut self) {
        // After a plain close the kernel would keep the output for minutes.
        _ = if self.sent_everything {
            kernel::limit_retransmission(self.stream.tcp())
        } else {
            self.stream.tcp().set_zero_linger()
        };
    }
}

impl<S: OverTcp> AsyncRead for TunedSocket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, into)
    }
}

impl<S: OverTcp> AsyncWrite for TunedSocket<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    /// Otherwise the linger would start, and could end, while a slow reader still waits for its Close frame.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.sent_everything {
            ready!(kernel::poll_all_sent(self.stream.tcp(), cx))?;
            self.sent_everything = true;
        }
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(any(target_os = "android", target_os = "linux"))]
mod kernel {
    use super::*;
    use rustix::{
        buffer::spare_capacity,
        event::{PollFd, PollFlags, Timespec, poll},
        net::{RecvFlags, SendFlags, recv, send},
    };
    use tokio::io::Interest;

    /// The kernel takes no further write while it holds this much unsent.
    const UNSENT_BYTES: u32 = 32 * 1024;

    /// Reads into the spare capacity, which must not be empty. `None` if the socket is not known to have input.
    ///
    /// As in tokio's `poll_read`, a short read shows that the socket is empty, without a call that finds it so.
    #[inline(always)]
    pub(crate) fn try_read(socket: &TcpStream, into: &mut Vec<u8>) -> Option<io::Result<usize>> {
        let (room, mut read) = (into.capacity() - into.len(), None);
        let outcome = socket.try_io(Interest::READABLE, || {
            let (bytes, _) = recv(socket, spare_capacity(into), RecvFlags::empty())?;
            read = Some(bytes);
            if (1..room).contains(&bytes) { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
        });
        match (read, outcome) {
            (None, Err(failure)) if failure.kind() != io::ErrorKind::WouldBlock => {
                Some(Err(failure))
            }
            _ => read.map(Ok),
        }
    }

    /// Like `TcpStream::try_write`, without the C library's bookkeeping for cancelled threads.
    #[inline(always)]
    pub(crate) fn try_write(socket: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
        socket.try_io(Interest::WRITABLE, || Ok(send(socket, bytes, SendFlags::NOSIGNAL)?))
    }

    pub(super) fn limit_unsent(socket: &TcpStream) -> io::Result<()> {
        SockRef::from(socket).set_tcp_notsent_lowat(UNSENT_BYTES)
    }

    /// What is sent may still be lost on its way, so it is worth a few more tries.
    pub(super) fn limit_retransmission(socket: &TcpStream) -> io::Result<()> {
        SockRef::from(socket).set_tcp_user_timeout(Some(std::time::Duration::from_secs(5)))
    }

    /// With a mark of one byte, a socket is writable exactly when nothing is unsent.
    pub(super) fn poll_all_sent(socket: &TcpStream, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if SockRef::from(socket).set_tcp_notsent_lowat(1).is_err() {
            return Poll::Ready(Ok(()));
        }
        loop {
            ready!(socket.poll_write_ready(cx))?;
            // tokio's readiness may date from the old mark, so the kernel is asked again.
            match socket.try_io(Interest::WRITABLE, || check_writable(socket)) {
                Err(not_yet) if not_yet.kind() == io::ErrorKind::WouldBlock => {}
                Err(signal) if signal.kind() == io::ErrorKind::Interrupted => {}
                outcome => return Poll::Ready(outcome),
            }
        }
    }

    fn check_writable(socket: &TcpStream) -> io::Result<()> {
        match poll(&mut [PollFd::new(socket, PollFlags::OUT)], Some(&Timespec::default()))? {
            0 => Err(io::ErrorKind::WouldBlock.into()),
            _ => Ok(()),
        }
    }
}

/// socket2 has no low-water mark for other systems.
#[cfg(not(any(target_os = "android", target_os = "linux")))]
mod kernel {
    use super::*;

    /// This bounds what is on its way too, and so the speed: 2.5 MB a second over 100 ms.
    const SEND_BUFFER_BYTES: usize = 256 * 1024;

    pub(crate) fn try_read(_: &TcpStream, _: &mut Vec<u8>) -> Option<io::Result<usize>> {
        None
    }

    pub(crate) fn try_write(socket: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
        socket.try_write(bytes)
    }

    pub(super) fn limit_unsent(socket: &TcpStream) -> io::Result<()> {
        SockRef::from(socket).set_send_buffer_size(SEND_BUFFER_BYTES)
    }

    pub(super) fn limit_retransmission(_: &TcpStream) -> io::Result<()> {
        Ok(())
    }

    pub(super) fn poll_all_sent(_: &TcpStream, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
