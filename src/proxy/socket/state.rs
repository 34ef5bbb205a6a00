//! A socket's buffers, and how they are filled and emptied.

use std::any::Any;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::batch::Registration;
use super::{Activity, MAX_BUFFERED_WRITE, READ_AHEAD, Transport};
use crate::proxy::header_case::{self, HeaderCase};

pub(super) struct SocketState {
    pub(super) io: Box<dyn Transport>,
    /// Read from the network, and not yet asked for.
    pub(super) ahead: Bytes,
    pub(super) read_state: ReadState,
    registration: Registration,
    pub(super) case_recorder: header_case::CaseRecorder,
    pub(super) out: Vec<u8>,
    pub(super) sent: usize,
    /// Where in `out` the last write begins.
    pub(super) last_write: usize,
    pub(super) write_state: WriteState,
    pub(super) head: HeadState,
    pub(super) owner: Waker,
}

pub(super) enum ReadState {
    /// A read may find bytes.
    Ready,
    /// A read would have blocked. The batcher reads again once the socket is readable.
    WouldBlock,
    Failed(io::ErrorKind),
}

pub(super) enum HeadState {
    None,
    /// The next write begins with a head, whose names get this case.
    Announced(Option<HeaderCase>),
    /// The last write began with a head.
    Buffered,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WriteState {
    Done,
    /// It goes out in the next batch.
    Queued,
    /// The network took less than all, and the owner is to send the rest.
    Blocked,
    Failed(io::ErrorKind),
}

impl SocketState {
    pub(super) fn new(io: Box<dyn Transport>, registration: Registration) -> Self {
        Self {
            io,
            ahead: Bytes::new(),
            read_state: ReadState::Ready,
            registration,
            case_recorder: header_case::CaseRecorder::default(),
            out: Vec::new(),
            sent: 0,
            last_write: 0,
            write_state: WriteState::Done,
            head: HeadState::None,
            owner: Waker::noop().clone(),
        }
    }

    pub(super) fn plain(&self) -> Option<&TcpStream> {
        (&*self.io as &dyn Any).downcast_ref()
    }

    /// Reads only if nothing is waiting in `ahead`, which keeps the bytes in order and bounds them.
    pub(super) fn read_ahead(&mut self) -> Poll<io::Result<()>> {
        if !self.ahead.is_empty() {
            return Poll::Ready(Ok(()));
        }
        let mut space = [MaybeUninit::uninit(); READ_AHEAD];
        let mut buffer = ReadBuf::uninit(&mut space);
        ready!(self.poll_receive(&mut buffer))?;
        self.ahead = Bytes::copy_from_slice(buffer.filled());
        Poll::Ready(Ok(()))
    }

    /// Nothing may be waiting in `ahead`.
    pub(super) fn poll_receive(&mut self, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        match self.read_state {
            ReadState::Ready => {}
            ReadState::WouldBlock => return Poll::Pending,
            ReadState::Failed(kind) => return Poll::Ready(Err(kind.into())),
        }
        let polled = Pin::new(&mut self.io)
            .poll_read(&mut Context::from_waker(&self.registration.waker), buffer);
        self.read_state = match &polled {
            Poll::Pending => ReadState::WouldBlock,
            Poll::Ready(Ok(())) => ReadState::Ready,
            Poll::Ready(Err(error)) => ReadState::Failed(error.kind()),
        };
        polled
    }

    pub(super) fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        activity: &Activity,
    ) -> Poll<io::Result<()>> {
        match self.write_state {
            WriteState::Done => return Poll::Ready(Ok(())),
            WriteState::Failed(kind) => return Poll::Ready(Err(kind.into())),
            WriteState::Queued | WriteState::Blocked => self.write_state = WriteState::Blocked,
        }
        let mut send = || {
            while let Some(rest @ [_, ..]) = self.out.get(self.sent..) {
                match ready!(Pin::new(&mut self.io).poll_write(cx, rest))? {
                    0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                    count => {
                        activity.record_write(count);
                        self.sent += count;
                    }
                }
            }
            Pin::new(&mut self.io).poll_flush(cx)
        };
        let sent = ready!(send());
        self.write_state = sent.as_ref().map_or_else(
            |error| WriteState::Failed(error.kind()),
            |()| WriteState::Done,
        );
        Poll::Ready(sent)
    }

    /// Copies the slices that fit, and the first in any case.
    pub(super) fn buffer_write(&mut self, slices: &[IoSlice<'_>]) -> usize {
        if self.write_state == WriteState::Done {
            self.out.clear();
            self.sent = 0;
        }
        let start = self.out.len();
        self.last_write = start;
        for (index, slice) in slices.iter().enumerate() {
            if index > 0 && self.out.len() + slice.len() > MAX_BUFFERED_WRITE {
                break;
            }
            self.out.extend_from_slice(slice);
            if index == 0 {
                self.head = match &self.head {
                    HeadState::Announced(header_case) => {
                        header_case::restore(self.out.split_at_mut(start).1, header_case.as_ref());
                        HeadState::Buffered
                    }
                    _ => HeadState::None,
                };
            }
        }
        self.out.len() - start
    }
}
