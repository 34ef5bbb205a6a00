//! Notices clients that hold a connection without using it.
//!
//! Requests only bump counters here. A slow timer per connection reads them, so the request path
//! touches no clock and no timer for any of these deadlines.

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::SizeHint;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::body::Polled;
use super::{Body, Fault};
use crate::limits::Limits;

/// Writes up to this size are copied together: one `send` costs less than one `writev`.
const SMALL_WRITE: usize = 4096;

#[derive(Default)]
pub(super) struct Progress {
    requests: Cell<u32>,
    /// Responses whose last piece the client has not made room for.
    unread: Cell<u32>,
    moved: Cell<bool>,
    served_any: Cell<bool>,
    socket: Arc<SocketSigns>,
}

/// hyper wants a socket that is `Send`, so its share of the counters is atomic.
#[derive(Default)]
struct SocketSigns {
    read_since_request: AtomicBool,
    wrote: AtomicBool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Fine,
    /// Between requests for too long: close politely.
    Idle,
    /// A head that never ends, or an answer that is never read: cut off.
    Stalled,
}

pub(super) struct Watchdog {
    progress: Rc<Progress>,
    quiet: Duration,
    was_in_head: bool,
    /// HTTP/2 clients send frames between requests, so reading means nothing there.
    is_http1: bool,
}

impl Watchdog {
    pub(super) fn new(progress: Rc<Progress>, is_http1: bool) -> Self {
        Self { progress, quiet: Duration::ZERO, was_in_head: true, is_http1 }
    }

    pub(super) fn period(limits: &Limits) -> Duration {
        let shortest = limits.header_timeout.min(limits.send_timeout).min(limits.idle_timeout);
        (shortest / 4).max(Duration::from_millis(10))
    }

    pub(super) fn tick(&mut self, limits: &Limits) -> Verdict {
        let progress = &*self.progress;
        let is_between = progress.requests.get() == 0;
        let has_read = self.is_http1 && progress.socket.read_since_request.load(Relaxed);
        let in_head = is_between && (has_read || !progress.served_any.get());
        let began_head = in_head && !self.was_in_head;
        self.was_in_head = in_head;
        let moved = progress.moved.take() | progress.socket.wrote.swap(false, Relaxed) | began_head;
        self.quiet = if moved { Duration::ZERO } else { self.quiet + Self::period(limits) };
        match () {
            () if in_head && self.quiet >= limits.header_timeout => Verdict::Stalled,
            () if is_between && self.quiet >= limits.idle_timeout + limits.header_timeout => Verdict::Stalled,
            () if is_between && self.quiet >= limits.idle_timeout => Verdict::Idle,
            () if progress.unread.get() > 0 && self.quiet >= limits.send_timeout => Verdict::Stalled,
            () => Verdict::Fine,
        }
    }
}

/// Marks a request as in flight, from its head to the end of its answer.
pub(super) struct InFlight {
    progress: Rc<Progress>,
    is_unread: bool,
}

impl InFlight {
    pub(super) fn begin(progress: &Rc<Progress>) -> Self {
        progress.requests.set(progress.requests.get() + 1);
        Self { progress: Rc::clone(progress), is_unread: false }
    }

    fn set_unread(&mut self, is_unread: bool) {
        let others = self.progress.unread.get() - u32::from(self.is_unread);
        self.progress.unread.set(others + u32::from(is_unread));
        self.progress.moved.set(true);
        self.is_unread = is_unread;
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.set_unread(false);
        self.progress.requests.set(self.progress.requests.get() - 1);
        self.progress.served_any.set(true);
        self.progress.socket.read_since_request.store(false, Relaxed);
    }
}

pub(super) struct WatchedBody(pub(super) Body, pub(super) InFlight);

impl hyper::body::Body for WatchedBody {
    type Data = Bytes;
    type Error = Fault;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let polled = Pin::new(&mut self.0).poll_frame(cx);
        if polled.is_ready() || self.1.is_unread {
            self.1.set_unread(polled.is_ready());
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

pub(super) struct WatchedSocket<S> {
    socket: S,
    signs: Arc<SocketSigns>,
}

impl<S> WatchedSocket<S> {
    pub(super) fn new(socket: S, progress: &Progress) -> Self {
        Self { socket, signs: Arc::clone(&progress.socket) }
    }

    fn wrote(&self, count: usize) -> usize {
        // An answer to an HTTP/2 ping must not keep a connection alive.
        if count > 64 {
            self.signs.wrote.store(true, Relaxed);
        }
        count
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for WatchedSocket<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.socket).poll_read(cx, buf))?;
        self.signs.read_since_request.store(true, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for WatchedSocket<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, buf).map_ok(|count| self.wrote(count))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if slices.iter().map(|slice| slice.len()).sum::<usize>() > SMALL_WRITE {
            return Pin::new(&mut self.socket).poll_write_vectored(cx, slices).map_ok(|count| self.wrote(count));
        }
        let mut joined = smallvec::SmallVec::<[u8; SMALL_WRITE]>::new();
        slices.iter().for_each(|slice| joined.extend_from_slice(slice));
        self.poll_write(cx, &joined)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
