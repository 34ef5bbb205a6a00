//! A connection's bytes, between hyper and the network.
//!
//! Small reads and writes pass through buffers here, so that they can be batched (see [`batch`]).
//! Large ones go straight through.

mod batch;
mod state;

use std::any::Any;
use std::cell::{Cell, RefCell, RefMut};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::client::TlsStream;

use self::batch::Registration;
pub(crate) use self::batch::{next_turn, yield_to_batch};
use self::state::{HeadState, ReadState, SocketState, WriteState};
use super::header_case::HeaderCase;
use crate::util::limits::files::Files;

/// Writes are copied together up to this size.
const MAX_BUFFERED_WRITE: usize = 16 << 10;
pub(super) const READ_AHEAD: usize = 4096;

pub(super) trait Transport: AsyncRead + AsyncWrite + Unpin + Any {}

impl<T: AsyncRead + AsyncWrite + Unpin + Any> Transport for T {}

/// Clones are the same socket. One task owns it, whichever clone that task goes through.
#[derive(Clone)]
pub(super) struct Socket(Rc<SocketInner>);

struct SocketInner {
    activity: Activity,
    state: RefCell<SocketState>,
    writes: Cell<u64>,
    files: Cell<Files>,
}

/// Flags that reads and writes set, and that the watchdog clears.
#[derive(Default)]
pub(super) struct Activity {
    pub(super) has_read: Cell<bool>,
    pub(super) has_written: Cell<bool>,
}

impl Socket {
    pub(super) fn new(io: impl Transport) -> Self {
        Self::boxed(Box::new(io))
    }

    pub(super) fn boxed(io: Box<dyn Transport>) -> Self {
        Self(Rc::new_cyclic(|own| SocketInner {
            activity: Activity::default(),
            state: RefCell::new(SocketState::new(io, Registration::new(own.clone()))),
            writes: Cell::new(0),
            files: Cell::default(),
        }))
    }

    /// Holds the socket's share of the file descriptor budget for as long as it is open.
    pub(super) fn holding(self, files: Files) -> Self {
        self.0.files.set(files);
        self
    }

    fn state(&self) -> RefMut<'_, SocketState> {
        self.0.state.borrow_mut()
    }

    /// Leaves this socket as good as closed. Nothing may be waiting in either direction.
    pub(super) fn take_transport(&self) -> Box<dyn Transport> {
        std::mem::replace(&mut self.state().io, Box::new(tokio::io::empty()))
    }

    /// Calls `configure` with the TCP stream of a connection to an app, plain or under TLS.
    pub(super) fn with_app_stream(&self, configure: impl FnOnce(&TcpStream)) {
        let state = self.state();
        let io: &dyn Any = &*state.io;
        let encrypted = io.downcast_ref::<TlsStream<TcpStream>>();
        if let Some(stream) = encrypted.map(|tls| tls.get_ref().0).or(state.plain()) {
            configure(stream);
        }
    }

    pub(super) fn activity(&self) -> &Activity {
        &self.0.activity
    }

    /// Discards the last write if it is still unsent. Returns whether it was.
    pub(super) fn discard_last_write(&self) -> bool {
        let state = &mut *self.state();
        let is_unsent = state.write_state == WriteState::Queued;
        if is_unsent {
            state.out.truncate(state.last_write);
        }
        is_unsent
    }

    /// The last read would have blocked, and no read-ahead bytes are left.
    pub(super) fn is_drained(&self) -> bool {
        let state = self.state();
        matches!(state.read_state, ReadState::WouldBlock) && state.ahead.is_empty()
    }

    /// Some bytes have been read from the network that nobody has asked for.
    pub(super) fn has_unread(&self) -> bool {
        !self.state().ahead.is_empty()
    }

    /// How many writes it has accepted.
    pub(super) fn writes(&self) -> u64 {
        self.0.writes.get()
    }

    /// Everything written has been passed to the kernel.
    pub(super) fn has_sent_all(&self) -> bool {
        self.state().write_state == WriteState::Done
    }

    pub(super) fn send_error(&self) -> Option<io::ErrorKind> {
        match self.state().write_state {
            WriteState::Failed(kind) => Some(kind),
            _ => None,
        }
    }

    /// The writer has nothing left to do: all is sent, or queued for the next batch.
    pub(super) fn is_flushed(&self) -> bool {
        matches!(
            self.state().write_state,
            WriteState::Done | WriteState::Queued
        )
    }

    /// The next bytes to be read begin a head.
    pub(super) fn expect_head(&self) {
        self.state().case_recorder.start();
    }

    /// The case of the header names in the head that has just been parsed.
    pub(super) fn header_case(&self) -> Option<HeaderCase> {
        self.state().case_recorder.finish()
    }

    /// The first slice of the next write holds a head, and no part of a body.
    pub(super) fn announce_head(&self, header_case: Option<HeaderCase>) {
        self.state().head = HeadState::Announced(header_case);
    }

    pub(super) fn has_taken_head(&self) -> bool {
        matches!(self.state().head, HeadState::Buffered)
    }

    /// The message that was last announced, if it had no body and has been written.
    pub(super) fn last_head(&self) -> Option<Vec<u8>> {
        let state = self.state();
        if !matches!(state.head, HeadState::Buffered) {
            return None;
        }
        state.out.get(state.last_write..).map(<[u8]>::to_vec)
    }

    /// Puts back bytes that a parser has read but not consumed.
    pub(super) fn unread(&self, bytes: &[u8]) {
        if !bytes.is_empty() {
            let ahead = &mut self.state().ahead;
            *ahead = [bytes, ahead].concat().into();
        }
    }

    /// Waits for bytes without consuming them. An empty result means the end of the stream.
    pub(super) fn poll_peek(&self, cx: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
        let mut state = self.state();
        if state.ahead.is_empty() {
            state.owner.clone_from(cx.waker());
            ready!(state.read_ahead())?;
        }
        Poll::Ready(Ok(state.ahead.clone()))
    }

    /// Whether the peer has closed its side, with nothing before that left to read.
    pub(super) fn has_ended(&self, cx: &mut Context<'_>) -> bool {
        match self.poll_peek(cx) {
            Poll::Ready(Ok(bytes)) => bytes.is_empty(),
            Poll::Ready(Err(_)) => true,
            Poll::Pending => false,
        }
    }

    /// Takes up to `most` of the read-ahead bytes, and stops reading ahead until the next read.
    pub(super) fn take_ahead(&self, most: u64) -> Bytes {
        let state = &mut *self.state();
        if let ReadState::WouldBlock = state.read_state {
            state.read_state = ReadState::Ready;
        }
        state
            .ahead
            .split_to(most.min(state.ahead.len() as u64) as usize)
    }

    pub(super) fn is_plain(&self) -> bool {
        self.state().plain().is_some()
    }

    /// Makes a system call on a plain socket once it is ready, past the buffers, which have to be
    /// empty.
    pub(super) fn poll_raw(
        &self,
        cx: &mut Context<'_>,
        interest: Interest,
        mut call: impl FnMut(&TcpStream) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        let state = self.state();
        let stream = state.plain().ok_or(io::ErrorKind::Unsupported)?;
        loop {
            ready!(if interest.is_readable() {
                stream.poll_read_ready(cx)
            } else {
                stream.poll_write_ready(cx)
            })?;
            match stream.try_io(interest, || call(stream)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result),
            }
        }
    }

    /// Waits until all is sent.
    pub(super) fn poll_send(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.state().poll_send(cx, self.activity())
    }

    /// Waits until all is sent, and frees the write buffer.
    pub(super) fn poll_send_and_free(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.state();
        ready!(state.poll_send(cx, self.activity()))?;
        state.out = Vec::new();
        state.sent = 0;
        Poll::Ready(Ok(()))
    }

    /// Sends what is left, and tells the peer that there will be no more.
    pub(super) fn poll_close(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send_and_free(cx))?;
        Pin::new(&mut self.state().io).poll_shutdown(cx)
    }

    /// Sends what is queued for the next batch.
    pub(super) fn send(&self) {
        let mut state = self.state();
        // A blocked writer has more than is in the buffer, so only that writer can tell when all is
        // sent.
        if state.write_state != WriteState::Queued {
            return;
        }
        let owner = std::mem::replace(&mut state.owner, Waker::noop().clone());
        if let Poll::Ready(Err(_)) =
            state.poll_send(&mut Context::from_waker(&owner), self.activity())
        {
            owner.wake_by_ref();
        }
        state.owner = owner;
    }

    fn receive(&self) {
        let mut state = self.state();
        if let ReadState::WouldBlock = state.read_state {
            state.read_state = ReadState::Ready;
            if state.read_ahead().is_pending() {
                return;
            }
        }
        state.owner.wake_by_ref();
    }
}

impl Activity {
    fn record_write(&self, count: usize) {
        // A response to an HTTP/2 ping must not keep a connection alive.
        self.has_written.update(|has| has || count > 64);
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let state = &mut *self.state();
        let before = buffer.filled().len();
        if state.ahead.is_empty() {
            state.owner.clone_from(cx.waker());
            ready!(state.poll_receive(buffer))?;
        } else {
            let count = state.ahead.len().min(buffer.remaining());
            buffer.put_slice(state.ahead.split_at(count).0);
            state.ahead.advance(count);
            if state.ahead.is_empty() {
                state.ahead = Bytes::new();
            }
        }
        state.case_recorder.feed(buffer.filled().split_at(before).1);
        self.activity().has_read.set(true);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.state();
        let length: usize = slices.iter().map(|slice| slice.len()).sum();
        if state.write_state != WriteState::Queued || state.out.len() + length > MAX_BUFFERED_WRITE
        {
            ready!(state.poll_send(cx, self.activity()))?;
        }
        if length > MAX_BUFFERED_WRITE && !matches!(state.head, HeadState::Announced(_)) {
            // TLS may keep some of it back, which a flush then sends.
            state.write_state = WriteState::Blocked;
            let written = ready!(Pin::new(&mut state.io).poll_write_vectored(cx, slices));
            if let Err(error) = &written {
                state.write_state = WriteState::Failed(error.kind());
            }
            let count = written?;
            self.0.writes.update(|writes| writes + 1);
            self.activity().record_write(count);
            return Poll::Ready(Ok(count));
        }
        self.0.writes.update(|writes| writes + 1);
        let count = state.buffer_write(slices);
        state.owner.clone_from(cx.waker());
        if state.write_state != WriteState::Queued {
            state.write_state = WriteState::Queued;
            batch::send_later(self.clone());
        }
        Poll::Ready(Ok(count))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.state();
        match state.write_state {
            WriteState::Done | WriteState::Queued => Poll::Ready(Ok(())),
            WriteState::Blocked | WriteState::Failed(_) => state.poll_send(cx, self.activity()),
        }
    }

    /// Leaves the socket open, because it outlives hyper when the connection is parked or upgraded.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(cx)
    }
}
