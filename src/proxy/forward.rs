//! Sends a request to one of an app's servers: the one path for every protocol pair.

use std::rc::Rc;

use bytes::Bytes;
use http::header::{CONNECTION, HOST, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderValue, Request, Response, StatusCode, Version};
use hyper::body::{Body as _, Incoming};
use tokio::time::Instant;

use super::early::{self, Delivery};
use super::pinned::{AuthStep, PinKey};
use super::pool::ReturnTo;
use super::relay::{Relay, ResponseEnd};
use super::tunnel::{self, Tunnel};
use super::upstream_connection::{Buffering, ExchangeError, UpstreamConnection, WriteProgress};
use super::{Body, Fault, Outgoing, Peer, Pools, Protocol, headers, urls, wire};
use crate::inspect::handshake;
use crate::util::upstream::{Server, Upstream};

/// Requests of one HTTP/2 connection that are still being written after their responses.
const MAX_UPLOADS: usize = 128;

/// Where a request is going, and on whose behalf.
#[derive(Clone, Copy)]
pub(crate) struct Forward<'a> {
    pub(crate) pools: &'a Pools,
    pub(crate) upstream: &'a Upstream,
    /// The app's public origin, for the headers that carry a URL.
    pub(crate) public: &'a str,
    pub(crate) peer: &'a Rc<Peer>,
    /// Whether the request may go on a connection that its client has signed in.
    pub(crate) may_use_pinned: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ForwardError {
    pub(crate) fault: Fault,
    /// Whether the app may have seen the request.
    pub(crate) was_written: bool,
}

/// A connection that is new, or has only just answered, so the app cannot have closed it for being
/// idle.
pub(crate) struct ReadyConnection<'a> {
    pub(super) forward: Forward<'a>,
    pub(super) server: &'a Server,
    pub(super) connection: Box<UpstreamConnection>,
    /// Set if it is the client's own, and has to stay signed in as it is.
    pub(super) pin: Option<PinKey>,
}

impl<'a> Forward<'a> {
    /// For a request that the app must not take to be from the user of a connection.
    pub(crate) fn unpinned(self) -> Self {
        Self {
            may_use_pinned: false,
            ..self
        }
    }

    /// Sends a request on a pooled connection. It moves to another connection while no byte of it
    /// has been written; after that, only if `may_repeat` is set and it has no body.
    pub(crate) async fn send(
        self,
        mut request: Box<Request<Outgoing>>,
        may_retry: bool,
    ) -> Result<Response<Body>, ForwardError> {
        let auth_step = AuthStep::of(request.headers());
        let awaits_end =
            matches!(request.body(), Outgoing::Streamed(..)) && request.body().is_end_stream();
        if awaits_end || self.peer.uploads.any() {
            let ready = Box::pin(self.wait_until_sendable(request.body_mut(), auth_step));
            ready.await.map_err(|fault| ForwardError {
                fault,
                was_written: false,
            })?;
        }
        // `Upgrade` is still there only if the header cleaning accepted it.
        let may_upgrade = request.body().is_end_stream() && tunnel::is_websocket(request.headers());
        let mut may_retry = may_retry && request.body().is_end_stream();
        let mut failure = ForwardError {
            fault: Fault::Refused,
            was_written: false,
        };
        let mut servers = self.pools.candidates(self.upstream);
        let key = PinKey::of(&request, auth_step, self.peer);
        let own = key
            .as_ref()
            .filter(|_| self.may_use_pinned)
            .and_then(|key| {
                self.peer
                    .pinned
                    .take(key, self.peer.protocol, self.upstream)
            });
        let (mut current, mut pinned) = match own {
            Some((server, connection)) => (Some(server), Some(connection)),
            None => (servers.next(), None),
        };
        let mut may_reuse = true;
        let mut addressed_to = self.public;
        while let Some(server) = current {
            let pool = self.pools.of(server);
            let now = Instant::now();
            let is_private = pinned.is_some() || auth_step != AuthStep::None;
            let mut reused = pinned.take();
            if reused.is_none() && may_reuse {
                reused = pool.take(now);
            }
            let (mut connection, is_reused, now) = match reused {
                Some(connection) => (connection, true, now),
                None => match Box::pin(self.open(server, Buffering::Usual)).await {
                    Ok(connection) => (connection, false, Instant::now()),
                    Err(fault) => {
                        failure.fault = fault;
                        current = servers.next();
                        continue;
                    }
                },
            };
            self.prepare(&mut request, addressed_to, server);
            addressed_to = &server.origin;

            let ExchangeError { fault, unsent } = match connection
                .exchange(request, now, self.upstream.response_timeout)
                .await
            {
                Ok(mut response) => {
                    let return_to = match key {
                        Some(key) if is_private => key.pin(&mut response, server, self.peer),
                        _ => ReturnTo::Pool(pool, self.upstream.pool_idle),
                    };
                    return self
                        .relay_response(response, server, connection, return_to, may_upgrade)
                        .map(|(response, _)| response);
                }
                Err(error) => error,
            };
            failure = ForwardError {
                fault,
                was_written: failure.was_written || unsent.is_none(),
            };
            if is_reused && fault == Fault::Terminated {
                may_reuse = false;
            } else {
                if fault.is_upstream_error() {
                    self.pools.health.count_failure(server);
                }
                current = servers.next();
            }
            request = match unsent {
                Some(request) => request,
                None if may_retry && fault == Fault::Terminated => {
                    may_retry = false;
                    let head = connection
                        .socket
                        .last_head()
                        .and_then(|head| wire::decode_request(&head, 0))
                        .ok_or(failure)?;
                    Box::new(Request::from_parts(head, Outgoing::Whole(Bytes::new())))
                }
                None => break,
            };
        }
        Err(failure)
    }

    /// Waits until a request may go to the app.
    pub(super) async fn wait_until_sendable(
        self,
        body: &mut Outgoing,
        auth_step: AuthStep,
    ) -> Result<(), Fault> {
        if body.is_end_stream() {
            body.await_empty().await?;
        }
        // HTTP/1 requests reach the app in order, and a reply needs the connection of its
        // challenge.
        let limit = if self.peer.protocol == Protocol::Http1 || auth_step == AuthStep::Reply {
            1
        } else {
            MAX_UPLOADS
        };
        let room = self.peer.uploads.fewer_than(limit);
        tokio::time::timeout(self.upstream.response_timeout, room)
            .await
            .map_err(|_| Fault::ResponseTimeout)
    }

    /// Opens a connection without sending anything, for a request that must not be retried.
    pub(crate) async fn connect(self) -> Result<ReadyConnection<'a>, Fault> {
        let (server, connection) = self.open_any(Buffering::Minimal).await?;
        Ok(ReadyConnection {
            forward: self,
            server,
            connection,
            pin: None,
        })
    }

    /// Connects to the first server that accepts.
    pub(super) async fn open_any(
        self,
        buffering: Buffering,
    ) -> Result<(&'a Server, Box<UpstreamConnection>), Fault> {
        let mut last = Fault::Refused;
        for server in self.pools.candidates(self.upstream) {
            match self.open(server, buffering).await {
                Ok(connection) => return Ok((server, connection)),
                Err(fault) => last = fault,
            }
        }
        Err(last)
    }

    async fn open(
        self,
        server: &Server,
        buffering: Buffering,
    ) -> Result<Box<UpstreamConnection>, Fault> {
        let opened =
            UpstreamConnection::open(self.upstream, server, &self.pools.http, buffering).await;
        if let Err(fault) = &opened
            && fault.is_upstream_error()
        {
            if !self.pools.health.is_failing(server) {
                tracing::warn!(server = server.origin, "{fault}; setting it aside");
            }
            self.pools.health.set_aside(server);
        }
        opened
    }

    /// Sets the version and the headers that depend on the server or on the body. `addressed_to` is
    /// the public origin, or that of the server which was tried before.
    pub(super) fn prepare(
        self,
        request: &mut Request<Outgoing>,
        addressed_to: &str,
        server: &Server,
    ) {
        *request.version_mut() = Version::HTTP_11;
        if self.upstream.own_host
            && let Some(public) = request.headers_mut().insert(HOST, server.authority.clone())
        {
            request
                .headers_mut()
                .entry(headers::X_FORWARDED_HOST)
                .or_insert(public);
        }
        if self.upstream.own_host {
            urls::move_request(request.headers_mut(), addressed_to, &server.origin);
        }
        // An app that ignores such a body would read it as the next request, which nobody has
        // scored.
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

    pub(super) fn relay_response(
        self,
        mut response: Response<Incoming>,
        server: &Server,
        connection: Box<UpstreamConnection>,
        return_to: ReturnTo,
        may_upgrade: bool,
    ) -> Result<(Response<Body>, Delivery), ForwardError> {
        self.pools.health.record_success(server);
        let after_write = |fault| ForwardError {
            fault,
            was_written: true,
        };
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            if !(may_upgrade && tunnel::is_websocket(response.headers())) {
                return Err(after_write(Fault::Protocol));
            }
            let tunnel = Tunnel::new(connection, self.upstream.idle_timeout);
            return Ok((response.map(|_| Body::Tunnel(tunnel)), Delivery::Whole));
        }
        let end = ResponseEnd::of(&response, &connection);
        *response.version_mut() = Version::HTTP_11;
        headers::clean_response(response.headers_mut(), &self.upstream.servers, self.public)
            .map_err(after_write)?;
        let Upstream {
            idle_timeout,
            response_timeout,
            ..
        } = *self.upstream;
        if connection.writing() != WriteProgress::Done {
            let (handback, delivery) =
                early::write_rest(connection, return_to, self.peer, response_timeout);
            return Ok((
                response.map(|body| Body::Relayed(Relay::early(body, handback, end, idle_timeout))),
                delivery,
            ));
        }
        let response = response
            .map(|body| Body::Relayed(Relay::new(body, connection, return_to, end, idle_timeout)));
        Ok((response, Delivery::Whole))
    }
}

impl ReadyConnection<'_> {
    /// Sends the request, and never sends it again. The response may come before all of it is
    /// written.
    pub(crate) async fn send(
        self,
        request: Request<Outgoing>,
    ) -> (Result<Response<Body>, ForwardError>, Delivery) {
        match self.exchange(Box::new(request), false).await {
            Ok((response, delivery)) => (Ok(response), delivery),
            Err(failure) => (Err(failure), Delivery::Cut),
        }
    }

    /// As [`Self::send`], for the request that the client is making now.
    pub(super) async fn forward(
        self,
        request: Box<Request<Outgoing>>,
    ) -> Result<Response<Body>, ForwardError> {
        let may_upgrade = request.body().is_end_stream() && tunnel::is_websocket(request.headers());
        let (response, _) = self.exchange(request, may_upgrade).await?;
        Ok(response)
    }

    async fn exchange(
        self,
        mut request: Box<Request<Outgoing>>,
        may_upgrade: bool,
    ) -> Result<(Response<Body>, Delivery), ForwardError> {
        let Self {
            forward,
            server,
            mut connection,
            pin,
        } = self;
        if pin.is_some() {
            handshake::remove_steps(request.headers_mut());
        }
        forward.prepare(&mut request, forward.public, server);
        let auth_step = AuthStep::of(request.headers());
        let mut response = connection
            .exchange(request, Instant::now(), forward.upstream.response_timeout)
            .await
            .map_err(|ExchangeError { fault, unsent }| ForwardError {
                fault,
                was_written: unsent.is_none(),
            })?;
        let return_to = match (pin, auth_step) {
            (Some(key), _) => key.pin(&mut response, server, forward.peer),
            (None, AuthStep::None) => {
                ReturnTo::Pool(forward.pools.of(server), forward.upstream.pool_idle)
            }
            // Held credentials may sign the connection in, and whoever releases them need not be
            // their owner.
            (None, AuthStep::First | AuthStep::Reply) => ReturnTo::Nowhere,
        };
        forward.relay_response(response, server, connection, return_to, may_upgrade)
    }
}
