//! Sends a request to one of an app's servers: the one path for every protocol pair.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use http::header::{CONNECTION, HOST, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderValue, Request, Response, StatusCode, Version};
use hyper::body::{Body as _, Incoming};
use hyper::client::conn::http1;
use tokio::time::Instant;

use super::early::{self, Delivery};
use super::pinned::{Leg, Sender};
use super::pool::{Home, Pool};
use super::relay::{End, Relay};
use super::tunnel::{self, Tunnel};
use super::upstream_connection::{Broken, Buffering, Link, Writing};
use super::{Body, Fault, Health, Outgoing, Peer, Protocol, headers, wire};
use crate::util::limits::Limits;
use crate::util::upstream::{Server, Upstream};

const SWEEP: Duration = Duration::from_millis(500);
/// Requests of one HTTP/2 connection that are still being written after their answers.
const MAX_UPLOADS: usize = 128;

/// One worker's connections to all apps.
pub(crate) struct Pools {
    by_server: RefCell<HashMap<u64, Rc<Pool>>>,
    http: Rc<http1::Builder>,
    health: Arc<Health>,
    turn: Cell<usize>,
}

/// Where a request is going, and on whose behalf.
#[derive(Clone, Copy)]
pub(crate) struct Forward<'a> {
    pub(crate) pools: &'a Pools,
    pub(crate) upstream: &'a Upstream,
    /// The app's public origin, for redirects that name the server's own.
    pub(crate) public: &'a str,
    pub(crate) peer: &'a Rc<Peer>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ForwardError {
    pub(crate) fault: Fault,
    /// Whether the app may have seen the request.
    pub(crate) was_written: bool,
}

/// A new connection that no request has used, so that nothing can have gone stale on it.
pub(crate) struct Fresh<'a> {
    forward: Forward<'a>,
    server: &'a Server,
    link: Box<Link>,
}

impl Pools {
    /// Call on the worker's thread: it starts the task that closes idle connections.
    pub(crate) fn start(limits: &Limits, health: &Arc<Health>) -> Rc<Self> {
        let mut http = http1::Builder::new();
        http.max_headers(limits.max_header_lines)
            .max_buf_size(limits.max_header_bytes.max(128 << 10));
        let pools = Rc::new(Self {
            by_server: RefCell::default(),
            http: Rc::new(http),
            health: Arc::clone(health),
            turn: Cell::new(0),
        });
        let swept = Rc::downgrade(&pools);
        tokio::task::spawn_local(async move {
            while let Some(pools) = swept.upgrade() {
                let now = Instant::now();
                pools
                    .by_server
                    .borrow_mut()
                    .retain(|_, pool| pool.sweep(now) || Rc::strong_count(pool) > 1);
                drop(pools);
                tokio::time::sleep(SWEEP).await;
            }
        });
        pools
    }

    fn of(&self, server: &Server) -> Rc<Pool> {
        Rc::clone(
            self.by_server
                .borrow_mut()
                .entry(server.pool_key)
                .or_default(),
        )
    }

    /// The servers in turn, with the failing ones last.
    fn order<'a>(&self, upstream: &'a Upstream) -> impl Iterator<Item = &'a Server> + use<'a> {
        let mut servers = smallvec::SmallVec::<[_; 2]>::new();
        upstream
            .servers
            .iter()
            .for_each(|server| servers.push(server));
        if servers.len() > 1 {
            servers.rotate_left(
                self.turn.replace(self.turn.get().wrapping_add(1)) % upstream.servers.len(),
            );
            servers.sort_by_cached_key(|server| self.health.is_failing(server));
        }
        servers.into_iter()
    }

    /// Asks each server for the health check's path, and sets aside those that fail.
    pub(crate) async fn check(&self, upstream: &Upstream, host: &str) {
        let Some(check) = &upstream.health_check else {
            return;
        };
        let checks = upstream.servers.iter().map(|server| async move {
            let mut request = Request::new(Outgoing::Whole(Bytes::new()));
            *request.uri_mut() = check.path.clone();
            let host = if upstream.own_host {
                server.authority.clone()
            } else {
                headers::value(host.to_owned())
            };
            request.headers_mut().insert(HOST, host);
            let passed = match Link::open(upstream, server, &self.http, Buffering::Usual).await {
                Ok(mut link) => {
                    let answer = link
                        .exchange(Box::new(request), Instant::now(), upstream.connect_timeout)
                        .await;
                    answer.is_ok_and(|answer| answer.status().as_u16() < 400)
                }
                Err(fault) if fault.is_the_apps() => false,
                Err(_) => return,
            };
            self.health.checked(server, passed);
        });
        futures_util::future::join_all(checks).await;
    }
}

impl<'a> Forward<'a> {
    /// Sends a request on a pooled connection. It moves to another connection while no byte of it
    /// has been written; after that, only if `may_repeat` is set and it has no body.
    pub(crate) async fn send(
        self,
        mut request: Box<Request<Outgoing>>,
        may_repeat: bool,
    ) -> Result<Response<Body>, ForwardError> {
        let leg = Leg::of(request.headers());
        let awaits_end =
            matches!(request.body(), Outgoing::Streamed(..)) && request.body().is_end_stream();
        if awaits_end || self.peer.uploads.any() {
            let turn = Box::pin(self.await_turn(request.body_mut(), leg));
            turn.await.map_err(|fault| ForwardError {
                fault,
                was_written: false,
            })?;
        }
        // `Upgrade` is still there only if the header cleaning accepted it.
        let may_switch = request.body().is_end_stream() && tunnel::is_websocket(request.headers());
        let mut may_repeat = may_repeat && request.body().is_end_stream();
        let mut failure = ForwardError {
            fault: Fault::Refused,
            was_written: false,
        };
        let mut servers = self.pools.order(self.upstream);
        let sender = Sender::of(&request, leg, self.peer);
        let own = sender.as_ref().and_then(|sender| {
            self.peer
                .pinned
                .take(sender, self.peer.protocol, self.upstream)
        });
        let (mut current, mut pinned) = match own {
            Some((server, link)) => (Some(server), Some(link)),
            None => (servers.next(), None),
        };
        let mut may_reuse = true;
        while let Some(server) = current {
            let (pool, now) = (self.pools.of(server), Instant::now());
            let is_private = pinned.is_some() || leg != Leg::None;
            let kept = pinned
                .take()
                .or_else(|| may_reuse.then(|| pool.take(now)).flatten());
            let (mut link, is_reused, now) = match kept {
                Some(link) => (link, true, now),
                None => match Box::pin(self.open(server, Buffering::Usual)).await {
                    Ok(link) => (link, false, Instant::now()),
                    Err(fault) => {
                        (failure.fault, current) = (fault, servers.next());
                        continue;
                    }
                },
            };
            self.address(&mut request, server);

            let Broken { fault, unsent } = match link
                .exchange(request, now, self.upstream.response_timeout)
                .await
            {
                Ok(answer) => {
                    let home = match sender {
                        Some(sender) if is_private => sender.pin(&answer, server, self.peer),
                        _ => Home::Pool(pool, self.upstream.pool_idle),
                    };
                    return self
                        .answered(answer, server, link, home, may_switch)
                        .map(|(answer, _)| answer);
                }
                Err(broken) => broken,
            };
            failure = ForwardError {
                fault,
                was_written: failure.was_written || unsent.is_none(),
            };
            if is_reused && fault == Fault::Terminated {
                may_reuse = false;
            } else {
                if fault.is_the_apps() {
                    self.pools.health.count_failure(server);
                }
                current = servers.next();
            }
            request = match unsent {
                Some(request) => request,
                None if std::mem::take(&mut may_repeat) && fault == Fault::Terminated => {
                    let head = link
                        .socket
                        .last_head()
                        .and_then(|head| wire::thaw(&head, 0))
                        .ok_or(failure)?;
                    Box::new(Request::from_parts(head, Outgoing::Whole(Bytes::new())))
                }
                None => break,
            };
        }
        Err(failure)
    }

    /// Waits until a request may go to the app.
    async fn await_turn(self, body: &mut Outgoing, leg: Leg) -> Result<(), Fault> {
        if body.is_end_stream() {
            body.await_empty().await?;
        }
        // HTTP/1 requests reach the app in order, and a reply needs the connection of its challenge.
        let limit = if self.peer.protocol == Protocol::Http1 || leg == Leg::Reply {
            1
        } else {
            MAX_UPLOADS
        };
        let room = self.peer.uploads.fewer_than(limit);
        tokio::time::timeout(self.upstream.response_timeout, room)
            .await
            .map_err(|_| Fault::ResponseTimeout)
    }

    /// Opens a connection without sending anything, for a request that gets one chance.
    pub(crate) async fn connect(self) -> Result<Fresh<'a>, Fault> {
        let mut last = Fault::Refused;
        for server in self.pools.order(self.upstream) {
            match self.open(server, Buffering::Little).await {
                Ok(link) => {
                    return Ok(Fresh {
                        forward: self,
                        server,
                        link,
                    });
                }
                Err(fault) => last = fault,
            }
        }
        Err(last)
    }

    async fn open(self, server: &Server, buffering: Buffering) -> Result<Box<Link>, Fault> {
        Link::open(self.upstream, server, &self.pools.http, buffering)
            .await
            .inspect_err(|fault| {
                if !fault.is_the_apps() {
                    return;
                }
                if !self.pools.health.is_failing(server) {
                    tracing::warn!(server = server.origin, "{fault}; setting it aside");
                }
                self.pools.health.set_aside(server);
            })
    }

    fn address(self, request: &mut Request<Outgoing>, server: &Server) {
        *request.version_mut() = Version::HTTP_11;
        if self.upstream.own_host
            && let Some(public) = request.headers_mut().insert(HOST, server.authority.clone())
        {
            request
                .headers_mut()
                .entry(headers::X_FORWARDED_HOST)
                .or_insert(public);
        }
        // An app that ignores such a body would read it as the next request, which nobody has scored.
        if !request.body().is_end_stream() && request.method().is_safe() {
            request.headers_mut().remove(UPGRADE);
            request
                .headers_mut()
                .insert(CONNECTION, HeaderValue::from_static("close"));
        }
        // Without this, hyper would take a GET of unknown length to have no body.
        if request.body().size_hint().exact().is_none() {
            request
                .headers_mut()
                .insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
    }

    fn answered(
        self,
        mut answer: Response<Incoming>,
        server: &Server,
        link: Box<Link>,
        home: Home,
        may_switch: bool,
    ) -> Result<(Response<Body>, Delivery), ForwardError> {
        self.pools.health.answered(server);
        let broken = |fault| ForwardError {
            fault,
            was_written: true,
        };
        if answer.status() == StatusCode::SWITCHING_PROTOCOLS {
            if !(may_switch && tunnel::is_websocket(answer.headers())) {
                return Err(broken(Fault::Protocol));
            }
            let tunnel = Tunnel::new(link, self.upstream.idle_timeout);
            return Ok((answer.map(|_| Body::Tunnel(tunnel)), Delivery::Whole));
        }
        let end = End::of(&answer, &link);
        *answer.version_mut() = Version::HTTP_11;
        headers::clean_response(answer.headers_mut(), &server.origin, self.public)
            .map_err(broken)?;
        let Upstream {
            idle_timeout,
            response_timeout,
            ..
        } = *self.upstream;
        if link.writing() != Writing::Done {
            let (handback, delivery) = early::write_rest(link, home, self.peer, response_timeout);
            return Ok((
                answer.map(|body| Body::Relayed(Relay::early(body, handback, end, idle_timeout))),
                delivery,
            ));
        }
        let answer =
            answer.map(|body| Body::Relayed(Relay::new(body, link, home, end, idle_timeout)));
        Ok((answer, Delivery::Whole))
    }
}

impl Fresh<'_> {
    /// Sends the request, and never sends it again. The answer may come before all of it is written.
    pub(crate) async fn send(
        self,
        mut request: Request<Outgoing>,
    ) -> (Result<Response<Body>, ForwardError>, Delivery) {
        let Self {
            forward,
            server,
            mut link,
        } = self;
        forward.address(&mut request, server);
        // Held credentials may sign the connection in, and whoever releases them need not be their owner.
        let home = match Leg::of(request.headers()) {
            Leg::None => Home::Pool(forward.pools.of(server), forward.upstream.pool_idle),
            Leg::First | Leg::Reply => Home::Nowhere,
        };
        let answered = match link
            .exchange(
                Box::new(request),
                Instant::now(),
                forward.upstream.response_timeout,
            )
            .await
        {
            Ok(answer) => forward.answered(answer, server, link, home, false),
            Err(Broken { fault, unsent }) => Err(ForwardError {
                fault,
                was_written: unsent.is_none(),
            }),
        };
        match answered {
            Ok((answer, delivery)) => (Ok(answer), delivery),
            Err(failure) => (Err(failure), Delivery::Cut),
        }
    }
}
