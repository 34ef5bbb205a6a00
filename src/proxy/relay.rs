//! Streams an app's response, and then gives its connection back.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use http::header::TRANSFER_ENCODING;
use hyper::body::{Body, Incoming, SizeHint};
use hyper::client::conn::http1;
use tokio::time::Instant;

use super::body::Polled;
use super::early::Handback;
use super::pool::ReturnTo;
use super::socket::Socket;
use super::upstream_connection::UpstreamConnection;
use super::{Fault, headers, splice};

/// How a response ends, where hyper's own view is not enough.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ResponseEnd {
    Usual,
    /// The connection stays open after it. That matters only where hyper will not see the end.
    KeepAlive,
    /// An error response with no length. An app that closes with the request's body unread resets
    /// the connection, so a reset is the normal end of such a response.
    Reset,
}

impl ResponseEnd {
    pub(super) fn of(response: &Response<Incoming>, connection: &UpstreamConnection) -> Self {
        let length = response.body().size_hint().exact();
        if length >= Some(splice::MIN_LENGTH)
            && headers::is_keep_alive(response.version(), response.headers())
        {
            return Self::KeepAlive;
        }
        let is_error = !connection.had_no_body && response.status().as_u16() >= 400;
        if is_error && length.is_none() && !response.headers().contains_key(TRANSFER_ENCODING) {
            return Self::Reset;
        }
        Self::Usual
    }
}

pub(crate) struct Relay {
    body: Incoming,
    connection: Option<Box<UpstreamConnection>>,
    /// Set while the task that writes the rest of the request has the connection.
    handback: Option<Handback>,
    return_to: ReturnTo,
    end: ResponseEnd,
    idle_timeout: Duration,
    silent_since: Option<Instant>,
}

impl Relay {
    pub(super) fn new(
        body: Incoming,
        connection: Box<UpstreamConnection>,
        return_to: ReturnTo,
        end: ResponseEnd,
        idle_timeout: Duration,
    ) -> Self {
        let connection = Some(connection);
        let mut relay = Self {
            body,
            connection,
            handback: None,
            return_to,
            end,
            idle_timeout,
            silent_since: None,
        };
        if relay.body.is_end_stream() {
            relay.finish();
        }
        relay
    }

    /// For a response that has come before all of its request is written.
    pub(super) fn early(
        body: Incoming,
        handback: Handback,
        end: ResponseEnd,
        idle_timeout: Duration,
    ) -> Self {
        let handback = Some(handback);
        Self {
            body,
            connection: None,
            handback,
            return_to: ReturnTo::Nowhere,
            end,
            idle_timeout,
            silent_since: None,
        }
    }

    pub(super) fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }

    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        match self.poll_app(cx) {
            Poll::Ready(Some(Err(Fault::Incomplete))) if self.end == ResponseEnd::Reset => {
                Poll::Ready(None)
            }
            polled => polled,
        }
    }

    fn poll_app(&mut self, cx: &mut Context<'_>) -> Polled {
        if let Some(handback) = &mut self.handback
            && let Poll::Ready(given) = Pin::new(handback).poll(cx)
        {
            self.handback = None;
            if let Ok((connection, return_to)) = given {
                self.connection = Some(connection);
                self.return_to = return_to;
            }
        }
        let Some(connection) = &mut self.connection else {
            return Pin::new(&mut self.body)
                .poll_frame(cx)
                .map_err(|_| Fault::Incomplete);
        };
        let mut polled = connection.take_frame(&mut self.body);
        if polled.is_pending() {
            let step = |own: &mut Context<'_>| {
                Pin::new(&mut self.body)
                    .poll_frame(own)
                    .map_err(|_| Fault::Incomplete)
            };
            let deadline = |last_write: Instant| {
                let silent_since = *self.silent_since.get_or_insert_with(Instant::now);
                last_write.max(silent_since) + self.idle_timeout
            };
            polled = connection
                .pump(cx, step, deadline)
                .map(|frame| frame.unwrap_or(Some(Err(Fault::ResponseTimeout))));
        }
        if polled.is_ready() {
            self.silent_since = None;
        }
        let is_over = match &polled {
            Poll::Ready(Some(Ok(frame))) => frame.is_trailers() || self.body.is_end_stream(),
            Poll::Ready(None) => true,
            Poll::Ready(Some(Err(_))) | Poll::Pending => false,
        };
        if is_over {
            self.finish();
        }
        polled
    }

    fn finish(&mut self) {
        if let Some(connection) = self.connection.take()
            && connection.is_open()
        {
            std::mem::take(&mut self.return_to).put(connection);
        }
    }

    pub(super) fn can_splice(&self) -> bool {
        self.body.size_hint().exact() >= Some(splice::MIN_LENGTH)
            && self.connection.as_ref().is_some_and(|connection| {
                connection.is_open() && connection.had_no_body && connection.socket.is_plain()
            })
    }

    /// Takes the rest of the body away from hyper, for splicing.
    pub(super) fn take_remaining(&mut self) -> Option<RemainingBody> {
        let mut connection = self.connection.take()?;
        let mut start = Vec::new();
        while let Poll::Ready(Some(Ok(frame))) = connection.take_frame(&mut self.body) {
            start.extend(frame.into_data());
        }
        let left = self.body.size_hint().lower();
        let (app, http) = connection.into_parts();
        let ahead = app.take_ahead(left);
        let left = left - ahead.len() as u64;
        if !ahead.is_empty() {
            start.push(ahead);
        }
        let start = if let [only] = start.as_slice() {
            only.clone()
        } else {
            start.concat().into()
        };
        let return_to = if self.end == ResponseEnd::KeepAlive {
            Some((std::mem::take(&mut self.return_to), http))
        } else {
            None
        };
        Some(RemainingBody {
            start,
            left,
            app,
            idle_timeout: self.idle_timeout,
            return_to,
        })
    }
}

/// The rest of a response body: `start` has been read, and `left` bytes are still to come from the
/// app's socket.
pub(super) struct RemainingBody {
    pub(super) start: Bytes,
    pub(super) left: u64,
    pub(super) app: Socket,
    pub(super) idle_timeout: Duration,
    return_to: Option<(ReturnTo, Rc<http1::Builder>)>,
}

impl RemainingBody {
    /// Call once all has been read. Any bytes beyond that end the connection when it is next taken.
    pub(super) async fn give_back(self) {
        if let Some((return_to, http)) = self.return_to
            && let Ok(connection) = UpstreamConnection::over(self.app, &http).await
        {
            return_to.put(connection);
        }
    }
}
