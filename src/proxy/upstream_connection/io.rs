//! An app's socket as hyper sees it.
//!
//! An app may answer and close before it has read the request. Writing then fails while the
//! response is still there to be read, and hyper gives up at its first error. So a failed write is
//! kept from hyper until it has read all that there is.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::proxy::socket::Socket;

pub(super) struct AppIo {
    socket: Socket,
    has_read_all: bool,
}

impl AppIo {
    pub(super) fn new(socket: Socket) -> Self {
        Self {
            socket,
            has_read_all: false,
        }
    }

    /// A socket that fails a write is also readable, and that wakes the task.
    fn defer_error<T>(&self, written: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        match written {
            Poll::Ready(Err(_)) if !self.has_read_all => Poll::Pending,
            written => written,
        }
    }
}

impl AsyncRead for AppIo {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = ready!(Pin::new(&mut self.socket).poll_read(cx, buffer));
        self.has_read_all = buffer.filled().len() == before;
        // The kernel reports a reset once. If a write has met it, a read sees an orderly end.
        if self.has_read_all && self.socket.send_error() == Some(io::ErrorKind::ConnectionReset) {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        }
        Poll::Ready(read)
    }
}

impl AsyncWrite for AppIo {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.socket).poll_write_vectored(cx, slices);
        self.defer_error(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.socket).poll_flush(cx);
        self.defer_error(flushed)
    }

    /// Nobody would send what is left in the socket's buffer once hyper has ended.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_send(cx)
    }
}
