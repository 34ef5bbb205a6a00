//! An HTTP/1 connection from a client.
//!
//! hyper needs about 20 KB for a connection. A worker lets a few idle connections keep that for a
//! short while. The others are parked: hyper's state is dropped, and rebuilt when a request
//! arrives.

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

use super::{ClientConnection, Ending, Next};
use crate::proxy::hang_up::HangUp;
use crate::proxy::socket::Socket;
use crate::proxy::splice::Splice;
use crate::proxy::tunnel::Tunnel;
use crate::proxy::watchdog::{InFlight, WatchedBody};
use crate::proxy::{Body, Handler, Inbound, headers};

const MAX_WARM: usize = 128;

thread_local!(static WARM: Cell<usize> = const { Cell::new(0) });

/// A permit for an idle connection to stay unparked.
struct WarmPermit;

impl WarmPermit {
    fn take() -> Option<Self> {
        if WARM.get() >= MAX_WARM {
            return None;
        }
        WARM.set(WARM.get() + 1);
        Some(Self)
    }
}

impl Drop for WarmPermit {
    fn drop(&mut self) {
        WARM.set(WARM.get() - 1);
    }
}

/// The connection from the time that it wakes until it is parked again.
struct ActiveConnection<'a, H> {
    client: &'a ClientConnection<H>,
    /// hyper may end the connection after this exchange with the request's body unread. What comes
    /// next is then no request, so the connection must not be parked.
    may_be_last: Cell<bool>,
    last_request: Cell<Option<RequestInfo>>,
    hang_up: RefCell<HangUp>,
    tunnel: Cell<Option<Box<Tunnel>>>,
    splice: RefCell<Option<Box<Splice>>>,
}

/// What is remembered of a request until its response is written.
#[derive(Clone, Copy)]
struct RequestInfo {
    has_body: bool,
    is_keep_alive: bool,
}

/// What ends the wait for a request.
enum IdleEvent {
    Request,
    Park,
    Close,
}

/// Why hyper stopped serving the connection.
enum Stop {
    Ended,
    Parked,
}

pub(super) async fn serve<H: Handler>(client: &ClientConnection<H>) -> hyper::Result<Next> {
    let socket = &client.watchdog.socket;
    let half_close_timeout = client.worker.settings.limits.half_close_timeout;
    loop {
        socket.expect_head();
        match poll_fn(|cx| poll_idle(client, cx)).await {
            IdleEvent::Request => {}
            IdleEvent::Park => return Ok(Next::Park),
            IdleEvent::Close => return Ok(Next::Close),
        }
        client.has_ticked.set(false);
        let active = ActiveConnection {
            client,
            may_be_last: Cell::new(false),
            last_request: Cell::new(None),
            hang_up: RefCell::new(HangUp::new(half_close_timeout)),
            tunnel: Cell::new(None),
            splice: RefCell::new(None),
        };
        if let Stop::Ended = Box::pin(active.run()).await? {
            return Ok(active.end());
        }
        if let Some(splice) = active.splice.take() {
            let in_flight = InFlight::begin(&client.watchdog);
            let splicing = Box::pin(splice.run(socket.clone(), in_flight, half_close_timeout));
            if splicing.await.is_err() {
                return Ok(Next::Close);
            }
        }
        socket.activity().has_read.set(false);
    }
}

/// Waits for the first byte of a request, before any of hyper's state is built.
fn poll_idle<H>(client: &ClientConnection<H>, cx: &mut Context<'_>) -> Poll<IdleEvent> {
    let socket = &client.watchdog.socket;
    if ready!(socket.poll_send_and_free(cx)).is_err() || socket.has_ended(cx) {
        return Poll::Ready(IdleEvent::Close);
    }
    if socket.poll_peek(cx).is_ready() {
        return Poll::Ready(IdleEvent::Request);
    }
    if client.ending.get() == Ending::Now {
        return Poll::Ready(IdleEvent::Close);
    }
    if client.worker.is_draining.get() || !client.watchdog.served_any.get() {
        return Poll::Pending;
    }
    Poll::Ready(IdleEvent::Park)
}

impl<H: Handler> ActiveConnection<'_, H> {
    async fn run(&self) -> hyper::Result<Stop> {
        let ClientConnection {
            worker,
            peer,
            watchdog,
            ..
        } = self.client;
        let limits = &worker.settings.limits;
        let service = service_fn(|mut request: Request<Incoming>| {
            let in_flight = InFlight::begin(watchdog);
            let request_info = self.note_request(&mut request);
            let response = worker.handler.clone().call(Inbound {
                request,
                peer: Rc::clone(peer),
            });
            response.map(move |Ok(response)| {
                Ok::<_, Infallible>(self.respond(response, request_info, in_flight))
            })
        });
        let mut http = Builder::new();
        // hyper would notice a client that leaves by reading into a new buffer for each request.
        http.half_close(true);
        http.max_headers(limits.max_header_lines)
            .max_header_size(limits.max_header_bytes);
        http.max_buf_size(limits.max_header_bytes.max(256 << 10));
        let mut connection = http.serve_connection(TokioIo::new(watchdog.socket.clone()), service);
        let mut warm = None;
        let mut is_closing = false;
        let stop =
            poll_fn(|cx| self.poll_connection(&mut connection, &mut warm, &mut is_closing, cx))
                .await?;
        watchdog.socket.unread(&connection.into_parts().read_buf);
        Ok(stop)
    }

    fn end(&self) -> Next {
        if let Some(tunnel) = self.tunnel.take() {
            return Next::Tunnel(tunnel);
        }
        let had_body = self.last_request.get().is_some_and(|last| last.has_body);
        if had_body || self.client.watchdog.socket.has_unread() {
            Next::Linger
        } else {
            Next::Close
        }
    }

    fn note_request(&self, request: &mut Request<Incoming>) -> RequestInfo {
        if let Some(header_case) = self.client.watchdog.socket.header_case() {
            request.extensions_mut().insert(header_case);
        }
        let has_body = !request.body().is_end_stream();
        let is_keep_alive = headers::is_keep_alive(request.version(), request.headers());
        self.may_be_last
            .set(has_body && (!is_keep_alive || request.headers().contains_key(TRANSFER_ENCODING)));
        let request_info = RequestInfo {
            has_body,
            is_keep_alive,
        };
        self.last_request.set(Some(request_info));
        request_info
    }

    fn respond(
        &self,
        mut response: Response<Body>,
        request_info: RequestInfo,
        in_flight: InFlight,
    ) -> Response<WatchedBody> {
        let ClientConnection {
            watchdog,
            ending,
            has_ticked,
            ..
        } = self.client;
        let header_case = response.extensions_mut().remove();
        watchdog.socket.announce_head(header_case);
        if ending.get() != Ending::No && !matches!(response.body(), Body::Tunnel(_)) {
            response
                .headers_mut()
                .insert(CONNECTION, http::HeaderValue::from_static("close"));
        }
        self.may_be_last.update(|may| {
            may || (request_info.has_body && response.headers().contains_key(CONNECTION))
        });
        has_ticked.set(false);
        if matches!(response.body(), Body::Relayed(relay) if relay.can_splice())
            && request_info.is_keep_alive
            && !request_info.has_body
        {
            self.start_splice(&mut response);
        }
        let (head, mut body) = response.into_parts();
        if let Body::Tunnel(tunnel) = body {
            self.tunnel.set(Some(tunnel));
            body = Body::default();
        }
        Response::from_parts(head, WatchedBody(body, in_flight))
    }

    /// Takes the body of a large response for splicing, so that hyper writes only the head.
    #[cold]
    fn start_splice(&self, response: &mut Response<Body>) {
        if self.client.watchdog.socket.is_plain()
            && !response.headers().contains_key(CONNECTION)
            && let Body::Relayed(relay) = response.body_mut()
            && let Some(splice) = Splice::of(relay)
        {
            *response.body_mut() = Body::Spliced(splice.length());
            self.splice.replace(Some(splice));
        }
    }

    /// Polls hyper, then decides whether to park or close the connection.
    fn poll_connection<S>(
        &self,
        connection: &mut Connection<TokioIo<Socket>, S>,
        warm: &mut Option<WarmPermit>,
        is_closing: &mut bool,
        cx: &mut Context<'_>,
    ) -> Poll<hyper::Result<Stop>>
    where
        S: HttpService<Incoming, ResBody = WatchedBody, Error = Infallible> + Unpin,
    {
        let ClientConnection {
            peer,
            watchdog,
            ending,
            has_ticked,
            ..
        } = self.client;
        if Pin::new(&mut *connection).poll(cx)?.is_ready() {
            return Poll::Ready(Ok(Stop::Ended));
        }
        if !watchdog.is_between_requests() {
            *warm = None;
            if self.splice.borrow().is_some() && watchdog.socket.has_taken_head() {
                return Poll::Ready(Ok(Stop::Parked));
            }
            let has_left = self.hang_up.borrow_mut().has_left(&watchdog.socket, cx);
            return if has_left {
                Poll::Ready(Ok(Stop::Ended))
            } else {
                Poll::Pending
            };
        }
        if peer.uploads.any() {
            // What has been read is the rest of the last request, and no part of a new head.
            watchdog.socket.activity().has_read.set(false);
            return Poll::Pending;
        }
        // hyper cannot be stopped within its first head: it would close the connection after the
        // response.
        if self.last_request.get().is_none() && ending.get() != Ending::Now {
            return Poll::Pending;
        }
        let is_quiet = (watchdog.is_idle() || has_ticked.get()) && watchdog.socket.is_drained();
        if *is_closing || !is_quiet || !watchdog.socket.is_flushed() {
            return Poll::Pending;
        }
        if has_ticked.get() {
            *warm = None;
        } else if warm.is_none() {
            *warm = WarmPermit::take();
        }
        if ending.get() != Ending::Now && (warm.is_some() || self.may_be_last.get()) {
            return Poll::Pending;
        }
        // hyper ends at once if it is between messages. Otherwise it ends after the one that it is
        // in.
        *is_closing = true;
        Pin::new(&mut *connection).graceful_shutdown();
        match Pin::new(connection).poll(cx)? {
            Poll::Ready(()) if !self.may_be_last.get() => Poll::Ready(Ok(Stop::Parked)),
            polled => polled.map(|()| Ok(Stop::Ended)),
        }
    }
}
