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

/// The counters of one client connection.
pub(super) struct Watchdog {
    pub(super) socket: Socket,
    /// HTTP/2 clients send frames between requests, so reading means nothing there.
    pub(super) is_http1: bool,
    requests: Cell<u32>,
    /// Responses whose last piece the client has not made room for.
    unread: Cell<u32>,
    is_active: Cell<bool>,
    pub(super) served_any: Cell<bool>,
    inactive_for: Cell<Duration>,
    was_in_head: Cell<bool>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum WatchdogAction {
    Continue,
    /// Between requests for too long: close gracefully.
    Idle,
    TimedOut(TimeoutKind),
}

/// Which timeout closes a connection.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum TimeoutKind {
    Inactive,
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

impl Watchdog {
    pub(super) fn new(socket: Socket, is_http1: bool) -> Self {
        Self {
            socket,
            is_http1,
            requests: Cell::new(0),
            unread: Cell::new(0),
            is_active: Cell::new(false),
            served_any: Cell::new(false),
            inactive_for: Cell::default(),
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
        self.is_between_requests() && !(self.is_http1 && self.socket.activity().has_read.get())
    }

    pub(super) fn note_activity(&self) {
        self.is_active.set(true);
    }

    /// Call once a [`period`].
    pub(super) fn tick(&self, limits: &Limits) -> WatchdogAction {
        let is_between = self.is_between_requests();
        let in_head = is_between && !(self.is_idle() && self.served_any.get());
        let was_in_head = self.was_in_head.replace(in_head);
        let began_head = in_head && !was_in_head;
        let has_progressed = self.is_active.take();
        let has_written = self.socket.activity().has_written.take();
        let is_active = has_progressed || has_written || began_head;
        let inactive_for = if is_active {
            Duration::ZERO
        } else {
            self.inactive_for.get() + period(limits)
        };
        self.inactive_for.set(inactive_for);
        if in_head && inactive_for >= limits.header_timeout {
            let reason = if self.is_idle() {
                TimeoutKind::Inactive
            } else {
                TimeoutKind::SlowHead
            };
            return WatchdogAction::TimedOut(reason);
        }
        if is_between && inactive_for >= limits.idle_timeout + limits.header_timeout {
            return WatchdogAction::TimedOut(TimeoutKind::Inactive);
        }
        if is_between && inactive_for >= limits.idle_timeout {
            return WatchdogAction::Idle;
        }
        if self.unread.get() > 0 && inactive_for >= limits.send_timeout {
            return WatchdogAction::TimedOut(TimeoutKind::SlowReader);
        }
        WatchdogAction::Continue
    }
}

/// Marks a request as in flight, from its head to the end of its response.
pub(super) struct InFlight {
    watchdog: Rc<Watchdog>,
    is_unread: bool,
}

impl InFlight {
    pub(super) fn begin(watchdog: &Rc<Watchdog>) -> Self {
        watchdog.requests.update(|count| count + 1);
        Self {
            watchdog: Rc::clone(watchdog),
            is_unread: false,
        }
    }

    pub(super) fn set_unread(&mut self, is_unread: bool) {
        let others = self.watchdog.unread.get() - u32::from(self.is_unread);
        self.watchdog.unread.set(others + u32::from(is_unread));
        self.watchdog.is_active.set(true);
        self.is_unread = is_unread;
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.set_unread(false);
        let watchdog = &self.watchdog;
        watchdog.requests.update(|count| count - 1);
        watchdog.served_any.set(true);
        watchdog.socket.activity().has_read.set(false);
        if watchdog.is_http1 {
            watchdog.socket.expect_head();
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
