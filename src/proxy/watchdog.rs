//! Notices clients that hold a connection without using it.
//!
//! Requests only bump counters here. A slow timer per connection reads them, so the request path
//! touches no clock and no timer for any of these deadlines.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Context;
use std::time::Duration;

use bytes::Bytes;
use hyper::body::SizeHint;

use super::body::Polled;
use super::socket::Socket;
use super::{Body, Fault};
use crate::util::limits::Limits;

pub(super) struct Progress {
    pub(super) socket: Socket,
    /// HTTP/2 clients send frames between requests, so reading means nothing there.
    pub(super) is_http1: bool,
    requests: Cell<u32>,
    /// Responses whose last piece the client has not made room for.
    unread: Cell<u32>,
    moved: Cell<bool>,
    pub(super) served_any: Cell<bool>,
    quiet: Cell<Duration>,
    was_in_head: Cell<bool>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Fine,
    /// Between requests for too long: close politely.
    Idle,
    Stalled(Stall),
}

/// Why a connection is cut off.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Stall {
    Silence,
    SlowHead,
    SlowReader,
}

pub(super) fn period(limits: &Limits) -> Duration {
    let shortest = limits
        .header_timeout
        .min(limits.send_timeout)
        .min(limits.idle_timeout);
    (shortest / 4).max(Duration::from_millis(10))
}

impl Progress {
    pub(super) fn new(socket: Socket, is_http1: bool) -> Self {
        Self {
            socket,
            is_http1,
            requests: Cell::new(0),
            unread: Cell::new(0),
            moved: Cell::new(false),
            served_any: Cell::new(false),
            quiet: Cell::default(),
            was_in_head: Cell::new(true),
        }
    }

    /// For a connection that was parked.
    pub(super) fn resumed(socket: Socket) -> Self {
        Self {
            served_any: Cell::new(true),
            ..Self::new(socket, true)
        }
    }

    pub(super) fn is_between_requests(&self) -> bool {
        self.requests.get() == 0
    }

    /// Between requests, with no byte of the next one seen.
    pub(super) fn is_idle(&self) -> bool {
        self.is_between_requests() && !(self.is_http1 && self.socket.signs().has_read.get())
    }

    pub(super) fn note_movement(&self) {
        self.moved.set(true);
    }

    /// Call once a [`period`].
    pub(super) fn tick(&self, limits: &Limits) -> Verdict {
        let is_between = self.is_between_requests();
        let in_head = is_between && !(self.is_idle() && self.served_any.get());
        let began_head = !self.was_in_head.replace(in_head) && in_head;
        let moved = self.moved.take() | self.socket.signs().has_written.take() | began_head;
        let quiet = if moved {
            Duration::ZERO
        } else {
            self.quiet.get() + period(limits)
        };
        self.quiet.set(quiet);
        match () {
            () if in_head && quiet >= limits.header_timeout => {
                Verdict::Stalled(if self.is_idle() {
                    Stall::Silence
                } else {
                    Stall::SlowHead
                })
            }
            () if is_between && quiet >= limits.idle_timeout + limits.header_timeout => {
                Verdict::Stalled(Stall::Silence)
            }
            () if is_between && quiet >= limits.idle_timeout => Verdict::Idle,
            () if self.unread.get() > 0 && quiet >= limits.send_timeout => {
                Verdict::Stalled(Stall::SlowReader)
            }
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
        progress.requests.update(|count| count + 1);
        Self {
            progress: Rc::clone(progress),
            is_unread: false,
        }
    }

    pub(super) fn set_unread(&mut self, is_unread: bool) {
        let others = self.progress.unread.get() - u32::from(self.is_unread);
        self.progress.unread.set(others + u32::from(is_unread));
        self.progress.moved.set(true);
        self.is_unread = is_unread;
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.set_unread(false);
        let progress = &self.progress;
        progress.requests.update(|count| count - 1);
        progress.served_any.set(true);
        progress.socket.signs().has_read.set(false);
        if progress.is_http1 {
            progress.socket.expect_head();
        }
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
