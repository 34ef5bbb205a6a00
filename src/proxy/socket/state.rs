//! A socket's buffers, and how they are filled and emptied.

use std::any::Any;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::batch::Ticket;
use super::{READ_AHEAD, SMALL, Signs, Transport};
use crate::proxy::header_case::{self, Spelling};

pub(super) struct State {
    pub(super) io: Box<dyn Transport>,
    /// Read from the network, and not yet asked for.
    pub(super) ahead: Bytes,
    pub(super) receiving: Receiving,
    ticket: Ticket,
    pub(super) reader: header_case::Reader,
    pub(super) out: Vec<u8>,
    pub(super) sent: usize,
    /// Where in `out` the last write begins.
    pub(super) last_write: usize,
    pub(super) sending: Sending,
    pub(super) head: Head,
    pub(super) owner: Waker,
}

pub(super) enum Receiving {
    Maybe,
    /// A read has found nothing. There will be another in the round after the network has more.
    Dry,
    Failed(io::ErrorKind),
}

pub(super) enum Head {
    None,
    /// The next write begins with one, which is to be spelled like this.
    Announced(Option<Spelling>),
    /// The last write began with one.
    Kept,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sending {
    Done,
    /// It goes out in the next round.
    Waiting,
    /// The network took less than all, and the owner is to send the rest.
    Blocked,
    Failed(io::ErrorKind),
}

impl State {
    pub(super) fn new(io: Box<dyn Transport>, ticket: Ticket) -> Self {
        Self {
            io,
            ahead: Bytes::new(),
            receiving: Receiving::Maybe,
            ticket,
            reader: header_case::Reader::default(),
            out: Vec::new(),
            sent: 0,
            last_write: 0,
            sending: Sending::Done,
            head: Head::None,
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
        match self.receiving {
            Receiving::Maybe => {}
            Receiving::Dry => return Poll::Pending,
            Receiving::Failed(kind) => return Poll::Ready(Err(kind.into())),
        }
        let polled =
            Pin::new(&mut self.io).poll_read(&mut Context::from_waker(&self.ticket.waker), buffer);
        self.receiving = match &polled {
            Poll::Pending => Receiving::Dry,
            Poll::Ready(Ok(())) => Receiving::Maybe,
            Poll::Ready(Err(error)) => Receiving::Failed(error.kind()),
        };
        polled
    }

    pub(super) fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        signs: &Signs,
    ) -> Poll<io::Result<()>> {
        match self.sending {
            Sending::Done => return Poll::Ready(Ok(())),
            Sending::Failed(kind) => return Poll::Ready(Err(kind.into())),
            Sending::Waiting | Sending::Blocked => self.sending = Sending::Blocked,
        }
        let mut send = || {
            while let Some(rest @ [_, ..]) = self.out.get(self.sent..) {
                match ready!(Pin::new(&mut self.io).poll_write(cx, rest))? {
                    0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                    count => self.sent += signs.wrote(count),
                }
            }
            Pin::new(&mut self.io).poll_flush(cx)
        };
        let sent = ready!(send());
        self.sending = sent
            .as_ref()
            .map_or_else(|error| Sending::Failed(error.kind()), |()| Sending::Done);
        Poll::Ready(sent)
    }

    /// Copies the slices that fit, and the first in any case.
    pub(super) fn keep(&mut self, slices: &[IoSlice<'_>]) -> usize {
        if self.sending == Sending::Done {
            self.out.clear();
            self.sent = 0;
        }
        let start = self.out.len();
        self.last_write = start;
        for (place, slice) in slices.iter().enumerate() {
            if place > 0 && self.out.len() + slice.len() > SMALL {
                break;
            }
            self.out.extend_from_slice(slice);
            if place == 0 {
                self.head = match &self.head {
                    Head::Announced(spelling) => {
                        header_case::restore(self.out.split_at_mut(start).1, spelling.as_ref());
                        Head::Kept
                    }
                    _ => Head::None,
                };
            }
        }
        self.out.len() - start
    }
}
