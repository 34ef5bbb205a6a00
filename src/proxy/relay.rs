//! Streams an app's answer, and then gives its connection back.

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
use super::pool::Home;
use super::socket::Socket;
use super::upstream_connection::Link;
use super::{Fault, headers, splice};

/// What is known of an answer's end, beyond what hyper makes of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Usual,
    /// The connection stays open after it. That matters only where hyper will not see the end.
    Lasting,
    /// A refusal with no length. An app that closes with the request's body unread resets the
    /// connection, so that is how such an answer ends.
    Reset,
}

impl End {
    pub(super) fn of(answer: &Response<Incoming>, link: &Link) -> Self {
        let length = answer.body().size_hint().exact();
        if length >= Some(splice::LEAST) && headers::is_lasting(answer.version(), answer.headers())
        {
            return Self::Lasting;
        }
        let is_refusal = !link.was_bare && answer.status().as_u16() >= 400;
        if is_refusal && length.is_none() && !answer.headers().contains_key(TRANSFER_ENCODING) {
            return Self::Reset;
        }
        Self::Usual
    }
}

pub(crate) struct Relay {
    body: Incoming,
    link: Option<Box<Link>>,
    /// Set while the task that writes the rest of the request has the connection.
    handback: Option<Handback>,
    home: Home,
    end: End,
    idle_timeout: Duration,
    silent_since: Option<Instant>,
}

impl Relay {
    pub(super) fn new(
        body: Incoming,
        link: Box<Link>,
        home: Home,
        end: End,
        idle_timeout: Duration,
    ) -> Self {
        let link = Some(link);
        let mut relay = Self {
            body,
            link,
            handback: None,
            home,
            end,
            idle_timeout,
            silent_since: None,
        };
        if relay.body.is_end_stream() {
            relay.finish();
        }
        relay
    }

    /// For an answer that has come before all of its request is written.
    pub(super) fn early(
        body: Incoming,
        handback: Handback,
        end: End,
        idle_timeout: Duration,
    ) -> Self {
        let handback = Some(handback);
        Self {
            body,
            link: None,
            handback,
            home: Home::Nowhere,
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
            Poll::Ready(Some(Err(Fault::Incomplete))) if self.end == End::Reset => {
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
            if let Ok((link, home)) = given {
                (self.link, self.home) = (Some(link), home);
            }
        }
        let Some(link) = &mut self.link else {
            return Pin::new(&mut self.body)
                .poll_frame(cx)
                .map_err(|_| Fault::Incomplete);
        };
        let mut polled = link.take_frame(&mut self.body);
        if polled.is_pending() {
            let step = |own: &mut Context<'_>| {
                Pin::new(&mut self.body)
                    .poll_frame(own)
                    .map_err(|_| Fault::Incomplete)
            };
            let deadline = |last_write: Instant| {
                last_write.max(*self.silent_since.get_or_insert_with(Instant::now))
                    + self.idle_timeout
            };
            polled = link
                .pump(cx, step, deadline)
                .map(|frame| frame.unwrap_or(Some(Err(Fault::ResponseTimeout))));
        }
        self.silent_since = self.silent_since.filter(|_| polled.is_pending());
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
        if let Some(link) = self.link.take().filter(|link| link.is_open()) {
            std::mem::take(&mut self.home).put(link);
        }
    }

    pub(super) fn is_bulky(&self) -> bool {
        self.body.size_hint().exact() >= Some(splice::LEAST)
            && self
                .link
                .as_ref()
                .is_some_and(|link| link.is_open() && link.was_bare && link.socket.is_plain())
    }

    /// Takes the rest of a bulky answer away from hyper.
    pub(super) fn take_rest(&mut self) -> Option<Rest> {
        let (mut link, mut start) = (self.link.take()?, Vec::new());
        while let Poll::Ready(Some(Ok(frame))) = link.take_frame(&mut self.body) {
            start.extend(frame.into_data());
        }
        let (left, (app, http)) = (self.body.size_hint().lower(), link.dissolve());
        let ahead = app.take_ahead(left);
        let left = left - ahead.len() as u64;
        start.extend(Some(ahead).filter(|ahead| !ahead.is_empty()));
        let start = if let [only] = start.as_slice() {
            only.clone()
        } else {
            start.concat().into()
        };
        let home = (self.end == End::Lasting).then(|| (std::mem::take(&mut self.home), http));
        Some(Rest {
            start,
            left,
            app,
            idle_timeout: self.idle_timeout,
            home,
        })
    }
}

/// What is left of an answer: some bytes that have been read, and so many on the app's socket.
pub(super) struct Rest {
    pub(super) start: Bytes,
    pub(super) left: u64,
    pub(super) app: Socket,
    pub(super) idle_timeout: Duration,
    home: Option<(Home, Rc<http1::Builder>)>,
}

impl Rest {
    /// Call once all has been read. Any bytes beyond that end the connection when it is next taken.
    pub(super) async fn give_back(self) {
        if let Some((home, http)) = self.home
            && let Ok(link) = Link::over(self.app, &http).await
        {
            home.put(link);
        }
    }
}
