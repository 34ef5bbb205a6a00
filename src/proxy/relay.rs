//! Streams an app's answer, and then gives its connection back to the pool.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Incoming, SizeHint};
use hyper::client::conn::http1;
use tokio::time::Instant;

use super::body::{Polled, Stage, Upload};
use super::link::Link;
use super::socket::Socket;
use super::upstream::Upstream;
use super::{Fault, bulk};

const MAX_IDLE_LINKS: usize = 1024;

/// One worker's unused connections to one server, the most recently used last.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "a link is large, and moves in and out with each request")]
pub(super) struct Pool(RefCell<Vec<Box<Link>>>);

impl Pool {
    pub(super) fn take(&self, now: Instant) -> Option<Box<Link>> {
        let mut idle = self.0.borrow_mut();
        std::iter::from_fn(|| idle.pop())
            .find_map(|mut link| (link.usable_until > now && link.is_free()).then_some(link))
    }

    fn put(&self, mut link: Box<Link>, lifetime: Duration) {
        let mut idle = self.0.borrow_mut();
        if idle.len() < MAX_IDLE_LINKS {
            link.usable_until = Instant::now() + lifetime;
            idle.push(link);
        }
    }

    /// Closes the connections that are too old, and says whether any are left.
    pub(super) fn sweep(&self, now: Instant) -> bool {
        let mut idle = self.0.borrow_mut();
        idle.retain(|link| link.usable_until > now);
        !idle.is_empty()
    }
}

pub(crate) struct Relay {
    body: Incoming,
    link: Option<Box<Link>>,
    home: Rc<Pool>,
    upload: Option<Rc<Upload>>,
    is_lasting: bool,
    idle_timeout: Duration,
    pool_idle: Duration,
    /// When the present silence will have lasted too long.
    silent_until: Option<Instant>,
}

impl Relay {
    pub(super) fn new(
        body: Incoming,
        link: Box<Link>,
        home: Rc<Pool>,
        upload: Option<Rc<Upload>>,
        is_lasting: bool,
        upstream: &Upstream,
    ) -> Self {
        let Upstream { idle_timeout, pool_idle, .. } = *upstream;
        let link = Some(link);
        let mut relay = Self { body, link, home, upload, is_lasting, idle_timeout, pool_idle, silent_until: None };
        if relay.body.is_end_stream() {
            relay.finish();
        }
        relay
    }

    pub(super) fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }

    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        let Some(link) = &mut self.link else {
            return Pin::new(&mut self.body).poll_frame(cx).map_err(|_| Fault::Incomplete);
        };
        let mut polled = link.take_frame(&mut self.body);
        if polled.is_pending() {
            let step = |own: &mut Context<'_>| Pin::new(&mut self.body).poll_frame(own).map_err(|_| Fault::Incomplete);
            let deadline = || *self.silent_until.get_or_insert_with(|| Instant::now() + self.idle_timeout);
            polled = link.pump(cx, step, deadline).map(|frame| frame.unwrap_or(Some(Err(Fault::ResponseTimeout))));
        }
        self.silent_until = self.silent_until.filter(|_| polled.is_pending());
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
        let Some(mut link) = self.link.take().filter(|link| link.is_open()) else { return };
        if self.upload.as_ref().is_some_and(|upload| upload.stage.get() != Stage::Done) {
            // The app answered early, but may still want the rest of the request.
            let rest = std::future::poll_fn(move |cx| link.poll_done(cx));
            tokio::task::spawn_local(tokio::time::timeout(self.idle_timeout, rest));
            return;
        }
        self.home.put(link, self.pool_idle);
    }

    pub(super) fn is_bulky(&self) -> bool {
        self.body.size_hint().exact() >= Some(bulk::LEAST)
            && self.link.as_ref().is_some_and(|link| link.is_open() && link.was_bare && link.socket.is_plain())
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
        let start = if let [only] = start.as_slice() { only.clone() } else { start.concat().into() };
        let home = self.is_lasting.then(|| (Rc::clone(&self.home), http, self.pool_idle));
        Some(Rest { start, left, app, idle_timeout: self.idle_timeout, home })
    }
}

/// What is left of an answer: some bytes that have been read, and so many on the app's socket.
pub(super) struct Rest {
    pub(super) start: Bytes,
    pub(super) left: u64,
    pub(super) app: Socket,
    pub(super) idle_timeout: Duration,
    home: Option<(Rc<Pool>, Rc<http1::Builder>, Duration)>,
}

impl Rest {
    /// Call once all has been read. Any bytes beyond that end the connection when it is next taken.
    pub(super) async fn give_back(self) {
        if let Some((pool, http, lifetime)) = self.home
            && let Ok(link) = Link::over(self.app, &http).await
        {
            pool.put(link, lifetime);
        }
    }
}
