//! An HTTP/1 connection from a client.
//!
//! hyper keeps about 20 KB for a connection. A worker leaves that to a few idle ones, for a short
//! while. The others are parked: hyper's part is dropped, and made anew when a request comes.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use http::header::{CONNECTION, TRANSFER_ENCODING};
use http::{Request, Response};
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::http1::{Builder, Connection};
use hyper::service::{HttpService, service_fn};
use hyper_util::rt::TokioIo;

use super::{Client, Ending, Next};
use crate::proxy::hang_up::HangUp;
use crate::proxy::socket::Socket;
use crate::proxy::splice::Bulk;
use crate::proxy::tunnel::Tunnel;
use crate::proxy::watchdog::{InFlight, WatchedBody};
use crate::proxy::{Body, Handler, Inbound, headers};

const MAX_WARM: usize = 128;

thread_local!(static WARM: Cell<usize> = const { Cell::new(0) });

/// One of the places for an idle connection that is not parked.
struct Warm;

impl Warm {
    fn take() -> Option<Self> {
        (WARM.get() < MAX_WARM).then(|| {
            WARM.set(WARM.get() + 1);
            Self
        })
    }
}

impl Drop for Warm {
    fn drop(&mut self) {
        WARM.set(WARM.get() - 1);
    }
}

/// The connection from the time that it wakes until it is parked again.
struct Spell<'a, H> {
    client: &'a Client<H>,
    /// hyper may end the connection after this exchange with the request's body unread. What comes
    /// next is then no request, so the connection must not be parked.
    may_be_last: Cell<bool>,
    last_request: Cell<Option<Asked>>,
    hang_up: RefCell<HangUp>,
    tunnel: Cell<Option<Box<Tunnel>>>,
    bulk: RefCell<Option<Box<Bulk>>>,
}

/// What has to be known of a request when its answer comes.
#[derive(Clone, Copy)]
struct Asked {
    has_body: bool,
    is_lasting: bool,
}

enum Stop {
    Ended,
    Parked,
}

pub(super) async fn speak<H: Handler>(client: &Client<H>) -> hyper::Result<Next> {
    let socket = &client.progress.socket;
    let half_close_timeout = client.worker.settings.limits.half_close_timeout;
    loop {
        socket.expect_head();
        let instead_of_request = poll_fn(|cx| {
            if ready!(socket.poll_rest(cx)).is_err() || socket.has_ended(cx) {
                return Poll::Ready(Some(Next::Close));
            }
            match socket.poll_peek(cx) {
                Poll::Ready(_) => Poll::Ready(None),
                Poll::Pending if client.ending.get() == Ending::Now => {
                    Poll::Ready(Some(Next::Close))
                }
                Poll::Pending
                    if client.worker.is_draining.get() || !client.progress.served_any.get() =>
                {
                    Poll::Pending
                }
                Poll::Pending => Poll::Ready(Some(Next::Park)),
            }
        });
        if let Some(next) = instead_of_request.await {
            return Ok(next);
        }
        client.has_ticked.set(false);
        let spell = Spell {
            client,
            may_be_last: Cell::new(false),
            last_request: Cell::new(None),
            hang_up: RefCell::new(HangUp::new(half_close_timeout)),
            tunnel: Cell::new(None),
            bulk: RefCell::new(None),
        };
        if let Stop::Ended = Box::pin(spell.run()).await? {
            return Ok(spell.end());
        }
        if let Some(bulk) = spell.bulk.take()
            && Box::pin(bulk.run(
                socket.clone(),
                InFlight::begin(&client.progress),
                half_close_timeout,
            ))
            .await
            .is_err()
        {
            return Ok(Next::Close);
        }
        socket.signs().has_read.set(false);
    }
}

impl<H: Handler> Spell<'_, H> {
    async fn run(&self) -> hyper::Result<Stop> {
        let Client {
            worker,
            peer,
            progress,
            ..
        } = self.client;
        let limits = &worker.settings.limits;
        let service = service_fn(|mut request: Request<Incoming>| {
            let in_flight = InFlight::begin(progress);
            let asked = self.receive(&mut request);
            let answer = worker.handler.clone().call(Inbound {
                request,
                peer: Rc::clone(peer),
            });
            answer
                .map(move |Ok(answer)| Ok::<_, Infallible>(self.respond(answer, asked, in_flight)))
        });
        let mut http = Builder::new();
        // hyper would notice a client that leaves by reading into a new buffer for each request.
        http.half_close(true);
        http.max_headers(limits.max_header_lines)
            .max_header_size(limits.max_header_bytes);
        http.max_buf_size(limits.max_header_bytes.max(256 << 10));
        let mut connection = http.serve_connection(TokioIo::new(progress.socket.clone()), service);
        let (mut warm, mut is_closing) = (None, false);
        let stop = poll_fn(|cx| self.turn(&mut connection, &mut warm, &mut is_closing, cx)).await?;
        progress.socket.unread(&connection.into_parts().read_buf);
        Ok(stop)
    }

    fn end(&self) -> Next {
        if let Some(tunnel) = self.tunnel.take() {
            return Next::Tunnel(tunnel);
        }
        let had_body = self.last_request.get().is_some_and(|asked| asked.has_body);
        if had_body || self.client.progress.socket.has_unread() {
            Next::Linger
        } else {
            Next::Close
        }
    }

    fn receive(&self, request: &mut Request<Incoming>) -> Asked {
        if let Some(spelling) = self.client.progress.socket.spelling() {
            request.extensions_mut().insert(spelling);
        }
        let has_body = !request.body().is_end_stream();
        let is_lasting = headers::is_lasting(request.version(), request.headers());
        self.may_be_last
            .set(has_body && (!is_lasting || request.headers().contains_key(TRANSFER_ENCODING)));
        let asked = Asked {
            has_body,
            is_lasting,
        };
        self.last_request.set(Some(asked));
        asked
    }

    fn respond(
        &self,
        mut answer: Response<Body>,
        asked: Asked,
        in_flight: InFlight,
    ) -> Response<WatchedBody> {
        let Client {
            progress,
            ending,
            has_ticked,
            ..
        } = self.client;
        progress
            .socket
            .announce_head(answer.extensions_mut().remove());
        if ending.get() != Ending::No && !matches!(answer.body(), Body::Tunnel(_)) {
            answer
                .headers_mut()
                .insert(CONNECTION, http::HeaderValue::from_static("close"));
        }
        self.may_be_last
            .update(|may| may || (asked.has_body && answer.headers().contains_key(CONNECTION)));
        has_ticked.set(false);
        if matches!(answer.body(), Body::Relayed(relay) if relay.is_bulky())
            && asked.is_lasting
            && !asked.has_body
        {
            self.divert(&mut answer);
        }
        answer.map(|body| match body {
            Body::Tunnel(tunnel) => {
                self.tunnel.set(Some(tunnel));
                WatchedBody(Body::default(), in_flight)
            }
            body => WatchedBody(body, in_flight),
        })
    }

    /// Leaves hyper only the head of a bulky answer to write.
    #[cold]
    fn divert(&self, answer: &mut Response<Body>) {
        if self.client.progress.socket.is_plain()
            && !answer.headers().contains_key(CONNECTION)
            && let Body::Relayed(relay) = answer.body_mut()
            && let Some(bulk) = Bulk::of(relay)
        {
            *answer.body_mut() = Body::Withheld(bulk.length());
            self.bulk.replace(Some(bulk));
        }
    }

    fn turn<S>(
        &self,
        connection: &mut Connection<TokioIo<Socket>, S>,
        warm: &mut Option<Warm>,
        is_closing: &mut bool,
        cx: &mut Context<'_>,
    ) -> Poll<hyper::Result<Stop>>
    where
        S: HttpService<Incoming, ResBody = WatchedBody, Error = Infallible> + Unpin,
    {
        let Client {
            peer,
            progress,
            ending,
            has_ticked,
            ..
        } = self.client;
        if Pin::new(&mut *connection).poll(cx)?.is_ready() {
            return Poll::Ready(Ok(Stop::Ended));
        }
        if !progress.is_between_requests() {
            *warm = None;
            if self.bulk.borrow().is_some() && progress.socket.has_taken_head() {
                return Poll::Ready(Ok(Stop::Parked));
            }
            let has_left = self.hang_up.borrow_mut().has_left(&progress.socket, cx);
            return if has_left {
                Poll::Ready(Ok(Stop::Ended))
            } else {
                Poll::Pending
            };
        }
        if peer.uploads.any() {
            // What has been read is the rest of the last request, and no part of a new head.
            progress.socket.signs().has_read.set(false);
            return Poll::Pending;
        }
        // Within its first head hyper cannot be put away. It would end the connection after the answer.
        if self.last_request.get().is_none() && ending.get() != Ending::Now {
            return Poll::Pending;
        }
        let is_quiet = (progress.is_idle() || has_ticked.get()) && progress.socket.is_dry();
        if *is_closing || !is_quiet || !progress.socket.is_flushed() {
            return Poll::Pending;
        }
        *warm = warm
            .take()
            .or_else(Warm::take)
            .filter(|_| !has_ticked.get());
        if ending.get() != Ending::Now && (warm.is_some() || self.may_be_last.get()) {
            return Poll::Pending;
        }
        // hyper ends at once if it is between messages. Otherwise it ends after the one that it is in.
        *is_closing = true;
        Pin::new(&mut *connection).graceful_shutdown();
        match Pin::new(connection).poll(cx)? {
            Poll::Ready(()) if !self.may_be_last.get() => Poll::Ready(Ok(Stop::Parked)),
            polled => polled.map(|()| Ok(Stop::Ended)),
        }
    }
}
