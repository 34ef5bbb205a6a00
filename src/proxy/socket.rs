//! A connection's bytes, between hyper and the network.
//!
//! Small reads and writes pass through buffers here, so that [`rounds`] can make them together.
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

use self::batch::Ticket;
pub(crate) use self::batch::{keep_in_step, next_turn};
use self::state::{Head, Receiving, Sending, State};
use super::header_case::Spelling;
use crate::util::limits::files::Files;

/// Writes are copied together up to this size.
const SMALL: usize = 16 << 10;
pub(super) const READ_AHEAD: usize = 4096;

pub(super) trait Transport: AsyncRead + AsyncWrite + Unpin + Any {}

impl<T: AsyncRead + AsyncWrite + Unpin + Any> Transport for T {}

/// Clones are the same socket. One task owns it, whichever clone that task goes through.
#[derive(Clone)]
pub(super) struct Socket(Rc<Shared>);

struct Shared {
    signs: Signs,
    state: RefCell<State>,
    writes: Cell<u64>,
    files: Cell<Files>,
}

/// What has happened since each was last cleared, for whoever watches for stalls.
#[derive(Default)]
pub(super) struct Signs {
    pub(super) has_read: Cell<bool>,
    pub(super) has_written: Cell<bool>,
}

impl Socket {
    pub(super) fn new(io: impl Transport) -> Self {
        Self::boxed(Box::new(io))
    }

    pub(super) fn boxed(io: Box<dyn Transport>) -> Self {
        Self(Rc::new_cyclic(|own| Shared {
            signs: Signs::default(),
            state: RefCell::new(State::new(io, Ticket::new(own.clone()))),
            writes: Cell::new(0),
            files: Cell::default(),
        }))
    }

    /// Keeps a part of the budget of files for as long as the socket is open.
    pub(super) fn holding(self, files: Files) -> Self {
        self.0.files.set(files);
        self
    }

    fn state(&self) -> RefMut<'_, State> {
        self.0.state.borrow_mut()
    }

    /// Leaves this socket as good as closed. Nothing may be waiting in either direction.
    pub(super) fn take_transport(&self) -> Box<dyn Transport> {
        std::mem::replace(&mut self.state().io, Box::new(tokio::io::empty()))
    }

    pub(super) fn signs(&self) -> &Signs {
        &self.0.signs
    }

    /// Takes back the last write, if it has yet to be sent.
    pub(super) fn unsay(&self) -> bool {
        let state = &mut *self.state();
        let is_unsent = state.sending == Sending::Waiting;
        if is_unsent {
            state.out.truncate(state.last_write);
        }
        is_unsent
    }

    /// All that has come has been read.
    pub(super) fn is_dry(&self) -> bool {
        let state = self.state();
        matches!(state.receiving, Receiving::Dry) && state.ahead.is_empty()
    }

    /// Some bytes have been read from the network that nobody has asked for.
    pub(super) fn has_unread(&self) -> bool {
        !self.state().ahead.is_empty()
    }

    /// How many writes it has taken.
    pub(super) fn writes(&self) -> u64 {
        self.0.writes.get()
    }

    /// The kernel has all that was written, and the writer was left with nothing.
    pub(super) fn has_sent_all(&self) -> bool {
        self.state().sending == Sending::Done
    }

    pub(super) fn send_error(&self) -> Option<io::ErrorKind> {
        match self.state().sending {
            Sending::Failed(kind) => Some(kind),
            _ => None,
        }
    }

    /// Whoever writes has been left with nothing that the socket would not take.
    pub(super) fn is_flushed(&self) -> bool {
        matches!(self.state().sending, Sending::Done | Sending::Waiting)
    }

    /// The next bytes to be read begin a head.
    pub(super) fn expect_head(&self) {
        self.state().reader.listen();
    }

    /// How the head that has just been parsed was spelled.
    pub(super) fn spelling(&self) -> Option<Spelling> {
        self.state().reader.finish()
    }

    /// The first slice of the next write holds a head, and no part of a body.
    pub(super) fn announce_head(&self, spelling: Option<Spelling>) {
        self.state().head = Head::Announced(spelling);
    }

    pub(super) fn has_taken_head(&self) -> bool {
        matches!(self.state().head, Head::Kept)
    }

    /// The message that was last announced, if it had no body and has been written.
    pub(super) fn last_head(&self) -> Option<Vec<u8>> {
        let state = self.state();
        state
            .out
            .get(state.last_write..)
            .filter(|_| matches!(state.head, Head::Kept))
            .map(<[u8]>::to_vec)
    }

    /// Takes back what a parser has read past the end of its work.
    pub(super) fn unread(&self, bytes: &[u8]) {
        if !bytes.is_empty() {
            let ahead = &mut self.state().ahead;
            *ahead = [bytes, ahead].concat().into();
        }
    }

    /// Waits for bytes without taking them. None means the end.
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
        matches!(self.poll_peek(cx), Poll::Ready(peeked) if !peeked.as_ref().is_ok_and(|bytes| !bytes.is_empty()))
    }

    /// Up to `most` of the bytes that were read ahead. No more are until a read is asked for.
    pub(super) fn take_ahead(&self, most: u64) -> Bytes {
        let state = &mut *self.state();
        if let Receiving::Dry = state.receiving {
            state.receiving = Receiving::Maybe;
        }
        state
            .ahead
            .split_to(most.min(state.ahead.len() as u64) as usize)
    }

    pub(super) fn is_plain(&self) -> bool {
        self.state().plain().is_some()
    }

    /// Makes a system call on a plain socket once it is ready, past the buffers, which have to be empty.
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
        self.state().poll_send(cx, self.signs())
    }

    /// Waits until all is sent, and gives the memory for writing back.
    pub(super) fn poll_rest(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.state();
        ready!(state.poll_send(cx, self.signs()))?;
        (state.out, state.sent) = (Vec::new(), 0);
        Poll::Ready(Ok(()))
    }

    /// Sends what is left, and tells the peer that there will be no more.
    pub(super) fn poll_close(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_rest(cx))?;
        Pin::new(&mut self.state().io).poll_shutdown(cx)
    }

    /// Sends what is waiting for the next round.
    pub(super) fn send(&self) {
        let mut state = self.state();
        // A blocked writer has more than is in the buffer, so only that writer can tell when all is sent.
        if state.sending != Sending::Waiting {
            return;
        }
        let owner = std::mem::replace(&mut state.owner, Waker::noop().clone());
        if let Poll::Ready(Err(_)) = state.poll_send(&mut Context::from_waker(&owner), self.signs())
        {
            owner.wake_by_ref();
        }
        state.owner = owner;
    }

    fn receive(&self) {
        let mut state = self.state();
        if let Receiving::Dry = state.receiving {
            state.receiving = Receiving::Maybe;
            if state.read_ahead().is_pending() {
                return;
            }
        }
        state.owner.wake_by_ref();
    }
}

impl Signs {
    fn wrote(&self, count: usize) -> usize {
        // An answer to an HTTP/2 ping must not keep a connection alive.
        self.has_written.update(|has| has || count > 64);
        count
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
        state.reader.feed(buffer.filled().split_at(before).1);
        self.signs().has_read.set(true);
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
        if state.sending != Sending::Waiting || state.out.len() + length > SMALL {
            ready!(state.poll_send(cx, self.signs()))?;
        }
        if length > SMALL && !matches!(state.head, Head::Announced(_)) {
            // TLS may keep some of it back, which a flush then sends.
            state.sending = Sending::Blocked;
            let written = ready!(Pin::new(&mut state.io).poll_write_vectored(cx, slices));
            let count =
                written.inspect_err(|error| state.sending = Sending::Failed(error.kind()))?;
            self.0.writes.update(|writes| writes + 1);
            return Poll::Ready(Ok(self.signs().wrote(count)));
        }
        self.0.writes.update(|writes| writes + 1);
        let count = state.keep(slices);
        state.owner.clone_from(cx.waker());
        if std::mem::replace(&mut state.sending, Sending::Waiting) != Sending::Waiting {
            batch::send_later(self.clone());
        }
        Poll::Ready(Ok(count))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.state();
        match state.sending {
            Sending::Done | Sending::Waiting => Poll::Ready(Ok(())),
            Sending::Blocked | Sending::Failed(_) => state.poll_send(cx, self.signs()),
        }
    }

    /// Leaves the socket open: it outlives a parser that is put away, or that gives way to a tunnel.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(cx)
    }
}
