//! Sends a request to one of an app's servers: the one path for every protocol pair.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use http::header::{CONNECTION, HOST, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderValue, Request, Response, StatusCode, Version};
use hyper::body::{Body as _, Incoming};
use hyper::client::conn::http1;
use tokio::time::Instant;

use super::link::{Broken, Link};
use super::relay::{Pool, Relay};
use super::tunnel::{self, Tunnel};
use super::upstream::{Server, Upstream};
use super::{Body, Fault, Outgoing, Peer, Upload, bulk, headers, wire};
use crate::limits::Limits;

const SWEEP: Duration = Duration::from_millis(500);

/// One worker's connections to all apps.
pub(crate) struct Pools {
    by_server: RefCell<HashMap<u64, Rc<Pool>>>,
    http: Rc<http1::Builder>,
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
pub(crate) struct Failure {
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
    pub(crate) fn start(limits: &Limits) -> Rc<Self> {
        let mut http = http1::Builder::new();
        http.max_headers(limits.max_header_lines).max_buf_size(limits.max_header_bytes.max(128 << 10));
        let pools = Rc::new(Self { by_server: RefCell::default(), http: Rc::new(http), turn: Cell::new(0) });
        let swept = Rc::downgrade(&pools);
        tokio::task::spawn_local(async move {
            while let Some(pools) = swept.upgrade() {
                let now = Instant::now();
                pools.by_server.borrow_mut().retain(|_, pool| pool.sweep(now) || Rc::strong_count(pool) > 1);
                drop(pools);
                tokio::time::sleep(SWEEP).await;
            }
        });
        pools
    }

    fn of(&self, server: &Server) -> Rc<Pool> {
        Rc::clone(self.by_server.borrow_mut().entry(server.pool_key).or_default())
    }

    /// The servers in turn, with the failing ones last.
    fn order<'a>(&self, upstream: &'a Upstream) -> impl Iterator<Item = &'a Server> + use<'a> {
        let mut servers = smallvec::SmallVec::<[_; 2]>::new();
        upstream.servers.iter().for_each(|server| servers.push(server));
        if servers.len() > 1 {
            servers.rotate_left(self.turn.replace(self.turn.get().wrapping_add(1)) % upstream.servers.len());
            servers.sort_by_cached_key(|server| server.is_failing());
        }
        servers.into_iter()
    }

    /// Asks each server for the health check's path, and sets aside those that fail.
    pub(crate) async fn check(&self, upstream: &Upstream, host: &str) {
        let Some(check) = &upstream.health_check else { return };
        let checks = upstream.servers.iter().map(|server| async move {
            let mut request = Request::new(Outgoing::Whole(Bytes::new()));
            *request.uri_mut() = check.path.clone();
            let host = if upstream.own_host { server.authority.clone() } else { headers::value(host.to_owned()) };
            request.headers_mut().insert(HOST, host);
            let passed = match Link::open(upstream, server, &self.http).await {
                Ok(mut link) => {
                    let answer = link.exchange(Box::new(request), None, Instant::now(), upstream.connect_timeout).await;
                    answer.is_ok_and(|answer| answer.status().as_u16() < 400)
                }
                Err(_) => false,
            };
            if server.checked(passed) {
                tracing::warn!(server = server.origin, passed, "the health check changed");
            }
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
    ) -> Result<Response<Body>, Failure> {
        // `Upgrade` is still there only if the header cleaning accepted it.
        let may_switch = request.body().is_end_stream() && tunnel::is_websocket(request.headers());
        let upload = request.body().upload();
        let mut may_repeat = may_repeat && request.body().is_end_stream();
        let mut failure = Failure { fault: Fault::Refused, was_written: false };
        let mut servers = self.pools.order(self.upstream);
        let mut current = servers.next();
        let mut may_reuse = true;
        while let Some(server) = current {
            let (pool, now) = (self.pools.of(server), Instant::now());
            let (mut link, is_reused, now) = match may_reuse.then(|| pool.take(now)).flatten() {
                Some(link) => (link, true, now),
                None => match Box::pin(self.open(server)).await {
                    Ok(link) => (link, false, Instant::now()),
                    Err(fault) => {
                        (failure.fault, current) = (fault, servers.next());
                        continue;
                    }
                },
            };
            self.address(&mut request, server);

            let patience = self.upstream.response_timeout;
            let Broken { fault, unsent } = match link.exchange(request, upload.as_deref(), now, patience).await {
                Ok(answer) => return self.answered(answer, server, link, pool, upload, may_switch),
                Err(broken) => broken,
            };
            failure = Failure { fault, was_written: failure.was_written || unsent.is_none() };
            if is_reused && fault == Fault::Terminated {
                may_reuse = false;
            } else {
                if fault.is_the_apps() {
                    server.strike();
                }
                current = servers.next();
            }
            request = match unsent {
                Some(request) => request,
                None if std::mem::take(&mut may_repeat) && fault == Fault::Terminated => {
                    let head = link.socket.last_head().and_then(|head| wire::thaw(&head, 0)).ok_or(failure)?;
                    Box::new(Request::from_parts(head, Outgoing::Whole(Bytes::new())))
                }
                None => break,
            };
        }
        Err(failure)
    }

    /// Opens a connection without sending anything, for a request that gets one chance.
    pub(crate) async fn connect(self) -> Result<Fresh<'a>, Fault> {
        let mut last = Fault::Refused;
        for server in self.pools.order(self.upstream) {
            match self.open(server).await {
                Ok(link) => return Ok(Fresh { forward: self, server, link }),
                Err(fault) => last = fault,
            }
        }
        Err(last)
    }

    async fn open(self, server: &Server) -> Result<Box<Link>, Fault> {
        Link::open(self.upstream, server, &self.pools.http).await.inspect_err(|fault| {
            if !fault.is_the_apps() {
                return;
            }
            if !server.is_failing() {
                tracing::warn!(server = server.origin, "{fault}; setting it aside");
            }
            server.set_aside();
        })
    }

    fn address(self, request: &mut Request<Outgoing>, server: &Server) {
        *request.version_mut() = Version::HTTP_11;
        if self.upstream.own_host
            && let Some(public) = request.headers_mut().insert(HOST, server.authority.clone())
        {
            request.headers_mut().entry(headers::X_FORWARDED_HOST).or_insert(public);
        }
        // An app that ignores such a body would read it as the next request, which nobody has scored.
        if !request.body().is_end_stream() && request.method().is_safe() {
            request.headers_mut().remove(UPGRADE);
            request.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        // Without this, hyper would take a GET of unknown length to have no body.
        if request.body().size_hint().exact().is_none() {
            request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
    }

    fn answered(
        self,
        mut answer: Response<Incoming>,
        server: &Server,
        link: Box<Link>,
        pool: Rc<Pool>,
        upload: Option<Rc<Upload>>,
        may_switch: bool,
    ) -> Result<Response<Body>, Failure> {
        server.answered();
        let broken = |fault| Failure { fault, was_written: true };
        if answer.status() == StatusCode::SWITCHING_PROTOCOLS {
            if !(may_switch && tunnel::is_websocket(answer.headers())) {
                return Err(broken(Fault::Protocol));
            }
            return Ok(answer.map(|_| Body::Tunnel(Tunnel::new(link, self.upstream.idle_timeout))));
        }
        // Whether the connection lasts matters only where hyper will not see the end of the answer.
        let is_lasting =
            answer.body().size_hint().lower() >= bulk::LEAST && headers::is_lasting(answer.version(), answer.headers());
        *answer.version_mut() = Version::HTTP_11;
        headers::clean_response(answer.headers_mut(), &server.origin, self.public).map_err(broken)?;
        Ok(answer.map(|body| Body::Relayed(Relay::new(body, link, pool, upload, is_lasting, self.upstream))))
    }
}

impl Fresh<'_> {
    /// Sends the request, and never sends it again.
    pub(crate) async fn send(mut self, mut request: Request<Outgoing>) -> Result<Response<Body>, Failure> {
        let Self { forward, server, .. } = self;
        forward.address(&mut request, server);
        match self.link.exchange(Box::new(request), None, Instant::now(), forward.upstream.response_timeout).await {
            Ok(answer) => forward.answered(answer, server, self.link, forward.pools.of(server), None, false),
            Err(Broken { fault, unsent }) => Err(Failure { fault, was_written: unsent.is_none() }),
        }
    }
}
